"""What the figures are measured on."""

import contextlib
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax


def available_cores() -> list[int]:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cpu_name() -> str:
    """The processor's model."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe_machine() -> str:
    """One line that names JAX's device, the processor and the cores in use."""
    device = jax.devices()[0]
    host = f"{cpu_name()}, {len(available_cores())} core(s)"
    where = host if device.platform == "cpu" else f"{device.device_kind}; host {host}"
    return f"JAX {version('jax')} on {device.platform}: {where}"


def device_dtypes() -> tuple[str, ...]:
    """The dtypes that JAX's device has, the widest first."""
    return ("float32",) if jax.default_backend() == "tpu" else ("float64", "float32")
