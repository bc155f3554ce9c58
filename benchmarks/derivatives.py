"""Our Jacobians on the Hock-Schittkowski problems, beside finite differences of tight solves.

Parameters tilt the objective along each variable and shift each row. The derivative of x in one
parameter exists if the difference quotients from both sides agree at two step sizes. It is then
right, NaN or wrong, in whichever of forward and reverse mode does worse. The tight solves use
no code of jaxnlp: Newton steps in NumPy, after SLSQP where the active set changes.
"""

import argparse
import dataclasses
import functools
import gc
import json
import os
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxnlp
from benchmarks.cutest import loading, padded
from benchmarks.cutest.derivatives import Derivatives
from benchmarks.cutest.judge import Point, assess
from benchmarks.cutest.solvers import configure
from benchmarks.harness.quick_compile import compile_quickly
from benchmarks.harness.timing import RESULTS, print_table

Found = tuple[Any, Any, Any]

STEPS = 10.0 ** -np.arange(3, 17)  # tried in turn, until two in a row agree
SMALL_STEP, SMALL_MOVE = 2e-6, 1e-5  # or the step is this small, and so is x's relative move
ACTIVE = (1e-10, 1e-5)  # relative gaps that count as closed: at a tight solve, and at an answer
AGREEMENT = 1e-2  # of one-sided quotients, whose error is of first order in the step
TOLERANCES = {"float64": 1e-3, "float32": 2e-2}  # relative to the largest entry
NEGLIGIBLE = 1e-4  # times x: a smaller derivative is compared absolutely
EXISTING = ("right", "NaN", "wrong")
MISSING = ("none: NaN", "none: one-sided", "none: other")
UNJUDGED = "unjudged"
SECONDS = 3.0  # of CPU time for one problem's tight solves, after which SLSQP is not called


def shifted(case: loading.Case) -> tuple[jaxnlp.Problem, int]:
    """The problem with parameters p: the tilts, and then the shifts. Also their number."""
    sizes = [jax.eval_shape(kind, case.x0).size if kind else 0 for kind in (case.eq, case.ineq)]
    size, middle = case.x0.size, case.x0.size + sizes[0]
    eq, ineq = case.eq, case.ineq
    problem = dataclasses.replace(
        case.problem,
        objective=lambda x, p: case.objective(x) + p[:size] @ x,
        eq=eq and (lambda x, p: eq(x) + p[size:middle]),
        ineq=ineq and (lambda x, p: ineq(x) + p[middle:]),
    )
    return problem, size + sum(sizes)


def both_modes(solve: Callable[[jax.Array], jaxnlp.Solution], p: jax.Array) -> Found:
    """The answer, its success, and dx/dp in forward and in reverse mode."""

    def answer(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = solve(p)
        return solution.x, solution.success

    x, linear, success = jax.linearize(answer, p, has_aux=True)
    forward = jax.vmap(linear, out_axes=1)(jnp.eye(p.size, dtype=p.dtype))
    (reverse,) = jax.vmap(jax.linear_transpose(linear, p))(jnp.eye(x.size, dtype=x.dtype))
    return x, success, jnp.stack([forward, reverse])


def as_stated(name: str, dtype: str, solver: jaxnlp.Solver) -> tuple[Derivatives, Found]:
    """The problem's functions for the reference, and our result from its own compilation."""
    case = loading.load(name, np.dtype(dtype))
    problem, count = shifted(case)
    solve = lambda p: jaxnlp.solve(problem, case.x0, p, solver=solver)
    found = jax.device_get(jax.jit(lambda p: both_modes(solve, p))(np.zeros(count, dtype)))
    jax.clear_caches()
    return Derivatives(loading.load(name)), found


@functools.partial(jax.jit, static_argnums=0)
def _shared(solver: jaxnlp.Solver, x0: jax.Array, args: dict[str, Any]) -> Found:
    solve = lambda p: jaxnlp.solve(padded.PROBLEM, x0, args | {"p": p}, solver=solver)
    return both_modes(solve, jnp.zeros(padded.WIDTH + padded.HEIGHT - 1, x0.dtype))


def as_padded(name: str, dtype: str, solver: jaxnlp.Solver) -> tuple[Derivatives, Found]:
    """The same, from the compilation that all the problems share."""
    case = padded.load(index := padded.NAMES.index(name))
    case.derivative(case.x0, 2)  # compiles, outside the callback
    args = {"index": index, "lower": case.lower.astype(dtype), "upper": case.upper.astype(dtype)}
    x, success, jacobians = jax.device_get(_shared(solver, case.x0.astype(dtype), args))
    return case.functions, (x[: case.size], success, jacobians[:, : case.size, case.parameters])


class Reference:
    """Tight solves of the shifted problem. Each gives NaN unless the judge finds a KKT point."""

    def __init__(self, functions: Derivatives, seconds: float = SECONDS) -> None:
        self.functions, self.bounds = functions, functions.case.bounds
        point = functions.at(functions.case.x0)
        functions.hessian(point.x, np.ones(1 + point.eq.size + point.ineq.size))  # compiles
        self.deadline = time.process_time() + seconds

    def solve(self, start: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The minimum beside the start. Raises TimeoutError if that needs SLSQP too late."""
        for active in ACTIVE:
            if np.isfinite(x := self._newton(start, p, self.functions.at(start), active)).all():
                return x
        if time.process_time() > self.deadline:
            raise TimeoutError
        x = self._slsqp(start, p)
        return self._newton(x, p, self._at(x, p), ACTIVE[0])

    def _at(self, x: np.ndarray, p: np.ndarray) -> Point:
        point = self.functions.at(x)
        middle = x.size + point.eq.size
        tilt, eq, ineq = p[: x.size], p[x.size : middle], p[middle:]
        moved = {"eq": point.eq + eq, "ineq": point.ineq + ineq, "gradient": point.gradient + tilt}
        return dataclasses.replace(point, value=point.value + tilt @ x, **moved)

    def _slsqp(self, start: np.ndarray, p: np.ndarray) -> np.ndarray:
        part = lambda name: lambda x: np.copy(getattr(self._at(x, p), name))
        rows = [
            {"type": kind, "fun": part(kind), "jac": part(f"{kind}_jacobian")}
            for kind in ("eq", "ineq")
            if part(kind)(start).size
        ]
        return scipy.optimize.minimize(
            part("value"),
            start,
            jac=part("gradient"),
            method="SLSQP",
            bounds=scipy.optimize.Bounds(*self.bounds),
            constraints=rows,
            options={"ftol": 1e-16, "maxiter": 25},
        ).x

    def _newton(self, x: np.ndarray, p: np.ndarray, guide: Point, active: float) -> np.ndarray:
        """Newton's method on the constraints that are active at `guide`."""
        (lower, upper), lengths = self.bounds, np.maximum(np.abs(x), 1)
        near = guide.ineq <= active * np.abs(guide.ineq_jacobian) @ lengths
        held = np.append(np.ones(guide.eq.size, bool), near)
        free = np.minimum(x - lower, upper - x) > active * lengths
        x = np.where(free, x, np.where(x - lower < upper - x, lower, upper))
        for _ in range(30):
            point, y = self._at(x, p), np.zeros(held.size)
            normals = np.vstack([point.eq_jacobian, point.ineq_jacobian])[held][:, free]
            if not (np.isfinite(normals).all() and np.isfinite(point.gradient).all()):
                break
            y[held] = np.linalg.lstsq(normals.T, point.gradient[free])[0]
            hessian = np.zeros((x.size, x.size))
            hessian[self.functions.hessian_pattern] = self.functions.hessian(x, np.append(1, -y))
            hessian = (hessian + np.tril(hessian, -1).T)[free][:, free]
            matrix = np.block([[hessian, normals.T], [normals, np.zeros((held.sum(),) * 2)]])
            slope = point.gradient[free] - y[held] @ normals
            residual = np.append(slope, np.append(point.eq, point.ineq)[held])
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                break
            units = np.append(lengths[free], np.ones(held.sum()))
            matrix, residual = units[:, None] * matrix * units, units * residual
            step = (units * np.linalg.lstsq(matrix, -residual, rcond=1e-18)[0])[: free.sum()]
            x[free] = np.clip(x[free] + step, lower[free], upper[free])
            if np.all(np.abs(step) <= 1e-12 * lengths[free]):
                quality = assess(self._at(x, p), lower, upper)
                exact = max(quality.stationarity, quality.violation / lengths.max()) <= 1e-9
                # A variable just off its bound passes that test, but was wrongly left free.
                exact &= np.all(np.abs(slope) <= 1e-6 * max(np.abs(point.gradient).max(), 1))
                tangents = scipy.linalg.null_space(normals) if normals.size else np.eye(free.sum())
                bends = np.linalg.eigvalsh(tangents.T @ hessian @ tangents)
                minimum = np.all(bends >= -1e-6 * np.abs(hessian).max(initial=0))
                return x if exact and minimum else np.nan * x
        return np.nan * x


def differ(a: np.ndarray, b: np.ndarray, floor: float) -> float:
    """The largest difference, relative to the largest entry of b; NaN if any is."""
    return float(np.abs(a - b).max() / max(np.abs(b).max(), floor))


def quotients(
    reference: Reference, x: np.ndarray, direction: np.ndarray, floor: float
) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The derivative along a direction, or None if there is none; and the one-sided quotients."""
    sides: list[np.ndarray] = []
    far = False
    for step in STEPS:
        sides += [(reference.solve(x, h * direction) - x) / h for h in (step, -step)]
        central = (sides[-1] + sides[-2]) / 2
        if len(sides) > 2 and all(differ(side, central, floor) <= AGREEMENT for side in sides[-4:]):
            return central, sides
        if not np.isnan(sides[-2:]).all():
            far = np.any(step * np.abs(sides[-2:]) > SMALL_MOVE * np.maximum(np.abs(x), 1))
        if step <= SMALL_STEP and not far:
            break
    # Between two steps to one side, which leaves out the error of x itself.
    return None, sides + [(10 * a - b) / 9 for a, b in zip(sides, sides[2:], strict=False)]


def judge(
    reference: Reference, found: np.ndarray, jacobians: np.ndarray, tolerance: float
) -> list[str]:
    """A verdict for each parameter, on the Jacobians of every mode at the answer `found`."""
    directions = np.eye(jacobians.shape[2])
    # With no regular minimum to start from, a derivative may still show in the quotients.
    x = reference.solve(found, 0 * directions[0])
    x = x if differ(x, found, 1) <= tolerance else found
    floor = NEGLIGIBLE * max(1, np.abs(x).max())

    def verdict(direction: np.ndarray, modes: np.ndarray) -> str:
        try:
            truth, sides = quotients(reference, x, direction, floor)
        except TimeoutError:
            return UNJUDGED
        if np.isnan(sides).all():
            return UNJUDGED
        finite = [ours for ours in modes if not np.isnan(ours).any()]
        if truth is None:
            limit = max(AGREEMENT, tolerance)
            matched = all(any(differ(a, side, floor) <= limit for side in sides) for a in finite)
            return MISSING[0] if not finite else MISSING[1] if matched else MISSING[2]
        # What is not NaN must be right, even beside an entry that is.
        if differ(np.where(np.isnan(modes), truth, modes), truth, floor) > tolerance:
            return "wrong"
        return "right" if len(finite) == len(modes) else "NaN"

    return list(map(verdict, directions, jacobians.transpose(2, 0, 1)))


def examine(functions: Derivatives, found: Found, dtype: str) -> dict[str, Any]:
    """One problem's verdicts, with the answer and the Jacobians that they are on."""
    x, success, jacobians = found
    if not success:
        return {"skipped": "not solved", "verdicts": []}
    verdicts = judge(Reference(functions), np.asarray(x, float), jacobians, TOLERANCES[dtype])
    return {"verdicts": verdicts, "x": x.tolist(), "jacobians": jacobians.tolist()}


def main() -> None:
    """Parse the command line, run what the results file lacks, and print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.derivatives", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=padded.NAMES, default=padded.NAMES, metavar="NAME")
    add("--solver", type=configure, default="InteriorPoint", help="as 'SUMT()'")
    add("--dtype", choices=TOLERANCES, default="float64")
    add("--unpadded", action="store_true", help="compile each problem as it is stated: slower")
    add("--results", type=Path, default=RESULTS / "derivatives.jsonl", help="resumed if it exists")
    options = parser.parse_args()
    compile_quickly()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # the callbacks call JAX
    # Callbacks that run at once hold a thread each, and the work that they start needs one more.
    os.environ.setdefault("PJRT_NPROC", "16")
    # Much of the run is tracing, which frequent collections and source locations slow down.
    gc.set_threshold(100_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    run = f"{options.solver!r} in {options.dtype}" + ", unpadded" * options.unpadded
    ours = as_stated if options.unpadded else as_padded
    lines = map(json.loads, options.results.read_text().splitlines())
    saved = {record["name"]: record for record in lines if record["run"] == run}
    for name in options.problems:
        if name not in saved:
            with np.errstate(all="ignore"):
                record = examine(*ours(name, options.dtype, options.solver), options.dtype)
            saved[name] = {"name": name, "run": run} | record
            with options.results.open("a") as file:
                print(json.dumps(saved[name]), file=file)

    records = [saved[name] for name in options.problems]
    rows = [
        {"Problem": record["name"], "Skipped": record.get("skipped"), **Counter(record["verdicts"])}
        for record in records
        if set(record["verdicts"]) != {"right"}
    ]
    print_table("Not right throughout", rows)
    counts = Counter(verdict for record in records for verdict in record["verdicts"])
    share = 100 * counts["right"] / max(1, sum(counts[verdict] for verdict in EXISTING))
    totals = {verdict: counts[verdict] for verdict in (*EXISTING, *MISSING, UNJUDGED)}
    print_table("Derivatives", [{"Problems": len(records), **totals, "% right": share}])


if __name__ == "__main__":
    main()
