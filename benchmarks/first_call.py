"""The wait for a first result: `python -m benchmarks.first_call`.

Each case runs in a fresh process on one core, in float64, with an empty folder for its programs. It
is then run with a new term in its objective, in the same process; and as it was, in a second one
that finds the folder filled. Times are the processor's, and leave out importing and building the
model. With `--beside`, each wait is also given as a share of the other checkout's first call.
"""

import argparse
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxnlp
from benchmarks.harness.checkouts import ROOT, python_in
from benchmarks.harness.checkouts import checkout as folder_of
from benchmarks.harness.timing import RESULTS, describe_machine, pin, print_table, save_json
from benchmarks.models.batches import arm, hs71
from benchmarks.models.grid import grid
from benchmarks.models.model import Model
from benchmarks.models.quadrotor import quadrotor

Figures = dict[str, float]
FIRST_CALL, EDITED, AGAIN = "first call, s", "after an edit, s", "in a second process, s"
LONG_RUN, SOLVED = "in a long run, ms", "share solved"
MEMBERS = 1000
LONG_SECONDS = 30.0  # of calls before a long run is timed, so that it has moved to the fused loop
ROUNDS, ROUND_SECONDS = 5, 0.1  # a compiled solve is too short to time alone


class Case(NamedTuple):
    """A problem, and the call that solves it or an edit of it and says what succeeded."""

    problem: jaxnlp.Problem
    call_for: Callable[[jaxnlp.Problem], Callable[[], Any]]


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `run`, and the processor's seconds."""
    began = time.process_time()
    return jax.block_until_ready(run()), time.process_time() - began


def milliseconds(run: Callable[[], Any], seconds: float) -> float:
    """The mean of the calls in so many seconds, waiting for each result as a controller would."""
    began, calls = time.process_time(), 0
    while (spent := time.process_time() - began) < seconds:
        jax.block_until_ready(run())
        calls += 1
    return 1e3 * spent / calls


def edited(problem: jaxnlp.Problem) -> jaxnlp.Problem:
    """With a new term in the objective."""
    term = lambda x: 1e-3 * sum((leaf**4).sum() for leaf in jax.tree.leaves(x))
    return dataclasses.replace(problem, objective=lambda x, p: problem.objective(x, p) + term(x))


def called(solve: Callable[..., Any], *inputs: Any, jit: bool) -> Callable[..., Callable[[], Any]]:
    """`solve(problem, *inputs)` as a plain call, or inside `jax.jit`."""
    wrap = jax.jit if jit else lambda function: function
    return lambda problem: partial(wrap(partial(solve, problem)), *inputs)


def hs71_case(solve: Callable[..., Any], jit: bool) -> Case:
    """From the start, and with the right-hand sides, of Hock and Schittkowski."""
    workload, p = hs71(), jax.device_put(np.array([25.0, 40.0]))
    return Case(workload.problem, called(solve, workload.start(p), p, jit=jit))


def gradient(problem: jaxnlp.Problem, x0: jax.Array, p: jax.Array) -> Any:
    """That of |x|² at the solution; and the solution."""

    def loss(p: jax.Array) -> tuple[jax.Array, jaxnlp.Solution]:
        solution = jaxnlp.solve(problem, x0, p)
        return solution.x @ solution.x, solution

    return jax.grad(loss, has_aux=True)(p)


def arm_case(jit: bool) -> Case:
    """A batch of small dense problems."""
    workload = arm()
    inputs = jax.block_until_ready(workload.sample(MEMBERS, np.float64))
    return Case(workload.problem, called(jaxnlp.solve_batch, *inputs, jit=jit))


def sparse_case(model: Model) -> Case:
    """One model of real size, with detection, colouring and ordering counted."""
    solve = partial(jaxnlp.solve, solver=jaxnlp.InteriorPoint(sparse=True))
    return Case(model.problem, called(solve, model.x0, model.args, jit=False))


CASES: dict[str, Callable[[], Case]] = {
    "hs71": lambda: hs71_case(jaxnlp.solve, False),
    "hs71-gradient": lambda: hs71_case(gradient, False),
    "arm-batch": lambda: arm_case(False),
    "quadrotor": lambda: sparse_case(quadrotor()),
    "case118": lambda: sparse_case(grid("case118_ieee")),
    "hs71-jit": lambda: hs71_case(jaxnlp.solve, True),
    "hs71-gradient-jit": lambda: hs71_case(gradient, True),
    "arm-batch-jit": lambda: arm_case(True),
}


def share_solved(result: Any) -> float:
    """Of a solution, or of a gradient and its solution."""
    slope, solution = result if isinstance(result, tuple) else (0.0, result)
    return float(np.mean(np.asarray(solution.status) == 0) * np.isfinite(slope).all())


def report(case: str, checkout: str, wanted: list[str]) -> None:
    """In the fresh process: measure a case, and print its figures as a last line of JSON."""
    if Path(jaxnlp.__file__).parents[1] != Path(checkout):
        raise ImportError(f"jaxnlp came from {jaxnlp.__file__}, and not from {checkout}.")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()  # Starting the backend is no part of a solve.
    problem, call_for = CASES[case]()
    result, seconds = timed(call := call_for(problem))
    figures = {FIRST_CALL: seconds, SOLVED: share_solved(result)}
    if EDITED in wanted:
        result, figures[EDITED] = timed(call_for(edited(problem)))
        figures[SOLVED] = min(figures[SOLVED], share_solved(result))
    if LONG_RUN in wanted:
        milliseconds(call, LONG_SECONDS if EDITED in wanted else ROUND_SECONDS)
        figures[LONG_RUN] = min(milliseconds(call, ROUND_SECONDS) for _ in range(ROUNDS))
    print(json.dumps(figures))


def measure(case: str, checkout: Path, long_run: bool) -> Figures:
    """A case's figures with the jaxnlp of a checkout; none if a process failed."""
    print(f"{case}: {checkout}", file=sys.stderr, flush=True)

    def process(folder: str, *wanted: str) -> Figures:
        call = f"report({case!r}, {str(checkout)!r}, {list(wanted)!r})"
        command = python_in(checkout, f"from benchmarks.first_call import report; {call}")
        environment = os.environ | {"JAXNLP_CACHE_DIR": folder}
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment)
        return {} if done.returncode else json.loads(done.stdout.splitlines()[-1])

    # Only a plain call keeps its programs, and only in a checkout that has the means.
    keeps = not case.endswith("-jit") and (checkout / "jaxnlp" / "runtime").is_dir()
    with tempfile.TemporaryDirectory() as folder:
        figures = process(folder, *[EDITED] * keeps, *[LONG_RUN] * long_run)
        if not (figures and keeps):
            return figures
        second = process(folder)
    return second and figures | {AGAIN: second[FIRST_CALL]}


def compare(
    case: str, checkouts: dict[str, Path], repeats: int, long_run: bool
) -> list[dict[str, Any]]:
    """A case's rows, each the least over the repeats."""
    # In turns, so that both checkouts meet the same load on the machine.
    turns = [
        {side: measure(case, checkout, long_run) for side, checkout in checkouts.items()}
        for _ in range(repeats)
    ]
    least = lambda side, name: min((t[side][name] for t in turns if name in t[side]), default=None)
    rows = []
    for name in (FIRST_CALL, EDITED, AGAIN, LONG_RUN, SOLVED):
        row: dict[str, Any] = {"Case": case, "Figure": name, "Here": least("Here", name)}
        if "Beside" in checkouts:
            row["Beside"] = least("Beside", FIRST_CALL if name in (EDITED, AGAIN) else name)
            if row["Here"] is not None and row["Beside"]:
                row["Here / beside"] = row["Here"] / row["Beside"]
        if row["Here"] is not None or name == FIRST_CALL:
            rows.append(row)
    return rows


def main() -> None:
    """Parse the command line, run, and print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call", description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=CASES, default=list(CASES))
    add("--beside", metavar="COMMIT", help="or the path of a checkout, whose jaxnlp is timed too")
    add("--repeats", type=int, default=3, help="the best of so many fresh processes counts")
    add("--long-run", action="store_true", help="also time each call once it has run for long")
    add("--output", type=Path, default=RESULTS / "first_call.json")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    checkouts = {"Here": ROOT}
    if options.beside:
        checkouts["Beside"] = folder_of(options.beside)

    pin()
    print(describe_machine())
    rows = []
    for case in options.cases:
        found = compare(case, checkouts, options.repeats, options.long_run)
        print_table(case, found)
        rows += found
    save_json(options.output, {"first_call": rows})
    if any(row[side] is None for row in rows for side in checkouts):
        sys.exit("A case failed: its error is above, and its figures are dashes.")


if __name__ == "__main__":
    main()
