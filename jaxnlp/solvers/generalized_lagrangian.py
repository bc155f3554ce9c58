"""The generalised Lagrangian method of Cheung (1999), Section 2."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core import kkt, loop
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import TRACED, Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.axis_slopes import axis_slopes, with_bound_multipliers
from jaxnlp.solvers.minimizers.grid_search import GridSearch

# t / t₀ at steps 0 to 10: three concave sections. It then grows by a constant amount.
SCHEDULE = (1, 9.125, 14, 17.375, 20, 110, 164, 200, 850, 1250, 1500)
LINEAR_INCREMENT = 80
ADVISED_PENALTY = 50.0  # the paper's t₀ for an objective and constraints of like size

ORDINARY_SLOPE = 10  # a constraint no steeper than this takes the advised penalty
PROBE_STEP = 0.25  # the relative step over which the functions' sizes are measured
BOOST = 10  # what t₀ is multiplied by when the linear section is too slow
PATIENCE = 4  # boosts without progress before the run ends
DOMINANT_PENALTY = 1e4  # times the objective: it no longer holds the search back
SPARE_ACCURACY = 0.01  # of tol: the error in f is the error in g times the multipliers


class Progress(NamedTuple):
    """Where the penalty stands on its schedule, and how the run has gone lately."""

    stage: Array
    boost: Array
    least_error: Array
    idle: Array
    inner_failures: Array


class LagrangianState(NamedTuple):
    """`u` shapes the next Lagrangian; `multipliers` are those that make x stationary."""

    x: Array
    values: Values
    u: Array
    multipliers: Multipliers
    initial_penalties: Array
    objective_scale: Array
    progress: Progress
    reference: kkt.Reference | None
    assessment: kkt.Assessment | None
    stationarity: Array
    evaluations: Array
    status: Array


@dataclass(frozen=True, kw_only=True)
class GeneralizedLagrangian(Solver):
    """Cheung's multiplier method, for constrained problems with kinks or without derivatives.

    Each iteration minimises L(x, u, t) = f(x) - Σ φ(gᵢ(x), uᵢ, tᵢ) within the bounds, then updates
    the multipliers u and the penalties t. With a derivative-free `inner` it never differentiates,
    and has converged when the inner search has, no constraint is missed by more than `tol`, and
    the duality gap Σ |uᵢ gᵢ| is within `tol` of the objective. With any other it uses the shared
    check.

    Args:
        tol: the tolerance; by default 1e-8 in float64 and 1e-4 in float32.
        max_iterations: the most minimisations of L.
        inner: the minimiser of L, any solver that keeps to bounds; `GridSearch()` by default.
        initial_penalty: t₀. By default the paper's 50, lowered where the objective is very flat
            or a constraint very steep at the start.
        weights: a factor on t for each constraint, the equalities first.
        exponent: the power n ≥ 2 of the violation in φ.
        gamma: γ ≥ 1, how quickly φ levels off inside the feasible region.
        initial_step: shorthand for this option of an inner `GridSearch`.
        contraction: shorthand for this option of an inner `GridSearch`.
    """

    max_iterations: int = 100
    inner: Solver = field(default_factory=GridSearch, metadata=TRACED)
    initial_penalty: float | None = None
    weights: Sequence[float] | None = None
    exponent: int = 2
    gamma: float = 4.0
    initial_step: float | None = None
    contraction: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.inner, Solver):
            raise TypeError(f"`inner` must be a solver such as GridSearch(), not {self.inner!r}.")
        if self.initial_penalty is not None and not 0 < self.initial_penalty < math.inf:
            raise ValueError(
                f"`initial_penalty` must be positive or None, not {self.initial_penalty!r}."
            )
        if not isinstance(self.exponent, numbers.Integral) or self.exponent < 2:
            raise ValueError(f"`exponent` must be an integer from 2 up, not {self.exponent!r}.")
        if not 1 <= self.gamma < math.inf:
            raise ValueError(f"`gamma` must be at least 1, not {self.gamma!r}.")
        if self.weights is not None:
            weights = tuple(np.asarray(self.weights, float).ravel().tolist())
            if not all(0 < weight < math.inf for weight in weights):
                raise ValueError(f"`weights` must all be positive, not {self.weights!r}.")
            object.__setattr__(self, "weights", weights)
        self._minimizer()

    def traits(self) -> Traits:
        return Traits(own_test=self.inner.traits().own_test)

    def default_tol(self, dtype: np.dtype) -> float:
        return 1e-8 if dtype == np.float64 else 1e-4

    def init(
        self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None
    ) -> LagrangianState:
        slopes, row_slopes = axis_slopes(problem, x0, PROBE_STEP)
        slope = jnp.where(max_norm(slopes) > 0, max_norm(slopes), 1)
        steepness = jnp.maximum(jnp.max(jnp.abs(row_slopes), axis=0) / ORDINARY_SLOPE, 1)
        if self.initial_penalty is None:
            penalties = ADVISED_PENALTY * jnp.minimum(slope / steepness**2, 1)
        else:
            penalties = jnp.full_like(steepness, self.initial_penalty)

        multipliers = multipliers or problem.zero_multipliers()
        multipliers = multipliers._replace(ineq=jnp.maximum(multipliers.ineq, 0))
        reference = assessment = None
        if not self.traits().own_test:
            reference = kkt.reference_at(problem, x0)
            assessment, _, multipliers = kkt.assess(problem, x0, multipliers, reference)
        zero, infinity = jnp.int32(0), jnp.asarray(jnp.inf, problem.dtype)
        return LagrangianState(
            x=x0,
            values=problem.evaluate(x0),
            u=jnp.concatenate([multipliers.eq, multipliers.ineq]),
            multipliers=multipliers,
            initial_penalties=penalties * self._weights(problem),
            objective_scale=jnp.minimum(slope, 1),
            progress=Progress(zero, jnp.ones((), problem.dtype), infinity, zero, zero),
            reference=reference,
            assessment=assessment,
            stationarity=infinity,
            evaluations=jnp.int32(problem.size + 2),
            status=jnp.int32(RUNNING),
        )

    def step(self, problem: FlatProblem, state: LagrangianState) -> LagrangianState:
        is_eq = np.arange(state.u.size) < problem.num_eq
        t = (
            state.initial_penalties
            * state.progress.boost
            * penalty_growth(state.progress.stage, problem.dtype)
        )

        def lagrangian(x: Array) -> Array:
            objective, v = problem.functions(x)
            return objective - jnp.sum(phi(v, state.u, t, is_eq, self.exponent, self.gamma))

        inner = self._minimizer()
        sub = problem.subproblem(lagrangian, self._inner_tol(problem))
        run = loop.finish(inner, sub, loop.start(inner, sub, inner.init(sub, state.x, None)))
        point, inner_status = run.progress.point, run.progress.status
        values = problem.evaluate(point.x)
        v = values.constraints

        # Condition (vii): the next multipliers are the slopes of φ at the point of contact.
        estimate = phi_slope(v, state.u, t, is_eq, self.exponent, self.gamma)
        was_violated = (state.values.constraints < 0) & (state.progress.stage > 0)
        overcorrected = ~is_eq & was_violated & (v > problem.tol)
        u = jnp.where(overcorrected, (state.u + estimate) / 2, estimate)

        misses = jnp.where(is_eq, v, jnp.minimum(v, estimate / state.objective_scale))
        error = max_norm(misses)
        multipliers = Multipliers(*jnp.split(estimate, [problem.num_eq]))
        evaluations = 1
        if state.reference is None:
            assessment = None
            multipliers = with_bound_multipliers(problem, point.x, multipliers)
            evaluations += problem.size + 1
            solved = (inner_status == Status.CONVERGED) & _closes_gap(
                problem, state, values, estimate, error
            )
            failed = inner_status != Status.CONVERGED
        else:
            assessment, _, multipliers = kkt.assess(problem, point.x, multipliers, state.reference)
            solved, failed = assessment.optimal, inner_status == Status.MAX_ITERATIONS

        ran_away = inner_status == Status.UNBOUNDED
        progress = _advance(state.progress, error, jnp.any(overcorrected), failed, ran_away)
        status = _diagnose(problem, state, progress, point.x, values, t, ran_away)
        status = jnp.where(inner_status == Status.NOT_FINITE, Status.NOT_FINITE, status)
        status = jnp.where(solved, Status.CONVERGED, status).astype(jnp.int32)
        moved = state._replace(
            x=point.x,
            values=values,
            u=u,
            multipliers=multipliers,
            assessment=assessment,
            stationarity=state.stationarity if point.stationarity is None else point.stationarity,
        )
        room = np.iinfo(np.int32).max - state.evaluations
        spent = jnp.minimum(run.progress.stats.evaluations, room - evaluations) + evaluations
        # A surface too flat to support the problem lets the search escape: try again, more curved.
        kept = select(ran_away & (status != Status.UNBOUNDED), state, moved)
        return kept._replace(
            progress=progress, evaluations=state.evaluations + spent, status=status
        )

    def report(self, problem: FlatProblem, state: LagrangianState) -> Iterate:
        return Iterate(
            x=state.x,
            multipliers=state.multipliers,
            value=state.values.objective,
            violation=state.values.violation,
            status=state.status,
            evaluations=state.evaluations,
            stationarity=state.stationarity,
            assessment=state.assessment,
        )

    def _minimizer(self) -> Solver:
        """`inner`, with the shorthand options applied."""
        options = {"initial_step": self.initial_step, "contraction": self.contraction}
        given = {name: value for name, value in options.items() if value is not None}
        if given and not isinstance(self.inner, GridSearch):
            raise ValueError(
                f"`{next(iter(given))}` is an option of GridSearch, but `inner` is "
                f"{type(self.inner).__name__}. Leave it out, or set the inner solver's own options."
            )
        return dataclasses.replace(self.inner, **given) if given else self.inner

    def _inner_tol(self, problem: FlatProblem) -> float | Array:
        if self.inner.tol is not None:
            return self.inner.tol
        if not self.traits().own_test:
            return problem.tol / 10
        # A spacing in x must be far finer than tol to place a steep constraint within tol.
        return jnp.maximum(problem.tol / 1000, 8 * jnp.finfo(problem.dtype).eps)

    def _weights(self, problem: FlatProblem) -> np.ndarray:
        rows = problem.num_eq + problem.num_ineq
        if self.weights is not None and len(self.weights) != rows:
            raise ValueError(
                f"`weights` has {len(self.weights)} entries, but the problem has {rows} "
                "constraints. Give one for each, the equalities first."
            )
        return np.asarray(np.ones(rows) if self.weights is None else self.weights, problem.dtype)


def phi(v: Array, u: Array, t: Array, is_eq: np.ndarray, exponent: int, gamma: float) -> Array:
    """φ = u v - t |v|ⁿ for v ≤ 0 and for an equality; φ = u² v / (u + γ t v) for v > 0."""
    inside = ~is_eq & (v > 0)
    # |v|ⁿ, written so that its second derivative is right at v = 0.
    power = jnp.where(v < 0, -v, v) ** exponent
    return jnp.where(inside, u * v * _levelling(v, u, t, inside, gamma), u * v - t * power)


def phi_slope(
    v: Array, u: Array, t: Array, is_eq: np.ndarray, exponent: int, gamma: float
) -> Array:
    """∂φ/∂v, which is u³ / (u + γ t v)² for v > 0."""
    inside = ~is_eq & (v > 0)
    pull = exponent * t * jnp.sign(v) * jnp.abs(v) ** (exponent - 1)
    return jnp.where(inside, u * _levelling(v, u, t, inside, gamma) ** 2, u - pull)


def penalty_growth(stage: Array, dtype: np.dtype) -> Array:
    """t / t₀ at a step of the piecewise concave schedule."""
    concave = jnp.minimum(stage, len(SCHEDULE) - 1)
    return jnp.asarray(SCHEDULE, dtype)[concave] + LINEAR_INCREMENT * (stage - concave).astype(
        dtype
    )


def _levelling(v: Array, u: Array, t: Array, inside: Array, gamma: float) -> Array:
    """u / (u + γ t v), without the 0/0 or the overflow that a vanishing u gives its derivatives."""
    held = inside & (u > float(jnp.finfo(u.dtype).tiny) ** 0.3)
    return jnp.where(held, u / jnp.where(held, u + float(gamma) * t * v, 1), 0)


def _closes_gap(
    problem: FlatProblem, state: LagrangianState, values: Values, u: Array, error: Array
) -> Array:
    """Whether a minimiser of L is feasible and complementary, and as accurate as it will get."""
    gap = jnp.sum(jnp.abs(u * values.constraints))
    size = jnp.maximum(jnp.abs(values.objective), state.objective_scale)
    within = (values.violation <= problem.tol) & (gap <= problem.tol * size)
    levelled = error > state.progress.least_error / 2
    return within & (levelled | (error <= SPARE_ACCURACY * problem.tol))


def _advance(
    progress: Progress, error: Array, overcorrected: Array, failed: Array, ran_away: Array
) -> Progress:
    """The next step of the schedule. It waits while an over-correction is taken back."""
    linear = progress.stage >= len(SCHEDULE) - 1
    slow = linear & (error > progress.least_error / 4)
    waits = overcorrected & (error < progress.least_error / 2)
    idle = linear & (error > 0.99 * progress.least_error)
    return Progress(
        stage=progress.stage + jnp.where(waits | ran_away, 0, 1).astype(jnp.int32),
        boost=progress.boost
        * jnp.where(ran_away, BOOST**2, jnp.where(slow, BOOST, 1)).astype(error.dtype),
        least_error=jnp.where(
            ran_away, progress.least_error, jnp.fmin(error, progress.least_error)
        ),
        idle=jnp.where(idle, progress.idle + 1, 0),
        inner_failures=jnp.where(failed | ran_away, progress.inner_failures + 1, 0),
    )


def _diagnose(
    problem: FlatProblem,
    state: LagrangianState,
    progress: Progress,
    x: Array,
    values: Values,
    t: Array,
    ran_away: Array,
) -> Array:
    """The status of a run that has not converged."""
    violation, size = values.violation, jnp.maximum(max_norm(x), 1)
    nearly_feasible = violation <= math.sqrt(jnp.finfo(problem.dtype).eps) * size
    objective = jnp.maximum(jnp.abs(values.objective), state.objective_scale)
    dominant = jnp.sum(t * values.violations**2) >= DOMINANT_PENALTY * objective
    given_up = progress.inner_failures > PATIENCE
    idle = progress.idle >= PATIENCE

    status = jnp.where(given_up | (idle & nearly_feasible), Status.STALLED, RUNNING)
    status = jnp.where(idle & dominant & ~nearly_feasible, Status.INFEASIBLE, status)
    unbounded = ran_away & ((violation <= problem.tol) | (given_up & nearly_feasible))
    return jnp.where(unbounded, Status.UNBOUNDED, status)
