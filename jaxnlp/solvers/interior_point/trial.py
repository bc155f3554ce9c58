"""The one evaluation of a pass, and the measures of the trial point that follow from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt, scales
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.hessians import Request
from jaxnlp.core.scales import Curvature, Reference
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import Matrix, finite_part, max_norm
from jaxnlp.solvers.interior_point.barrier import Barrier, Point
from jaxnlp.solvers.interior_point.initialisation import first_point
from jaxnlp.solvers.interior_point.scaling import Scaling, rounded_up
from jaxnlp.solvers.interior_point.state import Merit, Phase, Restoration, State

SLACK_RESET = 0.5  # a slack takes its inequality's value if that is at least this share of it
DUAL_SPREAD = 1e10  # κ_Σ of Wächter and Biegler's (2006) (16): how far gap · dual may stray from μ
LARGE_MULTIPLIER = 100.0  # their s_max: beyond it, errors are measured relative to the multipliers


class Model(NamedTuple):
    """The problem's derivatives at a point, and the sizes that they show.

    Attributes:
        hessian: of the Lagrangian, without the fixed variables.
        lengths: the size of each variable.
        scaling: the one in force.
        scaling_here: the one that a solve would take if it started here.
    """

    linear: Linearization
    hessian: Matrix
    curvature: Curvature
    lengths: Array
    reference: Reference
    scaling: Scaling
    scaling_here: Scaling
    memory: Any


class Errors(NamedTuple):
    """The parts of the optimality error E_μ, their (5), in scaled units."""

    dual: Array
    primal: Array
    least_product: Array
    largest_product: Array
    dual_scale: Array

    def centrality(self, mu: Array) -> Array:
        """The largest |gap · dual - μ|."""
        return jnp.maximum(jnp.maximum(self.largest_product - mu, mu - self.least_product), 0)

    def total(self, mu: Array) -> Array:
        first_order = jnp.maximum(self.dual, self.primal)
        return jnp.maximum(first_order, self.centrality(mu) / self.dual_scale)


class Trial(NamedTuple):
    """A point of the barrier problem, measured.

    Attributes:
        gradient: of the objective in force, which is zero during restoration.
        dual_residual: the gradient of the Lagrangian.
        theta_noise: the rounding error of θ.
        largest_multiplier: of the rows, in scaled units.
    """

    point: Point
    gaps: Array
    mu: Array
    model: Model
    gradient: Array
    dual_residual: Array
    merit: Merit
    theta_noise: Array
    errors: Errors
    largest_multiplier: Array
    finite: Array


def trial_point(barrier: Barrier, state: State) -> Point:
    """The point that the search asks for; their (14)."""
    search, point = state.search, state.point
    alpha, step, (bend_x, bend_slack) = search.alpha, search.step, search.correction
    x = point.x + alpha * (step.x + alpha * bend_x)
    if barrier.projects:
        projected = barrier.project(point.x, x, state.mu / state.scaling.objective)
        x = jnp.where(search.at(Phase.TRIAL, Phase.ESCAPE), projected, x)
    x = barrier.clear(x, search.push, rounded_up(state.reference.typical))
    slack = point.slack + alpha * (step.slack + alpha * bend_slack)
    slack = jnp.where(barrier.is_ineq, jnp.maximum(slack, search.push * state.scaling.rows), 0)
    moved = Point(jnp.where(search.at(Phase.MEASURE), point.x, x), slack, point.duals)

    alpha_y = jnp.where(search.at(Phase.FITTED), 1, alpha)
    lengths = jnp.where(barrier.is_eq, alpha_y, search.alpha_dual)
    # A step that is not taken may be rubbish.
    taken = (lengths > 0) & ~search.at(Phase.START)
    duals = point.duals + jnp.where(taken, lengths * step.duals, 0)
    duals = jnp.where(barrier.is_eq, duals, jnp.where(barrier.present, jnp.maximum(duals, 0), 0))
    central = jnp.where(barrier.present, state.mu / barrier.gaps(moved), 0)
    duals = jnp.where(search.at(Phase.RESET), central, duals)
    return moved._replace(duals=jnp.where(search.at(Phase.START) & ~state.start.warm, 0, duals))


def request(state: State, point: Point) -> Request:
    """What is wanted of the functions at a trial point."""
    weight = (~state.restoration.active).astype(point.x.dtype)
    return Request(point.x, weight, point.y, state.reference.lengths(point.x), state.memory)


def evaluate(barrier: Barrier, state: State, point: Point, values: Any) -> Model:
    """The derivatives at a point. The start also sets the scaling."""
    problem, search, restoring = barrier.problem, state.search, state.restoration.active
    linear, hessian, memory = problem.algebra.hessian.update(problem, request(state, point), values)
    # Infinite curvature, as of x^1.5 at a bound, is left to the barrier and the line search.
    hessian = hessian.with_entries(finite_part(hessian.entries))
    if len(barrier.signs) == 2:
        hessian = hessian.masked(barrier.free, barrier.free)

    measuring = search.at(Phase.MEASURE)
    typical = scales.typical_sizes(problem, linear, hessian.diagonal())
    typical = jnp.where(measuring, typical, state.reference.typical)
    lengths = jnp.maximum(jnp.abs(point.x), typical)
    curvature = Curvature.of(hessian, point.x, lengths)
    reference = scales.reference(problem, linear, typical, curvature)
    # All else is measured again once the start is off its bounds, where slopes may be infinite.
    reference = reference._replace(
        ceiling=jnp.where(measuring, reference.ceiling, state.reference.ceiling)
    )
    starting = search.at(Phase.MEASURE, Phase.START)
    reference = select(starting, reference, state.reference)

    here = Scaling.at(linear, curvature.times_lengths / lengths, lengths)
    following = search.at(Phase.TRIAL) & ~restoring
    scaling = select(
        starting, here, select(following, state.scaling.following(here), state.scaling)
    )
    return Model(linear, hessian, curvature, lengths, reference, scaling, here, memory)


def penalty(restoration: Restoration, scaling: Scaling) -> Array:
    """The inverse of the weight of each squared residual in restoration, and zero outside it."""
    return restoration.theta * scaling.rows**2 / scaling.objective


def complete(barrier: Barrier, state: State, point: Point, model: Model) -> tuple[Point, Array]:
    """Give the point the slacks and duals that suit the values found there; and μ."""
    starting = state.search.at(Phase.MEASURE, Phase.START)
    first = first_point(barrier, point, model.linear, model.scaling, state.start)
    point, mu = select(starting, first, (point, state.mu))
    values, is_ineq = model.linear.constraints, barrier.is_ineq
    slack = jnp.where(is_ineq & (values > SLACK_RESET * point.slack), values, point.slack)
    slack = jnp.where(
        is_ineq & state.search.at(Phase.POLISH), jnp.maximum(values, barrier.tiny), slack
    )

    # Restoration's merit can be minimised over the slacks and the multipliers in closed form.
    softness, restoring = penalty(state.restoration, model.scaling), state.restoration.active
    root = jnp.sqrt(values**2 + 4 * mu * softness)
    best = jnp.where(values > 0, (values + root) / 2, 2 * mu * softness / (root - values))
    slack = jnp.where(restoring & is_ineq, best, slack)
    y = jnp.where(restoring, jnp.where(is_ineq, mu / best, -values / softness), point.y)
    point = Point(
        point.x, slack, jnp.concatenate([y, point.duals[barrier.rows :]]) if y.size else point.duals
    )

    central = mu / barrier.gaps(point)
    clipped = jnp.clip(point.duals, central / DUAL_SPREAD, central * DUAL_SPREAD)
    guarded = barrier.present & ~state.search.at(Phase.MEASURE, Phase.POLISH)
    return point._replace(duals=jnp.where(guarded, clipped, point.duals)), mu


def residuals(
    barrier: Barrier, point: Point, model: Model, relaxation: Array
) -> tuple[Array, Array]:
    """The residuals of the constraints beyond their relaxation, and θ, their scaled norm."""
    linear, rows = model.linear, model.scaling.rows
    row_tol, noise = kkt.row_tolerance(barrier.problem, linear, model.reference)
    room = jnp.where(relaxation > 0, relaxation * jnp.minimum(rows, 1) + noise / 2, 0)
    residual = linear.constraints - point.slack
    residual -= jnp.clip(residual, -room, room)
    # A row that holds, and that no free variable can change, needs no interior.
    constant = scales.row_sizes(linear, barrier.free.astype(rows.dtype)) == 0
    holds = scales.violations(barrier.problem, linear) <= row_tol + noise
    residual = jnp.where(constant & holds, 0, residual)
    return residual, jnp.sqrt(jnp.sum((residual / rows) ** 2))


def measure(barrier: Barrier, state: State, point: Point, mu: Array, model: Model) -> Trial:
    """The merit and the optimality errors of a point."""
    problem, linear, (unit, rows, variables) = barrier.problem, model.linear, model.scaling
    restoring, gaps = state.restoration.active, barrier.gaps(point)
    _, theta = residuals(barrier, point, model, jnp.where(restoring, 0, state.relaxation))
    damping = jnp.sum(barrier.damping * gaps / barrier.each(rows, variables))
    merit = Merit(linear.objective, -jnp.sum(jnp.log(gaps)), damping, theta)
    row_noise = kkt.row_tolerance(problem, linear, model.reference)[1]
    theta_noise = jnp.sum(row_noise / rows) + problem.tol / 1000

    gradient = jnp.where(restoring | ~barrier.free, 0, linear.gradient)
    force = barrier.force(point.duals)
    dual_residual = gradient - linear.jacobian.transpose_dot(point.y) - force
    dual_residual = jnp.where(barrier.free, dual_residual, 0)
    largest = max_norm(point.y * rows) / unit
    total = jnp.sum(jnp.abs(point.duals) * barrier.each(rows, variables))
    dual_scale = jnp.maximum(unit, total / (LARGE_MULTIPLIER * (barrier.count + problem.num_eq)))
    products = gaps * point.duals
    errors = Errors(
        max_norm(dual_residual * variables) / dual_scale,
        jnp.where(restoring, 0, theta),
        jnp.min(jnp.where(barrier.present, products, jnp.inf), initial=jnp.inf),
        jnp.max(jnp.where(barrier.present, products, 0), initial=0),
        dual_scale,
    )
    finite = jnp.isfinite(linear.objective + theta + merit.barrier + jnp.sum(dual_residual))
    return Trial(
        point, gaps, mu, model, gradient, dual_residual, merit, theta_noise, errors, largest, finite
    )
