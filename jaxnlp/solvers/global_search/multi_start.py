"""Local solves from many starts, and restarts past each optimum (Cheung, 1999, Section 3).

Cheung draws his starts in the feasible region. Here half are the nearest to feasible of 16 draws,
and half are taken as drawn, since the local solvers accept an infeasible start.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import joined
from jaxnlp.solvers.common.options import check_choice, check_integer
from jaxnlp.solvers.global_search.base import (
    GlobalSearch,
    Record,
    first_record,
    standing_of,
)
from jaxnlp.solvers.global_search.sampling import Region, even_fractions

DRAWS = 16  # for each start

# Lengths, with each variable measured in widths of the region.
SHORTEST_ESCAPE = 0.02
SAME_POINT = 1e-3


class Paths(NamedTuple):
    """For each chain of restarts: its next start, its last optimum, and the ways tried from it.

    The rows of `tried` are orthonormal or zero.
    """

    start: Array
    optimum: Array
    tried: Array


class MultiStartState(NamedTuple):
    record: Record
    paths: Paths
    widths: Array
    warm: Multipliers


@dataclass(frozen=True, kw_only=True)
class MultiStart(GlobalSearch):
    """Look for the global optimum by local solves from many starts, run as one batch.

    The result is the best local solve, with its status and multipliers. Success says that the
    point is a local optimum and the best one found; no finite search can prove it global.

    Args:
        tol: the tolerance of the local solves; by default `local`'s own.
        max_iterations: the most batches. The search takes `1 + restarts`.
        key: the random key; the same key gives the same result. By default `jax.random.key(0)`.
        local: the solver to run from each start; `InteriorPoint()` by default.
        radius: starts are drawn between the bounds. Where one is infinite, they are drawn up to
            radius · max(1, |x0|) from `x0`.
        starts: how many starts; `x0` is the first.
        spread: "even" for a Sobol' set, or "random" for independent uniform draws.
        restarts: how often each solve starts again from beyond its optimum, opposite to its path
            of approach. One that comes back tries an orthogonal direction, twice as far.
    """

    starts: int = 64
    spread: Literal["even", "random"] = "even"
    restarts: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer(self, "starts", 1)
        check_integer(self, "restarts", 0)
        check_choice(self, "spread", ("even", "random"))

    def init(
        self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None
    ) -> MultiStartState:
        record = first_record(problem, x0)
        key, shape = self._round_key(record), (DRAWS * self.starts, problem.size)
        if self.spread == "even":
            fractions = even_fractions(key, *shape, problem.dtype)
        else:
            fractions = jax.random.uniform(key, shape, problem.dtype)
        region = Region.around(problem, x0, self.radius)
        starts = _screened(problem, region.at(fractions).at[0].set(x0), self.starts)
        record = record._replace(evaluations=record.evaluations + shape[0] - (self.starts + 1) // 2)
        tried = jnp.zeros((self.starts, min(self.restarts, problem.size), problem.size), x0.dtype)
        paths = Paths(starts, jnp.full_like(starts, jnp.inf), tried)
        # A cold barrier would pull every start to the middle of the feasible region.
        warm = multipliers or problem.zero_multipliers()
        return MultiStartState(record, paths, region.width, warm)

    def step(self, problem: FlatProblem, state: MultiStartState) -> MultiStartState:
        paths = state.paths
        outcomes = self._solve_all(problem, paths.start, state.warm)
        record = state.record.including(outcomes, standing_of(problem, outcomes, paths.start))
        if self.restarts:
            noise = jax.random.normal(self._round_key(record), paths.start.shape, problem.dtype)
            escape = lambda path, x, noise: _escape(problem, state.widths, path, x, noise)
            paths = jax.vmap(escape)(paths, outcomes.x, noise)
        return state._replace(
            record=record._replace(finished=record.rounds > self.restarts), paths=paths
        )


def _screened(problem: FlatProblem, draws: Array, count: int) -> Array:
    """Half the starts as they were drawn, and half from the draws nearest to being feasible."""
    plain, others = jnp.split(draws, [(count + 1) // 2])

    def miss(x: Array) -> Array:
        values = problem.evaluate(x)
        return jnp.where(
            jnp.isfinite(values.objective + values.violation), values.violation, jnp.inf
        )

    nearest = jnp.argsort(lax.map(miss, others, batch_size=count), stable=True)
    return joined(plain, others[nearest[: count // 2]])


def _escape(problem: FlatProblem, widths: Array, path: Paths, x: Array, noise: Array) -> Paths:
    """Strategy 2: the next start of one chain, whose last solve ended at x."""
    scaled = lambda move: jnp.where(widths > 0, move / widths, 0)
    approach = scaled(x - path.start)
    length = jnp.linalg.norm(approach)
    came_back = jnp.linalg.norm(scaled(x - path.optimum)) <= SAME_POINT
    # A new optimum has had no way tried, and once all have been the round begins again.
    tried = jnp.where(came_back & jnp.all(path.tried[-1] == 0), path.tried, 0)
    sideways = jnp.where(widths > 0, noise, 0)
    sideways -= sideways @ tried.T @ tried
    direction = jnp.where(came_back | (length <= SAME_POINT), sideways, approach)
    direction /= jnp.maximum(jnp.linalg.norm(direction), jnp.finfo(x.dtype).tiny)
    distance = jnp.clip(jnp.where(came_back, 2 * length, length), SHORTEST_ESCAPE, 1)
    start = problem.clip(x + distance * direction * widths)
    return Paths(start, x, jnp.roll(tried, 1, axis=0).at[0].set(direction))
