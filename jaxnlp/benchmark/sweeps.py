"""Throughput against the size of a batch, its dtype and its lanes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp
from jaxnlp._jax.backends import backend
from jaxnlp.benchmark.tables import Row, show_progress
from jaxnlp.benchmark.timing import measure, precision
from jaxnlp.benchmark.workloads import Workload, arm, valley

SOLVED, EVALUATED = "Solved a second", "Points a second"
LEAST_SUCCESS = 0.9  # A few of the arm's members are out of reach, or end at a local infeasibility.
KKT_TOLERANCES = {"float32": 1e-2, "float64": 1e-5}
LANE_FACTOR = 4  # between the numbers of lanes that are tried


@dataclass(frozen=True)
class Subject:
    """A solver, its workload at each size, and the column by which it is judged."""

    solver: jaxnlp.Solver
    workload: Callable[[int], Workload]
    metric: str


SUBJECTS = {
    "InteriorPoint": Subject(jaxnlp.InteriorPoint(), arm, SOLVED),
    "AcceleratedMultiplier": Subject(jaxnlp.AcceleratedMultiplier(), arm, SOLVED),
    # The neighbourhood is what is timed, so every member visits the same small number of them.
    "GridSearch": Subject(jaxnlp.GridSearch(max_iterations=20), valley, EVALUATED),
}


@dataclass(frozen=True)
class Setting:
    """One batch. `lanes=None` is solve_batch's default."""

    members: int
    dtype: str
    solver: str = "InteriorPoint"
    size: int = 7
    lanes: int | None = None

    def columns(self) -> Row:
        lanes = self.lanes or "default"
        named = {"Solver": self.solver, "Variables": self.size, "Dtype": self.dtype}
        return named | {"Members": self.members, "Lanes": lanes}


@cache
def timed(setting: Setting, repeats: int) -> Row:
    """The figures of `solve_batch` under `jit`, which is compiled once for each setting."""
    show_progress(", ".join(f"{name.lower()} {value}" for name, value in setting.columns().items()))
    try:
        with precision(setting.dtype):
            return setting.columns() | _figures(setting, repeats)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return setting.columns() | {"Note": "out of memory"}
    finally:
        jax.clear_caches()


def sweep(settings: Iterable[Setting], repeats: int, patience: float) -> Iterator[Row]:
    """Ever larger settings, until one runs for longer than `patience` seconds or does not fit."""
    for setting in settings:
        yield (row := timed(setting, repeats))
        if row.get("Run s", np.inf) > patience:
            return


def lane_search(base: Setting, repeats: int) -> list[Row]:
    """The default, and more or fewer lanes for as long as that is quicker. The best comes first."""
    rate = lambda row: row.get(SUBJECTS[base.solver].metric, 0)
    rows = [timed(base, repeats)]
    for factor in (LANE_FACTOR, 1 / LANE_FACTOR):
        lanes, before = min(backend().lanes, base.members), rows[0]
        while 1 <= (lanes := int(lanes * factor)) <= base.members:
            rows.append(timed(replace(base, lanes=lanes), repeats))
            if rate(rows[-1]) <= rate(before):
                break
            before = rows[-1]
        if before is not rows[0]:
            break
    return sorted(rows, key=rate, reverse=True)


def _figures(setting: Setting, repeats: int) -> Row:
    subject = SUBJECTS[setting.solver]
    workload, solver = subject.workload(setting.size), subject.solver
    solve = partial(jaxnlp.solve_batch, workload.problem, solver=solver, lanes=setting.lanes)
    starts, params = workload.sample(setting.members, setting.dtype)
    timing = measure(solve, starts, params, repeats=repeats)
    found: jaxnlp.Solution = timing.result
    success, evaluations = np.asarray(found.success), np.asarray(found.stats.evaluations)
    costs = {
        "Run s": timing.seconds,
        "First call s": timing.compile_seconds + timing.seconds,
        "Peak MB": timing.memory_bytes and timing.memory_bytes / 1e6,
    }
    if subject.metric == EVALUATED:
        return {EVALUATED: float(evaluations.sum(dtype=float) / timing.seconds)} | costs
    errors = np.asarray(_kkt_errors(workload.problem, found.x, found.multipliers, params))
    right = np.all(errors[success] <= KKT_TOLERANCES[setting.dtype])
    rates = {
        SOLVED: float(success.sum() / timing.seconds),
        "Success %": 100 * float(success.mean()),
    }
    return rates | costs | {"Right": bool(right and success.mean() >= LEAST_SUCCESS)}


def _kkt_errors(problem: Any, *members: Any) -> jax.Array:
    """Each member's violation or stationarity, whichever is worse, without the solver's help."""

    def error(x: jax.Array, y: Any, p: jax.Array) -> jax.Array:
        rows = lambda x: jnp.sum(y.eq * problem.eq(x, p)) + jnp.sum(y.ineq * problem.ineq(x, p))
        pull = jax.grad(rows)(x) + y.lower - y.upper
        slope = (jax.grad(problem.objective)(x, p) - pull) / jnp.maximum(jnp.max(jnp.abs(pull)), 1)
        misses = jnp.abs(slope), jnp.abs(problem.eq(x, p)), -problem.ineq(x, p)
        return jnp.max(jnp.concatenate(misses))

    return jax.jit(jax.vmap(error))(*members)
