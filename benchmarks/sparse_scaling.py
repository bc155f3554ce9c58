"""One steer problem with `sparse=True`: its cost against its number of stages."""

import argparse
from typing import Any

import jax
import numpy as np

import jaxnlp
from benchmarks.harness.timing import (
    RESULTS,
    describe_machine,
    peak_resident_bytes,
    pin,
    print_table,
    save_json,
)
from benchmarks.models import batches
from benchmarks.scale import in_fresh_process
from jaxnlp.benchmark.timing import measure


def solve_steer(stages: int, repeats: int) -> dict[str, Any]:
    """Time one float64 solve on one core. Needs a fresh process."""
    pin()
    jax.config.update("jax_enable_x64", True)
    workload = batches.steer(stages)
    x0, p = (rows[0] for rows in workload.sample(1, np.float64))
    solver = jaxnlp.InteriorPoint(sparse=True)
    solve = lambda x0, p: jaxnlp.solve(workload.problem, x0, p, solver=solver)
    timing = measure(solve, x0, p, repeats=repeats)
    iterations = int(timing.result.stats.iterations)
    return {
        "Stages": stages,
        "Variables": x0.size,
        "Status": jaxnlp.Status(int(timing.result.status)).name,
        "Iterations": iterations,
        "ms an iteration": 1e3 * timing.seconds / iterations,
        "µs an iteration and stage": 1e6 * timing.seconds / iterations / stages,
        "Compile s": timing.compile_seconds,
        "Working MB": timing.memory_bytes and timing.memory_bytes / 1e6,
        "Process peak MB": peak_resident_bytes() / 1e6,
    }


def main() -> None:
    """Parse the command line, run, and print the table."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.sparse_scaling", description=__doc__
    )
    parser.add_argument("--stages", nargs="+", type=int, default=[20, 200, 2_000, 20_000])
    parser.add_argument("--repeats", type=int, default=3, help="the best of so many runs counts")
    options = parser.parse_args()

    pin()
    print(describe_machine())
    rows = [in_fresh_process(solve_steer, stages, options.repeats) for stages in options.stages]
    print_table("Sparse scaling", rows)
    save_json(RESULTS / "sparse_scaling.json", {"Sparse scaling": rows})


if __name__ == "__main__":
    main()
