"""One solver on one model, judged by the model's own expressions in NumPy."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxnlp
from benchmarks.harness.timing import pin
from benchmarks.integers.functions import as_problem, term_by_term
from benchmarks.integers.gams import Model, read

# From a limit in wall seconds, to the status and the point.
Solve = Callable[[float], tuple[str, np.ndarray]]

SOLVED = "CONVERGED"
CROWDED = 0.8  # a run that got less than this share of a core is given more wall time
MOST_ATTEMPTS = 3


class Run(NamedTuple):
    """The seconds are of CPU time, without building or compiling."""

    status: str
    seconds: float = math.inf
    value: float = math.nan
    violation: float = math.inf


def judge(model: Model, x: np.ndarray) -> tuple[float, float]:
    """The objective, and the largest violation of a row, a bound or an integer."""
    with np.errstate(all="ignore"):
        value, eq, ineq = term_by_term(model, np, list(x))
    fractions = np.abs(x - np.round(x))[model.integer]
    misses = np.r_[np.abs(eq), -np.array(ineq), model.lower - x, x - model.upper, fractions, 0]
    return float(value), float(np.max(misses)) if np.isfinite(value) else math.inf


def _ours(model: Model, seconds: float) -> Solve:
    jax.config.update("jax_enable_x64", True)
    problem = as_problem(model)

    def solve(limit: float) -> tuple[str, np.ndarray]:
        found = jaxnlp.solve(problem, model.start, time_limit=limit)
        return jaxnlp.Status(int(found.status)).name, np.asarray(found.x)

    solve(0.1)
    return solve


def _bonmin(model: Model, seconds: float) -> Solve:
    """With its default algorithm, branch and bound over IPOPT. Its own limit is in CPU time."""
    import casadi

    x = casadi.SX.sym("x", len(model.names))
    value, eq, ineq = term_by_term(model, casadi, casadi.vertsplit(x))
    logs = dict.fromkeys(["bb_log_level", "nlp_log_level", "fp_log_level", "print_level"], 0)
    options = {
        "discrete": model.integer.tolist(),
        "bonmin": {"time_limit": seconds, "sb": "yes", **logs},
        "print_time": False,
        "show_eval_warnings": False,
    }
    stated = {"x": x, "f": value, "g": casadi.SX(casadi.vertcat(*eq, *ineq))}
    solver = casadi.nlpsol("bonmin", "bonmin", stated, options)
    tops = [0] * len(eq) + [math.inf] * len(ineq)

    def solve(limit: float) -> tuple[str, np.ndarray]:
        found = solver(x0=model.start, lbx=model.lower, ubx=model.upper, lbg=0, ubg=tops)
        stats = solver.stats()
        return SOLVED if stats["success"] else stats["return_status"], found["x"].full().ravel()

    return solve


SOLVERS = {"jaxnlp": _ours, "bonmin": _bonmin}


def perform(solver: str, path: Path, seconds: float) -> Run:
    """Give a solver so many seconds of one core. On a busy machine that takes longer."""
    pin()
    model = read(path.read_text())
    solve, limit = SOLVERS[solver](model, seconds), seconds
    for _ in range(MOST_ATTEMPTS):
        began = time.process_time()
        status, x = solve(limit)
        used = time.process_time() - began
        if status != "TIME_LIMIT" or used >= CROWDED * seconds:
            break
        limit *= seconds / used
    return Run(status, used, *judge(model, x))
