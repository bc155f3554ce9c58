"""XLA's options, which come and go between its releases."""

import functools
import os
import subprocess
import sys
import warnings
from typing import Any

import jax
import jaxlib.version

from jaxnlp._jax.backends import backend
from jaxnlp._jax.tracing import is_outermost

RELEASE = tuple(jax.__version_info__[:2])

Options = tuple[tuple[str, Any], ...]

# XLA's plainer CPU code generator takes under half the time, and is as good on small arrays.
# Releases without it gain next to nothing from the lower level alone.
_QUICK = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))
_CHEAP = (("xla_llvm_disable_expensive_passes", True),)
# This release's YNNPACK gets a product fused with a reduction wrong, beyond some 16,000 rows. The
# requirements exclude it, since no option can be set from inside the user's `jit`.
_FAULTY = jaxlib.version.__version__ == "0.10.2"
_YNNPACK = "xla_cpu_experimental_ynn_fusion_type"
_UNFUSED = ((_YNNPACK, "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),)

_UNOPTIMISED = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if RELEASE == (0, 10):
    _UNOPTIMISED += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_opt_preset=FAST_COMPILE"]


def compiler_options(small: bool) -> Options:
    """Those for a driver's `jit`. `small` says that compiling takes far longer than running."""
    if not backend().is_cpu:
        return ()
    if is_outermost():  # Only the outermost `jit` may set options.
        return (_QUICK if small and _are_options(_QUICK) else ()) + (_UNFUSED if _FAULTY else ())
    if _FAULTY and _YNNPACK not in os.environ.get("XLA_FLAGS", ""):
        warnings.warn(
            "jaxlib 0.10.2 miscompiles some large sums on a CPU, and jaxnlp cannot prevent that "
            "inside a JAX transformation. Install another: pip install 'jax!=0.10.2'.",
            stacklevel=4,
        )
    return ()


def quicker_options(level: int) -> Options:
    """Level 1 compiles in 0.7 of the time and runs in 1.5; level 0 in 0.4 and in 3 or more."""
    if not backend().is_cpu:
        return ()
    lower = dict(compiler_options(True)) | {"xla_backend_optimization_level": level}
    return tuple(lower.items()) + (_CHEAP if level == 0 and _are_options(_CHEAP) else ())


@functools.cache
def _are_options(options: Options) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def unoptimised_flags() -> str:
    """The `XLA_FLAGS` that compile quickest, less any that this release does not know."""
    if RELEASE in ((0, 10), (0, 12)):
        return " ".join(_UNOPTIMISED)
    return " ".join(filter(_is_flag, _UNOPTIMISED))


def _is_flag(flag: str) -> bool:
    """Tried in another process, since an unknown flag ends the one that reads it."""
    probe = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
    trial = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return trial.returncode == 0
