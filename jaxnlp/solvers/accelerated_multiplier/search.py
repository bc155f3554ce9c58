"""Step control: the trust region of Steps 1 and 6, and the step length β of Step 5."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.accelerated_multiplier.cycle import (
    Cycle,
    Phase,
    is_least_violation,
    is_negligible,
)
from jaxnlp.solvers.accelerated_multiplier.model import Model, Penalty, Step
from jaxnlp.solvers.accelerated_multiplier.scaling import Scaled

SUFFICIENT_DECREASE = 1e-4
POOR_RATIO, GOOD_RATIO = 0.1, 0.7  # of the actual to the predicted decrease
RADIUS_GROWTH = 2.5
STEP_LENGTHS = 3  # the values of β to try before Step 5 gives up
MOST_REFUSALS = 30
MOST_RESTORING_MOVES = 30  # a wrong basis may have its zero of P at infinity


class Search(NamedTuple):
    """The progress of a phase.

    Attributes:
        proposal: the step being tried.
        forecast: the multipliers that the model expects at its end.
        radius: of the trust region.
        moves: the steps accepted in this phase.
        refusals: the steps refused since the last of them.
        finished: the phase is over.
    """

    proposal: Step
    forecast: Array
    radius: Array
    moves: Array
    refusals: Array
    finished: Array

    @classmethod
    def first(cls, x: Array, multipliers: Array) -> "Search":
        """A finished search with no radius, shaped after these arrays."""
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
        proposal = Step(jnp.zeros_like(x), zero, no)
        return cls(proposal, jnp.zeros_like(multipliers), zero, count, count, ~no)


def begin(search: Search, cycle: Cycle, here: Scaled) -> Search:
    """The search at the start of a phase."""
    radius = jnp.where(search.radius > 0, jnp.maximum(search.radius, 0.1 * here.size), here.size)
    zero = jnp.zeros_like(search.moves)
    forecast = jnp.where(cycle.phase == Phase.RESTORE, 0, cycle.multipliers)
    return Search(search.proposal, forecast, radius, zero, zero, zero > 0)


def judge(search: Search, cycle: Cycle, here: Scaled, trial: Scaled) -> tuple[Search, Array]:
    """Accept or refuse the trial point, and adjust the length of the next step."""
    penalty, (step, predicted, _) = cycle.penalty, search.proposal
    extrapolating = cycle.phase == Phase.EXTRAPOLATE
    moves = trial.constraints - here.constraints
    change = penalty.change(trial.objective - here.objective, here.constraints, moves)
    noise = penalty.noise(here)
    finite = trial.finite & jnp.isfinite(change)
    descends = change <= noise - SUFFICIENT_DECREASE * predicted

    # (34) asks for a lower P, which cannot be had where P is already next to nothing.
    residuals = [_newton_residual(cycle, search.forecast, point) for point in (here, trial)]
    converges = (change < 0) | (residuals[1] < residuals[0] / 4)
    accepted = finite & jnp.where(extrapolating, converges, descends)

    # The minimum of the parabola through the two values and the first slope.
    slope = penalty.objective * here.gradient - penalty.shifted(here.constraints) @ here.jacobian
    slope = slope @ step
    fraction = jnp.clip(-slope / (2 * (change - slope)), 0.1, 0.5)
    fraction = jnp.where(finite & jnp.isfinite(fraction), fraction, 0.25)

    length, ratio = jnp.linalg.norm(step), (noise - change) / (noise + predicted)
    grown = jnp.maximum(search.radius, RADIUS_GROWTH * length)
    radius = jnp.where(ratio > GOOD_RATIO, grown, search.radius)
    radius = jnp.where(ratio < POOR_RATIO, length / 2, radius)
    radius = jnp.where(accepted, radius, fraction * length)
    refusals = jnp.where(accepted, 0, search.refusals + 1)
    judged = search._replace(
        proposal=search.proposal._replace(step=fraction * step),
        radius=jnp.where(extrapolating, search.radius, radius),
        moves=search.moves + accepted,
        refusals=refusals,
        finished=extrapolating & (accepted | (refusals >= STEP_LENGTHS)),
    )
    return judged, accepted


def propose(
    search: Search, cycle: Cycle, here: Scaled, hessian: Array, exact: bool, tol: float | Array
) -> Search:
    """The next step of the phase, or its end."""
    extrapolating, restoring = cycle.phase == Phase.EXTRAPOLATE, cycle.phase == Phase.RESTORE
    penalty = select(extrapolating, _newton_raphson(cycle, here, hessian), cycle.penalty)
    fixed = (here.lower == here.upper) | (cycle.basis.held & restoring)
    radius = jnp.where(extrapolating, jnp.maximum(search.radius, here.size), search.radius)
    fresh = Model(here, penalty, hessian).minimize(fixed, radius, ~extrapolating if exact else None)
    proposal = select(extrapolating & (search.refusals > 0), search.proposal, fresh)
    forecast = penalty.shifted(here.constraints + here.jacobian @ proposal.step)
    search = search._replace(proposal=proposal, forecast=forecast)
    return search._replace(finished=_is_over(search, cycle, here, tol))


def _is_over(search: Search, cycle: Cycle, here: Scaled, tol: float | Array) -> Array:
    """Whether the proposed step is not worth an evaluation."""
    penalty, (step, decrease, curbed) = cycle.penalty, search.proposal
    eps = float(jnp.finfo(here.x.dtype).eps)
    misses = penalty.misses(here.constraints)
    product = jnp.sum(penalty.weights * misses**2)
    lost = decrease <= penalty.noise(here)

    # Step 1 need not be more exact than the multipliers, whose error r P measures.
    enough = ~curbed & (decrease <= 0.1 * product)
    minimized = (lost | enough) & (search.moves + search.refusals > 0)

    restored = is_negligible(here, misses, tol) & ((search.moves > 0) | (product == 0))
    trapped = (decrease <= eps ** (2 / 3) * product) & is_least_violation(here, misses)
    restored |= lost | trapped | (search.moves >= MOST_RESTORING_MOVES)

    stuck = jnp.all(jnp.abs(step) <= eps * jnp.abs(here.x)) | (search.refusals > MOST_REFUSALS)
    minimized &= cycle.phase == Phase.MINIMIZE
    return stuck | jnp.where(cycle.phase == Phase.RESTORE, restored, minimized)


def _newton_raphson(cycle: Cycle, here: Scaled, hessian: Array) -> Penalty:
    """The penalty whose Newton step solves (32), even if the basis has dependent rows.

    That step leaves a constraint error of Δλ / 2w. With w of the order of 1 / √eps, this is below
    the quadratic term of Newton's method until both are lost in rounding.
    """
    curvature = jnp.maximum(max_norm(hessian), max_norm(here.gradient) / here.size)
    slopes = jnp.sum(here.jacobian**2, axis=1) + (0.01 * here.constraints / here.size) ** 2
    weights = jnp.where(curvature > 0, curvature, 1) / jnp.where(slopes > 0, slopes, 1)
    weights = weights * float(jnp.finfo(here.x.dtype).eps) ** -0.5
    return Penalty(jnp.ones_like(curvature), cycle.multipliers, weights, cycle.basis.rows)


def _newton_residual(cycle: Cycle, multipliers: Array, point: Scaled) -> Array:
    """The squared norm of the equations that (32) linearises."""
    slope = point.gradient - multipliers @ point.jacobian
    slope = jnp.where((point.lower >= 0) | (point.upper <= 0), 0, slope)
    return slope @ slope + jnp.sum(cycle.penalty.misses(point.constraints) ** 2)
