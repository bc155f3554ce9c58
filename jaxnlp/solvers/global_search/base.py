"""What the global strategies of Cheung (1999), Section 3, share: a batch of local solves."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core import kkt, loop
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.loop import Outcome
from jaxnlp.core.solution import Multipliers, Residuals, Stats
from jaxnlp.core.solver import TRACED, Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part, max_norm
from jaxnlp.solvers.common.counting import add_counts
from jaxnlp.solvers.common.delegating import Delegating
from jaxnlp.solvers.common.integers import released, within
from jaxnlp.solvers.common.options import check_range
from jaxnlp.solvers.interior_point import InteriorPoint

BATCH_FOOTPRINT = 2**23  # matrix entries over all the local solves that run at once

Tree = TypeVar("Tree")


class Standing(NamedTuple):
    """How a local solve ranks: by `miss`, which is zero if it is feasible, then by `score`."""

    miss: Array
    score: Array

    def order(self) -> Array:
        """The indices of a batch, best first; of equals the earlier wins."""
        return jnp.lexsort((self.score, self.miss))

    def beats(self, other: "Standing") -> Array:
        return (self.miss < other.miss) | ((self.miss == other.miss) & (self.score < other.score))


class Record(NamedTuple):
    """The best local solve so far, and what the search has cost."""

    leader: Outcome
    standing: Standing
    rounds: Array
    evaluations: Array
    finished: Array

    def including(self, outcomes: Outcome, standings: Standing) -> "Record":
        """The record after one more batch."""
        outcome, standing = take((outcomes, standings), standings.order()[0])
        leads = (self.rounds == 0) | standing.beats(self.standing)
        leader, standing = select(leads, (outcome, standing), (self.leader, self.standing))
        evaluations = add_counts(self.evaluations, outcomes.stats.evaluations)
        return Record(leader, standing, self.rounds + 1, evaluations, self.finished)


@dataclass(frozen=True, kw_only=True)
class GlobalSearch(Delegating):
    """The options and the verdict of a search whose state has a `record`."""

    key: Array | None = field(default=None, metadata=TRACED)
    local: Solver = field(default_factory=InteriorPoint, metadata=TRACED)
    radius: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "radius", 0)
        if self.key is not None and not _is_key(self.key):
            raise TypeError(
                f"`key` must be one random key such as jax.random.key(0), not {self.key!r}. "
                "To try several, use jax.vmap."
            )

    def traits(self) -> Traits:
        return self.local.traits()._replace(passes_per_iteration=1, lazy_start=False)

    def report(self, problem: FlatProblem, state: Any) -> Iterate:
        record: Record = state.record
        leader, miss = record.leader, record.standing.miss
        ended = record.finished | (leader.status == Status.UNBOUNDED)
        solved = ended & (leader.status == Status.CONVERGED)
        return Iterate(
            x=leader.x,
            multipliers=leader.multipliers,
            # A point where the functions are undefined is merely the worst: other starts go on.
            value=jnp.where(miss < jnp.inf, leader.value, jnp.inf),
            violation=miss,
            status=jnp.where(ended, leader.status, RUNNING),
            iterations=record.rounds,
            evaluations=record.evaluations,
            assessment=kkt.Assessment(leader.residuals, miss == 0, solved, kinks=leader.kinks),
        )

    def _round_key(self, record: Record) -> Array:
        key = jax.random.key(0) if self.key is None else self.key
        return jax.random.fold_in(key, record.rounds)

    def _solve_all(self, problem: FlatProblem, starts: Array, warm: Multipliers | None) -> Outcome:
        """A local solve from each start, with the integers fixed by equal bounds."""

        def solve(x: Array) -> Outcome:
            held = problem.integer
            if held is None:
                return loop.solve_flat(self.local, problem, x, warm)
            if held.all():
                return evaluated(problem, x)
            lower, upper = jnp.where(held, x, problem.lower), jnp.where(held, x, problem.upper)
            outcome = loop.solve_flat(self.local, within(problem, lower, upper), x, warm)
            return released(problem, outcome)

        count = len(starts)
        footprint = problem.algebra.footprint(problem.size, problem.num_eq + problem.num_ineq)
        most = max(1, min(count, BATCH_FOOTPRINT // footprint))
        # Equal parts, since a remainder would compile the local solver twice.
        together = next(size for size in range(most, 0, -1) if count % size == 0)
        if together == count:
            return jax.vmap(solve)(starts)
        parts = lax.map(jax.vmap(solve), starts.reshape(-1, together, problem.size))
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), parts)


def first_record(problem: FlatProblem, x0: Array) -> Record:
    """The record before any local solve. A start that is itself NaN gives no range to search."""
    start = evaluated(problem, x0)
    lost = ~jnp.all(jnp.isfinite(x0))
    standing = standing_of(problem, start)
    unmeasured = jnp.full((), jnp.inf, problem.dtype)
    start = start._replace(
        status=jnp.full_like(start.status, Status.NOT_FINITE),
        residuals=start.residuals._replace(stationarity=unmeasured),
    )
    return Record(start, standing, jnp.int32(0), jnp.int32(1), lost)


def evaluated(problem: FlatProblem, x: Array) -> Outcome:
    """The outcome when no variable is free: x is the answer if it is feasible."""
    values = problem.evaluate(x)
    violation, zero = max_norm(values.violations), jnp.zeros((), problem.dtype)
    status = jnp.where(violation <= problem.tol, Status.CONVERGED, Status.INFEASIBLE)
    status = jnp.where(jnp.isfinite(values.objective + violation), status, Status.NOT_FINITE)
    return Outcome(
        x,
        values.objective,
        status.astype(jnp.int32),
        problem.zero_multipliers(),
        Residuals(zero, violation, zero),
        Stats(jnp.int32(0), jnp.int32(1)),
        kinks=problem.zero_kinks(),
    )


def standing_of(problem: FlatProblem, outcomes: Outcome, starts: Array | None = None) -> Standing:
    """Rank local solves. One that did not converge leads only if it is clearly the lowest."""
    value, status, violation = outcomes.value, outcomes.status, outcomes.residuals.feasibility
    converged, unbounded = status == Status.CONVERGED, status == Status.UNBOUNDED
    feasible = converged | ((violation <= problem.tol) & (status != Status.INFEASIBLE))
    defined = jnp.isfinite(value + violation)
    miss = jnp.where(defined, jnp.where(feasible, 0, violation), jnp.inf)
    score = jnp.where(converged, value, value + _margin(problem, value, starts))
    score = jnp.where(defined, score, jnp.inf)
    return Standing(jnp.where(unbounded, 0, miss), jnp.where(unbounded, -jnp.inf, score))


def _margin(problem: FlatProblem, values: Array, starts: Array | None) -> Array:
    """By how much two local solves may differ in value and still be at the same optimum.

    Near a value of zero the scale is 1, unless no solve changed the objective by as much.
    """
    change = (
        0 if starts is None else max_norm(finite_part(lax.map(problem.objective, starts) - values))
    )
    least = jnp.where(change > 0, jnp.minimum(change, 1), 1)
    return problem.tol**0.5 * jnp.maximum(jnp.abs(values), least)


def take(batch: Tree, index: Array) -> Tree:
    """Members of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _is_key(key: Any) -> bool:
    if not hasattr(key, "dtype"):
        return False
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key.ndim == 0
    return key.dtype == np.uint32 and key.ndim == 1
