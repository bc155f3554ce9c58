"""Compiled programs as bytes, and all that such bytes are good for."""

import contextlib
import copyreg
import functools
import hashlib
import math
import os
import platform
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax import lax
from jax._src import layout
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxnlp._jax.backends import backend, default_device
from jaxnlp._jax.options import RELEASE

MOST_CONSTANTS = 2**24  # bytes: a program that holds more of the user's data is not kept
_redirecting = threading.Lock()
_INCIDENTAL = ("cache", "log", "traceback", "pprint", "dump")


def environment() -> bytes:
    """The releases, the settings and the hardware that a compiled program depends on."""
    device = default_device()
    hardware = (device.platform, device.device_kind, device.id, device.client.platform_version)
    releases = (sys.version, jax.__version__, jaxlib.version.__version__, np.__version__)
    settings = [
        f"{name}={value}"
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _INCIDENTAL)
    ]
    flags = [os.environ.get(name, "") for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return repr((hardware, backend(), _processor(), releases, settings, flags)).encode()


@functools.cache
def _processor() -> tuple[Any, ...]:
    """Machines may share a home folder, and XLA uses every instruction and core that it finds."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        lines = [platform.node()]
    else:
        lines = [line for line in lines if line.startswith(("flags", "Features", "model", "CPU "))]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return platform.machine(), cores, *lines


def content_of(lowered: Any) -> bytes | None:
    """A digest of a lowered program, or None if it is not one to keep."""
    constants = getattr(lowered._lowering, "const_args", None)  # These are not in the text.
    plain = lambda constant: isinstance(getattr(constant, "dtype", None), np.dtype)
    if constants is None or not all(map(plain, constants)):
        return None
    if sum(constant.nbytes for constant in constants) > MOST_CONSTANTS:
        return None
    text = lowered.as_text()
    if "callback" in text or len(text) > 4 * MOST_CONSTANTS:  # A callback is an address.
        return None
    # The text leaves out the inputs that nothing reads, and a call must know which they are.
    kept = sorted(lowered._lowering.compile_args["kept_var_idx"])
    digest = hashlib.sha256(f"{kept}{lowered.args_info}{text}".encode())
    for constant in constants:
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()


def check_memory(compiled: Any) -> None:
    """Refuse a program that cannot fit. A CPU would lend it the pages, and then end the process."""
    if default_device().platform != "cpu" or (sizes := compiled.memory_analysis()) is None:
        return
    needed = sizes.temp_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    if needed > (limit := _memory()):
        raise ValueError(
            f"The solve needs {needed / 1e9:,.1f} GB at once, which exceeds the size limit: this "
            f"process can have {limit / 1e9:,.1f} GB. Make smaller arrays in the functions, with "
            "jax.lax.map and jax.checkpoint for example; in a batch, use fewer `lanes`."
        )


def _memory() -> float:
    """The least of the machine's memory, the container's and the process's, in bytes."""
    limits = [math.inf]
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource  # Windows has none of these.

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
        limits += [int(Path("/sys/fs/cgroup/memory.max").read_text())]
    return min(limit for limit in limits if limit > 0)


def to_bytes(compiled: Any) -> bytes:
    """Of a program from some arrays to a tuple of them."""
    # JAX 0.12 pickles this singleton as a new object, with which no other array's type agrees.
    if (automatic := getattr(layout, "AutoLayout", None)) is not None:
        copyreg.pickle(type(automatic), lambda _: "AutoLayout")
    return serialize(compiled)[0]


def from_bytes(content: bytes, inputs: int, outputs: int) -> Any:
    """The inverse of `to_bytes`."""
    if b"lapack_" in content:
        _load_lapack()
    trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure((0,) * outputs)
    device = default_device()
    with _without_false_alarms() if RELEASE < (0, 12) else contextlib.nullcontext():
        loaded: Any = deserialize_and_load(content, *trees, device.client, [device])
    for aval in loaded._executable.out_avals:
        if aval != jax.typeof(
            jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
        ):
            raise TypeError("The types of a program's results did not survive being saved.")
    return loaded


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """XLA takes its own tuning hints for instructions that the processor lacks, and prints so.

    Whatever else is written to standard error meanwhile is passed on.
    """
    with _redirecting, tempfile.TemporaryFile() as caught, os.fdopen(os.dup(2), "wb") as original:
        os.dup2(caught.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original.fileno(), 2)
            caught.seek(0)
            original.writelines(line for line in caught if b"feature +prefer-no-" not in line)


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one. A call before that is a crash."""
    jax.jit(lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))
