"""The default call on models with kinks, on the nonsmooth test problems, and on two batches.

A model is right if it is `CONVERGED`, feasible, and within 1e-6 of IPOPT's value on a smooth form
(1e-3 in float32). Times are CPU seconds of a repeated call, ours under `jit`.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxnlp
from benchmarks.harness.timing import pin
from benchmarks.kinks.batches import BATCHES
from benchmarks.kinks.model import Model
from benchmarks.kinks.models import MODELS
from jaxnlp import problems
from jaxnlp.benchmark.tables import print_table

TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
LEAST_VALUE = 1e-2  # a smaller optimum is compared absolutely
STEP = 1e-5  # of `a`, as a share, for differences of IPOPT's solutions
NONSMOOTH = "nonsmooth"


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    seconds = []
    for _ in range(3):
        began = time.process_time()
        result = jax.block_until_ready(run())
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def judged(found: jaxnlp.Solution, excess: float, best: float, dtype: str) -> dict[str, Any]:
    gap, limit = excess / max(abs(best), LEAST_VALUE), TOLERANCES[dtype]
    right = gap <= limit and found.residuals.feasibility <= limit
    return {
        "status": jaxnlp.Status(int(found.status)).name,
        "verdict": ("right" if right else "WRONG") if found.success else "failed",
        "iterations": int(found.stats.iterations),
        "excess": f"{gap:+.0e}",
    }


def compare(build: Callable[[], Model], dtype: str, timing: bool, slopes: bool) -> dict[str, Any]:
    model = build()
    peer, a = model.peer(1e-8), np.dtype(dtype).type(model.a)
    theirs, their_seconds = timed(lambda: peer(model.a))
    solve = lambda a: jaxnlp.solve(model.problem, model.x0.astype(dtype), a)
    compiled = jax.jit(solve)
    found, seconds = timed(lambda: compiled(a)) if timing else (solve(a), None)
    with jax.enable_x64():
        objective = build().problem.objective  # JAX has kept the first one's data in its dtype.
        points = theirs if model.optimum is None else model.optimum, np.asarray(found.x, float)
        best, value = (float(objective(x, np.float64(model.a))) for x in points)
    row = judged(found, best - value if model.problem.maximize else value - best, best, dtype)
    if slopes and model.has_slope:
        tight = model.peer(1e-12)
        slope = (tight(model.a * (1 + STEP)) - tight(model.a * (1 - STEP))) / (2 * STEP * model.a)
        error = np.abs(jax.jacfwd(lambda a: solve(a).x)(a) - slope).max() / np.abs(slope).max()
        row["dx/da off by"] = f"{error:.0e}"
    if seconds is not None:
        row |= {"ms": 1e3 * seconds, "IPOPT ms": 1e3 * their_seconds}
    return row


def report(title: str, rows: list[dict[str, Any]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    print_table(title, [{name: row.get(name, "") for name in names} for row in rows])


def main() -> None:
    known = [*MODELS, NONSMOOTH, *BATCHES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--dtype", choices=list(TOLERANCES), default="float64")
    parser.add_argument("--no-timing", action="store_true", help="compiles far less")
    parser.add_argument("--no-slopes", action="store_true", help="do not judge dx/da")
    options = parser.parse_args()
    names, dtype = options.names or known, options.dtype
    if unknown := set(names) - set(known):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    pin()
    jax.config.update("jax_enable_x64", dtype == "float64")

    rows = []
    for name in filter(MODELS.__contains__, names):
        row = compare(MODELS[name], dtype, not options.no_timing, not options.no_slopes)
        rows.append({"model": name} | row)
        print(name, *row.values(), file=sys.stderr, flush=True)
        jax.clear_caches()
    report("Models", rows)
    ratios = [r["IPOPT ms"] / r["ms"] for r in rows if "ms" in r and r["verdict"] == "right"]
    if ratios:
        print(f"{np.exp(np.mean(np.log(ratios))):.1f} times IPOPT's speed, in the geometric mean")

    rows = []
    for name in problems.names() if NONSMOOTH in names else []:
        if name.startswith(f"{NONSMOOTH}_"):
            entry = problems.get(name)
            found = jaxnlp.solve(entry.problem, np.asarray(entry.x0, dtype))
            excess = float(found.value) - entry.optimum
            rows.append({"problem": name} | judged(found, excess, entry.optimum, dtype))
    report("The nonsmooth test problems", rows)
    report("Batches", [{"batch": name} | BATCHES[name](dtype) for name in names if name in BATCHES])


if __name__ == "__main__":
    main()
