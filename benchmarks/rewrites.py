"""What each rewriting in `jaxnlp/_jax` is worth: `python -m benchmarks.rewrites`.

Each is turned off in turn, on the workload that it is meant for, under `jit` on one core.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxnlp
from benchmarks.harness.timing import describe_machine, pin, print_table
from benchmarks.models import batches
from benchmarks.models.quadrotor import quadrotor
from jaxnlp.benchmark.tables import Row
from jaxnlp.core.inputs import read_statement
from jaxnlp.core.program import Program

Call = tuple[Callable[..., Any], tuple[Any, ...]]

# What stands in for each rewriting, by the name that is patched.
WITHOUT = {
    "fusion": {"jaxnlp._jax.fusion._worth_keeping": lambda graph: set()},
    "packing": {f"jaxnlp._jax.{name}.kind_of": lambda *_: None for name in ("fusion", "packing")},
    "lanes last": {"jaxnlp._jax.lanes.SMALL_PROBLEM": -1},
    "storing": {"jaxnlp._jax.lanes.storing.Workload.for_many_readers": lambda _, array: array},
    "tidying": {"jaxnlp.sparse.derivatives.tidied": lambda function: function},
}


def one_solve() -> Call:
    """hs71."""
    workload = batches.hs71()
    return partial(jaxnlp.solve, workload.problem), tuple(a[0] for a in workload.sample(1, float))


def batch() -> Call:
    """Of 2,000 arms."""
    workload = batches.arm()
    return partial(jaxnlp.solve_batch, workload.problem), workload.sample(2000, float)


def sparse_derivatives() -> Call:
    """The quadrotor's Jacobian and Hessian."""
    model, solver = quadrotor(), jaxnlp.InteriorPoint(sparse=True)
    program = Program(read_statement(model.problem, model.x0), solver, model.x0, model.args)
    problem, x, _ = program.task(program.parameters, model.x0, None)
    expand = partial(problem.algebra.expand, problem.functions)
    return expand, (x, np.float64(1), np.ones(problem.num_eq + problem.num_ineq))


CASES = {
    "solve": (one_solve, ("fusion", "packing")),
    "batch": (batch, ("fusion", "lanes last", "storing")),
    "derivatives": (sparse_derivatives, ("tidying",)),
}


def seconds(call: Callable[[], Any]) -> float:
    """The processor's."""
    began = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - began


def rows(case: str, repeats: int) -> Iterator[Row]:
    """With everything, and without each rewriting. The runs take turns."""
    build, rewritings = CASES[case]
    calls, first = {}, {}
    for name in ("nothing", *rewritings):
        jax.clear_caches()
        patches = [mock.patch(*pair) for pair in WITHOUT.get(name, {}).items()]
        for patch in patches:
            patch.start()
        function, inputs = build()
        began = time.process_time()
        calls[name] = partial(jax.jit(function).lower(*inputs).compile(), *inputs)
        first[name] = time.process_time() - began
        mock.patch.stopall()
    turns = [{name: seconds(call) for name, call in calls.items()} for _ in range(repeats)]
    for name in calls:
        least = min(turn[name] for turn in turns)
        yield {"Turned off": name, "Compile s": first[name], "Run ms": 1e3 * least}


def main() -> None:
    """Parse the command line, run, and print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rewrites", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=10, help="the best of so many runs counts")
    options = parser.parse_args()
    pin()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    for case in options.cases:
        print_table(case, rows(case, options.repeats))


if __name__ == "__main__":
    main()
