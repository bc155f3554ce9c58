"""The one evaluation of a pass, and the measures of the point that follow from it."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.flat import Values
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part, magnitudes, max_norm
from jaxnlp.solvers.interior_point.barrier import Barrier, Merit, Variables, measure_scales
from jaxnlp.solvers.interior_point.start import cold_start, warm_start
from jaxnlp.solvers.interior_point.state import Phase, State

SLACK_RESET = 0.5  # a slack takes its inequality's value if that is at least this share of it
LARGE_MULTIPLIER = 100.0  # beyond this, errors are measured relative to the multipliers


class Trial:
    """The point that a state's search asks for, with two derivatives.

    During restoration the objective is unit · θ² / (2 θ_entry), written as soft constraints.

    Attributes:
        evaluated: the linearisation as the user's functions gave it.
        linear: the same, without the columns of fixed variables.
        unit_here: the objective's unit, had the solve started here.
        lengths: the size of each variable.
        metric: the curvature that is ordinary for each variable.
        gradient: of the objective in force: zero during restoration.
        imbalance: the gradient of the Lagrangian.
        stale: the Hessian was evaluated with multipliers that restoration has since changed.
    """

    def __init__(self, barrier: Barrier, state: State) -> None:
        self.barrier, self.problem = barrier, barrier.problem
        self.first = state.search.phase == Phase.START
        self.fitting = state.search.phase == Phase.FIT
        self.restoration, self.restoring = state.restoration, state.restoration.active
        point = self._reach(state)
        self.reached_slack = point.slack
        self._evaluate(point)
        self._scale(state)
        self._complete(point, state)
        self._measure(point.row_multipliers, jnp.where(self.restoring, 0, state.give))

    def _reach(self, state: State) -> Variables:
        search = state.search
        bend_x, bend_slack = search.bend
        step = search.step._replace(
            x=search.step.x + search.length * bend_x,
            slack=search.step.slack + search.length * bend_slack,
        )
        return self.barrier.move(state.point, step, search.length, search.dual_length)

    def _evaluate(self, point: Variables) -> None:
        problem, free = self.problem, self.barrier.free
        weight = (~self.restoring).astype(problem.dtype)
        linear, hessian = problem.algebra.expand(
            problem.functions, point.x, weight, point.row_multipliers
        )
        self.evaluated = linear
        # Infinite curvature, as of x^1.5 at a bound, is left to the barrier and the line search.
        hessian = hessian.with_entries(finite_part(hessian.entries))
        if problem.has_lower and problem.has_upper:
            hessian = hessian.masked(free, free)
            linear = linear._replace(
                gradient=jnp.where(free, linear.gradient, 0),
                jacobian=linear.jacobian.masked(None, free),
            )
        self.linear, self.hessian, self.gradient = linear, hessian, weight * linear.gradient
        constraints, num_eq = linear.constraints, problem.num_eq
        self.values = Values(linear.objective, constraints[:num_eq], constraints[num_eq:])
        self.lengths = jnp.maximum(jnp.abs(point.x), 1)
        self.curvature = kkt.Curvature(
            max_norm(hessian.diagonal()), magnitudes(hessian).dot(jnp.abs(point.x))
        )
        self.row_sizes = magnitudes(linear.jacobian).dot(jnp.abs(point.x))

    def _scale(self, state: State) -> None:
        start = kkt.reference(self.linear)
        slopes = self.linear.jacobian.row_norms()
        measured = measure_scales(start.gradient, self.curvature.norm, slopes, start.rows)
        self.reference = select(self.first, start, state.reference)
        # An objective that was scaled down for a steep start is scaled back as it flattens.
        flatter = jnp.fmin(state.scales.unit, jnp.maximum(measured.unit, 1))
        flatter = jnp.maximum(flatter, state.scales.unit / 10)
        searching = (state.search.phase == Phase.TRIAL) & ~self.restoring
        searching &= jnp.isfinite(jnp.sum(self.linear.gradient))
        kept = state.scales._replace(unit=jnp.where(searching, flatter, state.scales.unit))
        self.scales = select(self.first, measured, kept)
        self.unit, rows = self.scales
        self.unit_here = measured.unit
        self.metric = self.unit / self.lengths**2
        self.softness = self.restoration.entry / (self.unit * rows**2)

    def _complete(self, point: Variables, state: State) -> None:
        """Give the point the slacks and multipliers that suit the values found there."""
        start = cold_start if state.warm is None else warm_start
        begun = start(self.barrier, point, self.linear, self.scales)
        point, self.mu = select(self.first, begun, (point, state.mu))
        ineq = self.values.ineq
        reset = point._replace(slack=jnp.where(ineq > SLACK_RESET * point.slack, ineq, point.slack))
        point = select(self.restoring, self.settled(point, self.mu), reset)
        self.point = self.barrier.safeguard(point, self.mu)

    def settled(self, point: Variables, mu: Array) -> Variables:
        """The point with the slacks and multipliers that minimise restoration's merit at its x."""
        num_eq, ineq = self.problem.num_eq, self.values.ineq
        product = mu * self.softness[num_eq:]
        root = jnp.sqrt(ineq**2 + 4 * product)
        slack = jnp.where(ineq > 0, (ineq + root) / 2, 2 * product / (root - ineq))
        y = -self.values.eq / self.softness[:num_eq]
        return point._replace(slack=slack, y=y, duals=(mu / slack, *point.duals[1:]))

    def excess(self, point: Variables, give: Array) -> tuple[Array, Array]:
        """The residuals of the constraints beyond their give, and θ, their scaled norm."""
        rows, residuals = self.scales.rows, self.barrier.residuals(point, self.linear.constraints)
        room = give / jnp.maximum(rows, 1) + jnp.where(
            give > 0, 2 * self.barrier.eps * self.row_sizes, 0
        )
        residuals -= jnp.clip(residuals, -room, room)
        return residuals, jnp.sqrt(jnp.sum((rows * residuals) ** 2))

    def _measure(self, evaluated_with: Array, give: Array) -> None:
        barrier, point, linear, (unit, rows) = self.barrier, self.point, self.linear, self.scales
        y, bound_force = point.row_multipliers, barrier.bound_force(point)
        residuals, theta = self.excess(point, give)
        self.merit = barrier.merit(point, linear.objective, theta)
        self.pull = linear.jacobian.transpose_dot(y)
        self.imbalance = self.gradient - self.pull - bound_force
        self.values_finite = jnp.isfinite(linear.objective + jnp.sum(linear.constraints))
        rest = jnp.sum(self.imbalance) + self.merit.barrier + self.merit.residual
        self.finite = self.values_finite & jnp.isfinite(rest)

        self.largest_multiplier = max_norm(y / rows)
        change = max_norm((y - evaluated_with) / rows)
        self.stale = self.restoring & (change > 0.1 * self.largest_multiplier)
        largest = jnp.maximum(self.largest_multiplier, max_norm(bound_force))
        self._dual_unit = jnp.maximum(unit, largest / LARGE_MULTIPLIER)
        self.dual_error = max_norm(self.imbalance) / self._dual_unit
        self._error = jnp.maximum(
            self.dual_error, jnp.where(self.restoring, 0, max_norm(rows * residuals))
        )
        self._products = barrier.product_range(point)
        rounding = 4 * barrier.eps * jnp.sum(rows * self.row_sizes)
        self.residual_noise = rounding + self.problem.tol / 1000

    def off_centre(self, mu: Array) -> Array:
        """The largest |gap · dual - μ|."""
        least, most = self._products
        return jnp.maximum(jnp.maximum(most - mu, mu - least), 0)

    def error(self, mu: Array) -> Array:
        """The scaled error in the optimality conditions of the barrier problem for μ."""
        return jnp.maximum(self._error, self.off_centre(mu) / self._dual_unit)

    def squared_residual(self, merit: Merit) -> Array:
        """Restoration's objective."""
        return self.unit * merit.residual**2 / (2 * self.restoration.entry)

    def barrier_objective(self, merit: Merit) -> Array:
        """φ, of this point or another, for the objective and the μ in force."""
        objective = jnp.where(self.restoring, self.squared_residual(merit), merit.objective)
        return objective + merit.barrier_terms(self.mu, self.unit)
