"""The host's loop beside the fused one, on CUTEst: `python -m benchmarks.loops`.

Each problem is solved by a plain call and under `jax.jit`. The two agree if they end with the same
status and, after a success, the same value to 1e-6. Results are saved as they come, and a second
run goes on from there.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import jax

import jaxnlp
from benchmarks.cutest.loading import load, names
from benchmarks.harness.quick_compile import compile_quickly
from benchmarks.harness.timing import RESULTS, print_table

TOLERANCE = 1e-6


def compare(name: str) -> dict[str, Any]:
    """How the two loops end on one problem."""
    case = load(name)
    solve = lambda x0: jaxnlp.solve(case.problem, x0)
    host, fused = jax.device_get((solve(case.x0), jax.jit(solve)(case.x0)))
    row: dict[str, Any] = {"Problem": name}
    for side, found in (("Host", host), ("Fused", fused)):
        row[side] = f"{jaxnlp.Status(int(found.status)).name} in {found.stats.iterations}"
    row["Gap"] = float(abs(host.value - fused.value) / max(1, abs(fused.value)))
    same = host.status == fused.status and (not host.success or row["Gap"] <= TOLERANCE)
    return row | {"Agree": bool(same)}


def main() -> None:
    """Run what is not yet saved, and list the problems on which the loops disagree."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.loops", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", metavar="NAME", default=names())
    add("--every", type=int, default=1, metavar="K", help="only every Kth problem")
    add("--quick-compile", action="store_true", help="compile without optimising")
    add("--fresh", action="store_true", help="discard the saved results")
    add("--output", type=Path, default=RESULTS / "loops.jsonl")
    options = parser.parse_args()
    if options.quick_compile:
        compile_quickly()
    jax.config.update("jax_enable_x64", True)
    path, wanted = options.output, options.problems[:: options.every]
    path.parent.mkdir(parents=True, exist_ok=True)
    saved = [] if options.fresh or not path.exists() else path.read_text().splitlines()
    rows = {row["Problem"]: row for row in map(json.loads, saved)}
    for name in wanted:
        if name not in rows:
            rows[name] = compare(name)
            print(*rows[name].values(), file=sys.stderr, flush=True)
            path.write_text("".join(json.dumps(row) + "\n" for row in rows.values()))
            jax.clear_caches()
    differing = [rows[name] for name in wanted if not rows[name]["Agree"]]
    if differing:
        print_table("Where the loops disagree", differing)
    print(f"The loops agree on {len(wanted) - len(differing)} of {len(wanted)} problems.")


if __name__ == "__main__":
    main()
