"""Every choice that depends on the kind of device, and the device that a program is being made for.

The choices affect only speed and memory. Those for accelerators are by design, and not by timing.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax


class Backend(NamedTuple):
    """What suits a kind of device. The defaults are a CPU's.

    Attributes:
        is_cpu: XLA's options for its CPU code generator apply, a pass is cut into kernels by
            barriers, and a plain batch is shared among the cores. Otherwise operations take the
            form that needs fewest kernels.
        lanes: the most members that a batch works on at once.
        lane_numbers: the most numbers in their matrices. A CPU wants them in its cache, and an
            accelerator wants enough to fill it.
        lane_bytes: the most memory that they work in, where those limits leave that in doubt.
        wide_sweep: sweeps of a derivative that would together make a larger array go in turn.
        pack_parts: the most arrays to concatenate. XLA fuses no longer concatenation.
        unroll: the steps of a factorisation in each trip of its loop, whose counter is a kernel.
        kernel_time: the nanoseconds to start a kernel, beside a CPU core's time for the work.
    """

    is_cpu: bool = True
    lanes: int = 128
    lane_numbers: int = 2**17
    lane_bytes: int | None = None
    wide_sweep: int = 2**17
    pack_parts: int = 8
    unroll: int = 1
    kernel_time: float = 200


CPU = Backend()
ACCELERATOR = Backend(
    is_cpu=False,
    lanes=2**14,
    lane_numbers=2**25,
    lane_bytes=2**30,
    wide_sweep=2**25,
    pack_parts=90,
    unroll=64,
    kernel_time=10_000,
)

_target: ContextVar[Backend | None] = ContextVar("target", default=None)


def default_device() -> Any:
    """Where a program of arrays that lie nowhere in particular runs."""
    settings: Any = jax.config
    chosen = settings.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def backend() -> Backend:
    """That of the platform which is being compiled for, or else of the default device."""
    return _target.get() or (CPU if default_device().platform == "cpu" else ACCELERATOR)


@contextlib.contextmanager
def compiling_for(target: Backend) -> Iterator[None]:
    """The outermost of these holds, so that a test can run an accelerator's choices on a CPU."""
    token = _target.set(_target.get() or target)
    try:
        yield
    finally:
        _target.reset(token)
