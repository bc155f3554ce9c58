"""Compiling a batch for an accelerator that is not there, with its vendor's compiler."""

import os
import sysconfig
import time
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import jaxnlp
from benchmarks.harness.kernels import kernels_in_a_pass
from benchmarks.models.batches import Workload

_H100 = """
gpu_device_info {
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98  cuda_compute_capability { major: 9 }
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
"""
# Without these, libtpu asks a cloud's metadata server what it runs on.
_NO_CLOUD = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
}


class Target(NamedTuple):
    """A device: the module with its compiler, and how to ask for it."""

    module: str
    topology: dict[str, str]
    options: dict[str, Any]


TARGETS = {
    "h100": Target(
        "jax_cuda13_plugin",
        {"platform": "cuda", "topology": "1x1x1", "target_config": _H100},
        {"xla_gpu_autotune_level": 0},  # Tuning would run kernels.
    ),
    "v5e": Target("libtpu", {"platform": "tpu", "topology_name": "v5e:2x2"}, {}),
}


def prepare(targets: list[str]) -> None:
    """Keep JAX to the CPU, and the compilers to this host. Call it before JAX computes."""
    if missing := [name for name in targets if not find_spec(TARGETS[name].module)]:
        raise SystemExit(f"No compiler for {', '.join(missing)}: pip install '.[compilers]'")
    ptxas = Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "bin")
    os.environ.update(_NO_CLOUD, PATH=f"{ptxas}{os.pathsep}{os.environ['PATH']}")
    jax.config.update("jax_platforms", "cpu")


@cache
def _device(target: str) -> Any:
    return topologies.get_topology_desc(**TARGETS[target].topology).devices[0]


def compile_batch(
    target: str, workload: Workload, members: int, **keywords: Any
) -> tuple[dict[str, Any], str]:
    """The figures of a batch in float32, and its HLO. The keywords are `solve_batch`'s."""
    sharding = jax.sharding.SingleDeviceSharding(_device(target))
    inputs = [
        jax.ShapeDtypeStruct((members, *one.shape[1:]), one.dtype, sharding=sharding)
        for one in workload.sample(1, "float32")
    ]
    batch = jax.jit(lambda x0, p: jaxnlp.solve_batch(workload.problem, x0, p, **keywords))
    jax.clear_caches()
    began = time.perf_counter()
    compiled = batch.lower(*inputs).compile(TARGETS[target].options)
    seconds, text, memory = (
        time.perf_counter() - began,
        compiled.as_text(),
        compiled.memory_analysis(),
    )
    count = kernels_in_a_pass(text)
    return {
        "Kernels in a pass": count.kernels,
        "Loops counted once": count.open_loops,
        "Working MB": memory.temp_size_in_bytes / 1e6,
        "Inputs and results MB": (memory.argument_size_in_bytes + memory.output_size_in_bytes)
        / 1e6,
        "Compile s": seconds,
    }, text
