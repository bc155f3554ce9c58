"""`AcceleratedMultiplier` beside Tables 1 and 2 of Betts (1977).

Run `python -m benchmarks.papers.betts`. Nearly all its time goes to compiling.
"""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxnlp
from benchmarks.timing import describe_machine, print_table
from jaxnlp import AcceleratedMultiplier, Status, problems

TOLERANCE = 1e-6
HIS_COUNT = "accelerated_multiplier"
TABLES = {"11": "Table 1: equality constraints", "12": "Table 2: inequality constraints"}


class Result(NamedTuple):
    """One run. Its `outcome` is "optimum", "local", "false success" or the status of a failure."""

    outcome: str
    evaluations: int

    def __str__(self) -> str:
        return f"{self.evaluations}" + ("" if self.outcome == "optimum" else f" ({self.outcome})")


def solvers_for(entry: problems.Entry) -> dict[str, AcceleratedMultiplier]:
    """The three runs of a problem; the first two have the paper's settings."""
    return {
        "rank-one": AcceleratedMultiplier(hessian="rank_one", **entry.settings),
        "exact": AcceleratedMultiplier(**entry.settings),
        "defaults": AcceleratedMultiplier(),
    }


def outcome_at(entry: problems.Entry, x: np.ndarray) -> str:
    """Judge a claim of success by the problem's own functions and its listed optima."""
    problem = entry.problem
    misses = [problem.lower - x, x - problem.upper]
    misses += [] if problem.eq is None else [np.abs(problem.eq(x))]
    misses += [] if problem.ineq is None else [-problem.ineq(x)]
    if entry.optimum is not None and np.max(np.hstack(misses)) <= TOLERANCE:
        value = float(problem.objective(x))
        for listed in (entry.optimum, *entry.local_optima):
            if abs(value - listed) <= TOLERANCE * max(1, abs(listed)):
                return "optimum" if listed == entry.optimum else "local"
    return "false success"


def run(entry: problems.Entry, solver: AcceleratedMultiplier) -> Result:
    """Solve from the paper's start."""
    solution = jaxnlp.solve(entry.problem, entry.x0, solver=solver)
    status = Status(int(solution.status)).name.lower().replace("_", " ")
    outcome = outcome_at(entry, np.asarray(solution.x)) if solution.success else status
    return Result(outcome, int(solution.stats.evaluations))


def summarise(results: Sequence[Result]) -> dict[str, Any]:
    """The totals of one column."""
    outcomes = [result.outcome for result in results]
    return {
        "at a listed optimum": outcomes.count("optimum") + outcomes.count("local"),
        "of which local": outcomes.count("local"),
        "false successes": outcomes.count("false success"),
        "evaluations": sum(result.evaluations for result in results),
    }


def compare(entries: Sequence[problems.Entry]) -> None:
    """Print the evaluations that each problem takes, and the totals."""
    columns: dict[str, list[Result]] = {}
    tables: dict[str, list[dict[str, Any]]] = {}
    for entry in entries:
        _, section, number = entry.name.split("_")
        row = {"problem": f"{section}.{number}", "Betts": entry.paper_evaluations[HIS_COUNT]}
        for name, solver in solvers_for(entry).items():
            row[name] = run(entry, solver)
            columns.setdefault(name, []).append(row[name])
        tables.setdefault(TABLES[section], []).append(row)
        jax.clear_caches()  # a hundred compiled solves would take gigabytes
    for title, rows in tables.items():
        print_table(title, rows)
    totals = [{"run": name, **summarise(results)} for name, results in columns.items()]
    his = sum(entry.paper_evaluations[HIS_COUNT] for entry in entries)
    print_table(f"All {len(entries)} problems", [*totals, {"run": "Betts", "evaluations": his}])


def main(arguments: Sequence[str] = ()) -> None:
    """Compare on all 39 problems, or on those that the command-line `arguments` name."""
    names = [name for name in problems.names("betts") if name not in problems.names("variant")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers.betts", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=names, default=names, metavar="NAME")
    chosen = parser.parse_args(arguments).problems
    print(describe_machine())
    with jax.enable_x64(True):
        compare([problems.get(name) for name in chosen])


if __name__ == "__main__":
    import sys

    main(sys.argv[1:])
