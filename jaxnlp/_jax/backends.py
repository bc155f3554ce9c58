"""Every choice that depends on the kind of device, and the device that a program is being made for.

The choices affect only speed and memory. Those for accelerators are by design, and not by timing.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax


class Backend(NamedTuple):
    """What suits a kind of device.

    Attributes:
        is_cpu: XLA's options for its CPU code generator apply, and so does the rewriting of a pass
            into fewer kernels. A plain batch is shared among the cores.
        lanes: the most members that a batch works on at once.
        lane_numbers: the most numbers that those hold. A CPU wants them in its cache, and an
            accelerator wants enough to fill it.
        wide_sweep: the size of such an array. Sweeps of a derivative that make one go in turn.
        pack_parts: the most arrays to concatenate. XLA for a CPU fuses no longer concatenation.
        kernel_time: the nanoseconds to start a kernel, beside a CPU core's time for the work.
    """

    is_cpu: bool
    lanes: int
    lane_numbers: int
    wide_sweep: int
    pack_parts: int
    kernel_time: float


CPU = Backend(True, lanes=128, lane_numbers=2**17, wide_sweep=2**17, pack_parts=8, kernel_time=200)
ACCELERATOR = Backend(
    False, lanes=2**14, lane_numbers=2**26, wide_sweep=2**25, pack_parts=90, kernel_time=10_000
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
