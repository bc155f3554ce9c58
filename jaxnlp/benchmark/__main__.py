"""Check this device's answers and derivatives, and time its batches.

The exit status is 1 if an answer is wrong.
"""

import argparse
import json
import math
import sys
from collections.abc import Sequence

from jaxnlp._jax.backends import backend
from jaxnlp.benchmark.checks import CHECKS, check_rows, default_checks
from jaxnlp.benchmark.machine import describe_machine, device_dtypes
from jaxnlp.benchmark.sweeps import SOLVED, Setting, lane_search, sweep
from jaxnlp.benchmark.tables import Row, print_table, show_progress

CHECKED, BATCHES, LANES = "Checks", "Batches", "Lanes"
NOTES = {
    CHECKED: "Errors are against closed forms. A first call compiles the solve and its gradient.",
    BATCHES: "A seven-link arm, by solve_batch under jit. Peak MB is the compiler's count.",
    LANES: "The same, quickest first.",
}
PATIENCE = 10.0  # seconds: no larger batch is tried after one that takes longer


def main(arguments: Sequence[str] | None = None) -> int:
    """Run what the command line asks for, print it, and return the exit status."""
    options, tables = _parser().parse_args(arguments), {}

    def report(title: str, rows: list[Row]) -> None:
        tables[title] = rows
        show_progress("")
        if rows and not options.json:
            print_table(title, rows)
            print(f"\n{NOTES[title]}")

    if not options.json:
        print(describe_machine())
    first, sizes = options.dtypes[0], sorted(options.members)
    report(CHECKED, check_rows(options.checks, first))
    settings = ([Setting(size, dtype) for size in sizes] for dtype in options.dtypes)
    report(BATCHES, [row for some in settings for row in sweep(some, options.repeats, PATIENCE)])
    ran = [row["Members"] for row in tables[BATCHES] if SOLVED in row and row["Dtype"] == first]
    report(LANES, lane_search(Setting(max(ran), first), options.repeats) if ran else [])

    best = tables[LANES][0]["Lanes"] if ran else None
    right = all(row.get("Right", True) for rows in tables.values() for row in rows)
    if options.json:
        plain = {title: list(map(_finite, rows)) for title, rows in tables.items()}
        summary = {"machine": describe_machine(), "right": right, "best lanes": best}
        print(json.dumps(summary | plain, indent=1))
    else:
        print(f"\nBest lanes: {best}" if ran else "")
        print("Every answer is right." if right else "WRONG: see the rows where Right is False.")
    return 0 if right else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jaxnlp.benchmark", description=__doc__)
    add, dtypes = parser.add_argument, sorted(device_dtypes())
    sizes = [2**8, 2**14] if backend().is_cpu else [2**8, 2**14, 2**18]
    add("--json", action="store_true", help="print the figures as JSON, in place of tables")
    add("--checks", nargs="*", choices=CHECKS, default=default_checks(), help="none, if left empty")
    add("--members", nargs="*", type=_count, default=sizes, help="batch sizes; none, if left empty")
    add("--dtypes", nargs="+", choices=dtypes, default=dtypes, help="the checks take the first")
    add("--repeats", type=_count, default=3, help="the best of so many runs counts")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _finite(row: Row) -> Row:
    """JSON has no NaN."""
    lost = lambda value: isinstance(value, float) and not math.isfinite(value)
    return {name: None if lost(value) else value for name, value in row.items()}


if __name__ == "__main__":
    sys.exit(main())
