"""The comparisons of Asaadi (1971), by evaluations and time, beside the figures of the thesis.

Run `python -m benchmarks.papers.asaadi`, or name some of its parts: `minimizers`, `defaults` and
`thesis`. Nearly all its time goes to compiling.

Without derivatives OPTKOV takes more evaluations than in the thesis. Most of the gap is the
confirmation of each minimum, and the inner accuracy, which the thesis does not state. Powell's code
also scales each direction by its second derivative, and so fits a parabola with one new point,
where our search needs two.
"""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import jaxnlp
from benchmarks.collection import worst_violation
from benchmarks.harness.quick_compile import compile_quickly
from benchmarks.harness.timing import best_of, describe_machine, format_cell, pin, print_table
from jaxnlp import Solver, Status, problems

REPEATS = 30

MINIMIZERS = {
    "NelderMead": jaxnlp.NelderMead(),
    "PowellDirections": jaxnlp.PowellDirections(),
    "PowellDirections, Zangwill": jaxnlp.PowellDirections(zangwill=True),
    "FletcherPowell, DFP": jaxnlp.FletcherPowell(),
    "FletcherPowell, Fletcher": jaxnlp.FletcherPowell(update="fletcher"),
    "FletcherPowell, BFGS": jaxnlp.FletcherPowell(update="bfgs"),
    "RankOne": jaxnlp.RankOne(),
    "Newton": jaxnlp.Newton(),
    "OptaxMinimizer, L-BFGS": jaxnlp.OptaxMinimizer(),
    "OptaxMinimizer, Adam(0.01)": jaxnlp.OptaxMinimizer(optax.adam(0.01), max_iterations=100_000),
}
# Each method, with the options that make it the thesis's.
METHODS = {
    jaxnlp.SUMT: {"extrapolation": 1},
    jaxnlp.PowellMultiplier: {},
    jaxnlp.KowalikOsborneRyan: {"extrapolation": 0, "safeguards": False},
}
# Our rows for which the thesis has legible counts, and their keys in `Entry.paper_evaluations`.
THESIS_COUNTS = {
    "SUMT, reset": "sumt",
    "SUMT, carried": "sumt_hessian_kept",
    "KowalikOsborneRyan, reset": "kowalik_with_dfp",
    "KowalikOsborneRyan, carried": "kowalik_with_dfp_hessian_kept",
}
# From the thesis's derivative-free OPTKOV to ours, one change at a time: `safeguards`, and `inner`.
WITHOUT_DERIVATIVES = {
    "as published": (False, jaxnlp.PowellDirections(confirm=False, tol=1e-6)),
    "each minimum to 1e-9": (False, jaxnlp.PowellDirections(confirm=False)),
    "and confirmed": (False, jaxnlp.PowellDirections()),
    "and with safeguards": (True, jaxnlp.PowellDirections()),
}
THESIS_COUNTS["KowalikOsborneRyan, as published"] = "kowalik_with_powell64"


class Result(NamedTuple):
    """One run. Its `error` is the larger of the miss in the objective and the worst violation."""

    status: Status
    error: float
    evaluations: int
    milliseconds: float


def error_at(entry: problems.Entry, x: np.ndarray) -> float:
    """Judge a point by the problem's own functions and its listed optimum."""
    miss = abs(float(entry.problem.objective(x)) - entry.optimum)
    return float(np.maximum(miss, worst_violation(entry, x)))


@cache
def compiled_solve(entry: problems.Entry) -> Callable[[Solver, jax.Array], jaxnlp.Solution]:
    """Solvers that differ only in `carry_hessian` share a compilation."""
    return jax.jit(lambda solver, x0: jaxnlp.solve(entry.problem, x0, solver=solver))


def run(entry: problems.Entry, solver: Solver) -> Result:
    """Solve from the thesis's start; the time is that of the quickest run, without compiling."""
    solve, x0 = compiled_solve(entry), jax.device_put(entry.x0)
    solution, seconds = best_of(lambda: solve(solver, x0), REPEATS)
    error = error_at(entry, np.asarray(solution.x))
    return Result(
        Status(int(solution.status)), error, int(solution.stats.evaluations), 1000 * seconds
    )


def report(
    title: str, results: Mapping[str, Mapping[problems.Entry, Result]], with_thesis: bool = False
) -> None:
    """Print a table with a row for each solver and a column for each problem."""

    def cell(name: str, entry: problems.Entry, result: Result) -> str:
        text = format_cell(result.evaluations)
        theirs = entry.paper_evaluations.get(THESIS_COUNTS.get(name, ""))
        text += f" ({theirs:,})" if with_thesis and theirs else ""
        return text + ("" if result.status == Status.CONVERGED else f" {result.status.name}")

    def row(name: str, runs: Mapping[problems.Entry, Result]) -> dict[str, Any]:
        return {
            "Solver": name,
            **{e.name.removeprefix("asaadi_"): cell(name, e, r) for e, r in runs.items()},
            "Total": sum(result.evaluations for result in runs.values()),
            "Total ms": sum(result.milliseconds for result in runs.values()),
            "Worst error": f"{np.max([result.error for result in runs.values()]):.0e}",
        }

    print_table(title, (row(name, runs) for name, runs in results.items()))


def named(*suffixes: str) -> list[problems.Entry]:
    return [problems.get(f"asaadi_{suffix}") for suffix in suffixes]


def compare_minimizers() -> None:
    """Section 2.2."""
    entries = named("u1", "u2", "u3", "u4", "u5", "u6")
    results = {name: {e: run(e, solver) for e in entries} for name, solver in MINIMIZERS.items()}
    report("Minimisers: evaluations", results)


def with_and_without_hessian(
    entries: Sequence[problems.Entry], make: Callable[[Any, problems.Entry], Solver]
) -> dict[str, dict[problems.Entry, Result]]:
    """Chapter 4: each method with the inverse Hessian carried, and with it reset."""
    return {
        f"{method.__name__}, {label}": {
            entry: run(entry, replace(make(method, entry), carry_hessian=carry))
            for entry in entries
        }
        for method in METHODS
        for label, carry in (("carried", True), ("reset", False))
    }


def compare_defaults() -> None:
    """The constrained methods as a user first meets them; "carried" is the default."""
    entries = named("c1", "c2", "c3", "c4", "c5", "c6", "c7")
    results = with_and_without_hessian(entries, lambda method, _: method())
    report("Constrained methods, default options: evaluations", results)


def compare_with_thesis() -> None:
    """Section 3.2, with the thesis's methods, minimisers and tolerances."""

    def make(method: Any, entry: problems.Entry, inner: Solver | None = None) -> Solver:
        inner = inner or jaxnlp.FletcherPowell()
        return method(inner=inner, scaling=False, **METHODS[method], **entry.settings)

    entries = named("c1", "c2", "c3", "c4", "c5", "c6", "c7_relaxed")
    title = "Constrained methods, as published: evaluations (the thesis's in brackets)"
    report(title, with_and_without_hessian(entries, make), with_thesis=True)
    method, results = jaxnlp.KowalikOsborneRyan, {}
    for label, (safeguards, inner) in WITHOUT_DERIVATIVES.items():
        results[f"{method.__name__}, {label}"] = {
            entry: run(entry, replace(make(method, entry, inner), safeguards=safeguards))
            for entry in entries[:4]
        }
    report("The same over PowellDirections, without derivatives", results, with_thesis=True)


PARTS = {
    "minimizers": compare_minimizers,
    "defaults": compare_defaults,
    "thesis": compare_with_thesis,
}


def main(arguments: Sequence[str] = ()) -> None:
    """Run the parts that the command-line `arguments` name, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers.asaadi", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--quick-compile", action="store_true", help="the times are then too long")
    options = parser.parse_args(arguments)
    parts = options.parts or list(PARTS)
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"no part is called {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if options.quick_compile:
        compile_quickly()
    pin()
    print(describe_machine())
    with jax.enable_x64(True):
        for part in parts:
            PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
