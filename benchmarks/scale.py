"""Large batches on a CPU: the memory of a million, and two cores or devices against one."""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

import jaxnlp
from benchmarks.harness.throughput import time_batch
from benchmarks.harness.timing import (
    RESULTS,
    available_cores,
    best_of,
    describe_machine,
    peak_resident_bytes,
    pin,
    print_table,
    save_json,
)
from benchmarks.models import batches

WORKLOADS = {"hs71": batches.hs71, "arm": batches.arm, "steer": batches.steer}
CHECKS = ("memory", "cores", "devices")


def solve_on(devices: int, name: str, members: int, repeats: int) -> dict[str, Any]:
    """Time a float64 batch on so many CPU devices, with a core each. Needs a fresh process."""
    pin(devices)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    options = {"mesh": Mesh(np.array(jax.devices()), ("batch",))} if devices > 1 else {}
    throughput = time_batch(WORKLOADS[name](), members, np.float64, repeats, **options)
    peak = peak_resident_bytes() / 1e9
    return {"Workload": name, "Devices": devices, **throughput.columns(), "Peak memory GB": peak}


def plain_on(cores: int, name: str, members: int, repeats: int) -> dict[str, Any]:
    """Time a plain float64 batch, with no setting, on so many cores. Needs a fresh process."""
    pin(cores)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    workload = WORKLOADS[name]()
    inputs = workload.sample(members, np.float64)
    found, seconds = best_of(lambda: jaxnlp.solve_batch(workload.problem, *inputs), 1 + repeats)
    return {"Workload": name, "Cores": cores, "Solved a second": int(found.success.sum()) / seconds}


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where JAX has not started, and where the peak memory is its alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def beside_one(run: Callable[..., Any], several: int, *arguments: Any) -> list[dict[str, Any]]:
    """A workload on one core or device and on several, with the ratio of their throughputs."""
    rows = [in_fresh_process(run, count, *arguments) for count in (1, several)]
    return [row | {"Speed-up": row["Solved a second"] / rows[0]["Solved a second"]} for row in rows]


def main() -> None:
    """Parse the command line, run, and print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    add = parser.add_argument
    add("--checks", nargs="+", choices=CHECKS, default=CHECKS)
    add("--memory-members", type=int, default=1_000_000, help="hs71 problems in the large batch")
    add("--workloads", nargs="+", choices=WORKLOADS, default=["hs71", "arm"])
    add("--members", type=int, default=100_000, help="the batch that is shared")
    add("--devices", type=int, default=2, help="how many cores or devices to set against one")
    add("--repeats", type=int, default=3, help="the best of so many runs counts")
    options = parser.parse_args()
    if set(options.checks) != {"memory"} and options.devices > len(available_cores()):
        parser.error(f"{options.devices} devices need as many cores")

    jax.config.update("jax_platforms", "cpu")
    print(describe_machine())
    tables = {}
    if "memory" in options.checks:
        tables["Memory"] = [in_fresh_process(solve_on, 1, "hs71", options.memory_members, 1)]
        print_table("Memory", tables["Memory"])
    for title, run in (("Cores", plain_on), ("Devices", solve_on)):
        if title.lower() in options.checks:
            sizes = options.members, options.repeats
            pairs = (beside_one(run, options.devices, name, *sizes) for name in options.workloads)
            tables[title] = [row for pair in pairs for row in pair]
            print_table(title, tables[title])
    save_json(RESULTS / "scale.json", tables)


if __name__ == "__main__":
    main()
