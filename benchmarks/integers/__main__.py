"""The default call beside Bonmin, on a folder of GAMS World's scalar mixed-integer models.

    python -m benchmarks.integers FOLDER [NAME ...]

If the folder has a `best.json`, from names to the least known values, they are the targets.
Otherwise the better of the two solvers' values is. Runs are saved as they end, and not repeated.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.harness.timing import describe_machine, print_table
from benchmarks.integers.runs import SOLVED, SOLVERS, Run, perform

GAP = 1e-4  # to the target, relative unless that is below 1
VIOLATION = {"jaxnlp": 1e-6, "bonmin": 2e-3}  # Bonmin's defaults leave up to 1e-3
FALSE_SUCCESS = 100  # times the violation allowed
OVERRUN = 2  # times the limit: Bonmin looks at the clock only between nodes

Runs = dict[str, dict[str, Run]]


def apart(solver: str, path: Path, seconds: float, timeout: float) -> Run:
    """In a process of its own, since a solver may crash or hang."""
    command = [sys.executable, "-m", "benchmarks.integers", str(path.parent), path.stem]
    command += ["--solvers", solver, "--seconds", str(seconds), "--here"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return Run("HUNG")
    return Run("CRASHED") if done.returncode else Run(*json.loads(done.stdout.splitlines()[-1]))


def summary(runs: Runs, known: dict[str, float], seconds: float) -> list[dict[str, object]]:
    """For each solver, the targets reached, the false successes, and its speed beside Bonmin."""

    def feasible(solver: str, run: Run) -> bool:
        return run.violation <= VIOLATION[solver]

    def reached(name: str, solver: str) -> bool:
        run, values = (
            runs[name].get(solver),
            [r.value for s, r in runs[name].items() if feasible(s, r)],
        )
        if run is None or not feasible(solver, run) or run.seconds > OVERRUN * seconds:
            return False
        target = known.get(name, min(values))
        return run.value <= target + GAP * max(abs(target), 1)

    def solved(name: str, solver: str) -> bool:
        return reached(name, solver) and runs[name][solver].status == SOLVED

    rows = []
    for solver in SOLVERS:
        own = {name: each[solver] for name, each in runs.items() if solver in each}
        claims = {name: run for name, run in own.items() if run.status == SOLVED}
        both = [runs[name] for name in own if all(solved(name, other) for other in SOLVERS)]
        ratios = [each["bonmin"].seconds / each[solver].seconds for each in both]
        allowed = FALSE_SUCCESS * VIOLATION[solver]
        rows.append(
            {
                "Solver": solver,
                "Models": len(own),
                "At the target": sum(reached(name, solver) for name in own),
                "Success there": sum(solved(name, solver) for name in own),
                "Success above it": sum(not reached(name, solver) for name in claims),
                "Success, but infeasible": sum(not r.violation <= allowed for r in claims.values()),
                "Solved by both": len(both),
                "Speed on those": statistics.geometric_mean(ratios) if ratios else math.nan,
            }
        )
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the .gms files")
    parser.add_argument("names", nargs="*", help="the models to run; by default all")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seconds", type=float, default=10, help="of CPU time for each solve")
    parser.add_argument("--timeout", type=float, default=600, help="wall seconds, with compiling")
    parser.add_argument("--results", type=Path, default=Path("results/integers.jsonl"))
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    paths = [options.folder / f"{name}.gms" for name in options.names]
    paths = paths or sorted(options.folder.glob("*.gms"))
    if not paths or not all(path.exists() for path in paths):
        parser.error(f"{options.folder} has no such .gms files")
    if options.here:
        print("\n" + json.dumps(perform(options.solvers[0], paths[0], options.seconds)))
        return

    runs: Runs = {path.stem: {} for path in paths}
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    for name, solver, seconds, run in map(json.loads, options.results.read_text().splitlines()):
        if name in runs and seconds == options.seconds:
            runs[name][solver] = Run(*run)
    for path in paths:
        for solver in [solver for solver in options.solvers if solver not in runs[path.stem]]:
            run = runs[path.stem][solver] = apart(solver, path, options.seconds, options.timeout)
            print(path.stem, solver, run, flush=True)
            with options.results.open("a") as file:
                print(json.dumps([path.stem, solver, options.seconds, run]), file=file)

    best = options.folder / "best.json"
    print(describe_machine())
    known = json.loads(best.read_text()) if best.exists() else {}
    print_table("Mixed-integer models", summary(runs, known, options.seconds))


if __name__ == "__main__":
    main()
