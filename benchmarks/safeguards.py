"""Turn off the default solver's safeguards that have a constant, in turn, on CUTEst and pitfalls.

A safeguard is turned off by a value of its constant that it never reaches. The solver is compiled
once for all of them, so that the counts can differ by a run or two from `benchmarks.cutest`.
"""

import argparse
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.cutest import judge, loading
from benchmarks.harness.padded import HostProblem, PaddedSolver
from benchmarks.harness.quick_compile import compile_quickly
from benchmarks.harness.timing import RESULTS, print_table
from benchmarks.models.pitfalls import PITFALLS
from jaxnlp import Status

NEVER = 1e30
SAFEGUARDS: dict[str, dict[str, float]] = {
    "none": {},
    "second-order correction": {"line_search.MOST_CORRECTIONS": 0},
    "longest step": {"line_search.LONGEST": NEVER},
    "restoration on inconsistent constraints": {"step.INCONSISTENT": NEVER},
    "restoration on short steps": {"restarts.MOST_SHORT_STEPS": NEVER},
    "thin barrier near a solution": {"start.COLD": 0},
    "limit on iterations at one μ": {"barrier_update.MOST_ITERATIONS": NEVER},
    "free μ near a solution": {"barrier_update.FREE_MU": 0},
    "raising μ": {"barrier_update.MOST_CUT_STEPS": NEVER},
    "constraint relaxation": {"barrier_update.RELAXATION": 0},
    "δw in proportion to curvature": {"direction.MEAN_CURVATURE": 0},
    "limit on an opening gap's slope": {"direction.WIDEST_OPENING": NEVER},
    "breaking of symmetry": {"direction.ASYMMETRY": 0},
    "safeguard of the duals": {"trial.DUAL_SPREAD": NEVER},
    "slack reset": {"trial.SLACK_RESET": NEVER},
    "damping of one-sided bounds": {"barrier.DAMPING": 0},
}


def verdict(host: HostProblem, found: Any, best: float | None) -> judge.Verdict:
    """The verdict of the CUTEst benchmark's judge."""
    weights, end = np.zeros(1 + sum(host.shape[1:])), 1 + host.shape[1]
    values, slopes, _ = map(np.asarray, host.expand(found.x, weights))
    rows = values[1:end], slopes[1:end], values[end:], slopes[end:]
    with np.errstate(all="ignore"):
        quality = judge.assess(judge.Point(found.x, values[0], slopes[0], *rows), *host.bounds)
    return judge.judge(found.status == Status.CONVERGED, quality, best)


class Sweep:
    """The problems that fit the padded solver, each compiled once."""

    def __init__(self, names: list[str], perturbed: int) -> None:
        constants = sorted({name for changes in SAFEGUARDS.values() for name in changes})
        self.solver, self.perturbed = PaddedSolver(constants, max_iterations=1000), perturbed
        cases = map(loading.load, names)
        self.cases = [(case, HostProblem(case.problem, case.x0)) for case in cases]
        self.pitfalls = {name: HostProblem(p.problem, p.x0) for name, p in PITFALLS.items()}

    def run(self, changes: Mapping[str, float]) -> dict[str, Any]:
        """The columns of one row."""
        runs = [
            (verdict(host, found, case.best), found)
            for case, host in self.cases
            if host.size
            for x0 in (case.x0, *case.starts(self.perturbed))
            for found in [self.solver.solve(host, x0, changes)]
        ]
        solved = [found for given, found in runs if given == judge.Verdict.SOLVED]
        missed = [
            name
            for name, host in self.pitfalls.items()
            if host.size
            for found in [self.solver.solve(host, host.x0, changes)]
            if not PITFALLS[name].is_right(found.status, found.x)
        ]
        return {
            "Solved": len(solved),
            "Unbounded": sum(int(found.status == Status.UNBOUNDED) for _, found in runs),
            "False": sum(given == judge.Verdict.FALSE_SUCCESS for given, _ in runs),
            "Mean evaluations": float(np.mean([found.stats.evaluations for found in solved])),
            "Pitfalls missed": "; ".join(missed),
        }


def main() -> None:
    """Parse the command line, run, and print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.safeguards", description=__doc__)
    add = parser.add_argument
    add("--off", nargs="+", choices=SAFEGUARDS, default=list(SAFEGUARDS), metavar="SAFEGUARD")
    add("--problems", nargs="+", default=loading.names("main"), metavar="NAME")
    add("--perturbed", type=int, default=5, metavar="K", help="also run from K perturbed starts")
    add("--results", type=Path, default=RESULTS / "safeguards.json", help="saved, and resumed from")
    options = parser.parse_args()
    compile_quickly()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # The host calls JAX in a callback.
    path: Path = options.results
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = json.loads(path.read_text()) if path.exists() else {}
    if wanted := [name for name in options.off if name not in rows]:
        sweep = Sweep(options.problems, options.perturbed)
        for name in wanted:
            rows[name] = sweep.run(SAFEGUARDS[name])
            path.write_text(json.dumps(rows, indent=1))
    print_table("Safeguards", [{"Turned off": name, **rows[name]} for name in options.off])


if __name__ == "__main__":
    main()
