"""The barrier problem of Wächter and Biegler (2006), their (3):

    minimise  φ = f(x) - μ Σ log gap   subject to   eq(x) = 0,  ineq(x) - slack = 0

Gaps and duals are single vectors: an entry for each row, then one for each variable on each side
that has bounds. An equality's entry has a multiplier, but no gap and no barrier.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import Curvature, Reference, Scale
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import Matrix, joined, max_norm, over
from jaxnlp.solvers.interior_point.scaling import Scaling

DAMPING = 1e-4  # κ_d of their section 3.7: keeps a lone barrier from driving x to infinity
TO_BOUNDARY = 0.99  # their τ_min
MANY_VARIABLES = 100  # with fewer, few steps are lost in meeting the bounds one at a time


class Point(NamedTuple):
    """A primal-dual point, or a step. An equality's slack is zero."""

    x: Array
    slack: Array
    duals: Array

    @property
    def y(self) -> Array:
        """The multipliers of the rows."""
        return self.duals[: self.slack.size]


class Trial(NamedTuple):
    """A point of the barrier problem, with all that its one evaluation shows.

    Attributes:
        hessian: of the Lagrangian, without the fixed variables.
        scale: the point's own; `scaling` is the one in force.
        gradient: of the objective in force, which is zero during restoration.
        dual_residual: the gradient of the Lagrangian.
        residual: of the rows and their slacks, beyond any relaxation.
        row_noise: the rounding error of each row.
    """

    point: Point
    gaps: Array
    mu: Array
    linear: Linearization
    hessian: Matrix
    curvature: Curvature
    scale: Scale
    reference: Reference
    scaling: Scaling
    gradient: Array
    dual_residual: Array
    residual: Array
    row_noise: Array

    @property
    def theta(self) -> Array:
        """The scaled violation θ."""
        return jnp.sqrt(jnp.sum(over(self.residual, self.scaling.rows) ** 2))

    @property
    def theta_noise(self) -> Array:
        return jnp.sum(over(self.row_noise, self.scaling.rows))

    @property
    def largest_multiplier(self) -> Array:
        """Of the rows, in scaled units."""
        return max_norm(self.point.y * self.scaling.rows) / self.scaling.objective


class Barrier:
    """The geometry of one problem's bounds and slacks.

    Attributes:
        free: the variables that are not fixed.
        present: the entries that have a barrier.
        projects: whether a step bends along the bounds, where it would otherwise stop at the first.
            That would undo what it gains on any rows.
    """

    def __init__(self, problem: FlatProblem) -> None:
        self.problem = problem
        self.eps = float(jnp.finfo(problem.dtype).eps)
        self.tiny = float(jnp.finfo(problem.dtype).tiny) ** 0.5  # can be squared and inverted
        self.rows = problem.num_eq + problem.num_ineq
        self.is_ineq = np.arange(self.rows) >= problem.num_eq
        lower, upper = problem.lower, problem.upper
        self.signs = [1] * problem.has_lower + [-1] * problem.has_upper
        # Bounds a few roundings apart leave no interior, and fix the variable as equal ones do.
        self.free = ~(upper - lower <= 4 * (self._margin(lower) + self._margin(upper)))
        finite = {1: jnp.isfinite(lower) & self.free, -1: jnp.isfinite(upper) & self.free}
        self._finite, self._bounds = finite, {1: lower, -1: upper}
        self.present = joined(self.is_ineq, *(finite[s] for s in self.signs))
        self.is_eq = np.arange(self.present.size) < problem.num_eq
        self.count = jnp.maximum(jnp.sum(self.present, dtype=problem.dtype), 1)
        self.projects = bool(self.signs) and not self.rows and problem.size > MANY_VARIABLES

    def _margin(self, bound: Array) -> Array:
        return jnp.where(jnp.isfinite(bound), self.eps * jnp.abs(bound) + self.tiny, 0)

    def each(self, rows: Array, variables: Array) -> Array:
        """One number for each entry, from one for each row and one for each variable."""
        return joined(rows, *(variables for _ in self.signs))

    def products(self, trial: Trial) -> Array:
        """Each gap times its dual; zero where there is no barrier."""
        return jnp.where(self.present, trial.gaps * trial.point.duals, 0)

    def unit_duals(self, scaling: Scaling) -> Array:
        """The duals that are 1 in the scaled problem."""
        return self.each(*(over(scaling.objective, s) for s in (scaling.rows, scaling.lengths)))

    def damping(self, trial: Trial) -> Array:
        """The weight of each gap, over μ, in the linear term that stops a lone bound repelling x.

        It is in the start's scale: in one that grew with x it would never take hold.
        """
        first, finite = trial.reference.scale, self._finite
        share = first.objective / trial.scaling.objective
        weights = DAMPING * jnp.where(share > 0, jnp.minimum(share, 1), 1) / first.lengths
        alone = (jnp.where(finite[s] & ~finite[-s], weights, 0) for s in self.signs)
        return joined(jnp.zeros(self.rows, weights.dtype), *alone)

    def gaps(self, point: Point) -> Array:
        """The slacks and the distances to the bounds; 1 where there is no barrier."""
        to_bounds = (s * (point.x - self._bounds[s]) for s in self.signs)
        return jnp.where(self.present, joined(point.slack, *to_bounds), 1)

    def gap_steps(self, dx: Array, d_slack: Array) -> Array:
        return jnp.where(self.present, joined(d_slack, *(s * dx for s in self.signs)), 0)

    def sides(self, entries: Array) -> tuple[Array, Array]:
        """The entries of the lower and of the upper bounds."""
        size = self.problem.size
        part = {s: entries[self.rows + k * size :][:size] for k, s in enumerate(self.signs)}
        none = jnp.zeros(size, entries.dtype)
        return part.get(1, none), part.get(-1, none)

    def force(self, duals: Array) -> Array:
        """z_lower - z_upper."""
        lower, upper = self.sides(duals)
        return lower - upper

    def duals_of(self, multipliers: Multipliers) -> Array:
        bounds = (multipliers.lower if s > 0 else multipliers.upper for s in self.signs)
        return joined(multipliers.eq, multipliers.ineq, *bounds)

    def multipliers(self, duals: Array) -> Multipliers:
        num_eq = self.problem.num_eq
        return Multipliers(duals[:num_eq], duals[num_eq : self.rows], *self.sides(duals))

    def taking_up(self, slope: Array, trial: Trial, reach: Array) -> Array:
        """The duals, with the Lagrangian's `slope` on the bounds that fix x or are within reach."""
        duals = trial.point.duals
        if not self.signs:
            return duals
        none = jnp.zeros(self.rows, slope.dtype)
        taken = joined(none, *(sign * slope for sign in self.signs))
        near = self.present & (trial.gaps < self.each(none, reach)) & (taken > 0)
        fixed = self.each(jnp.zeros(self.rows, bool), ~self.free)
        return jnp.where(fixed | near, jnp.maximum(taken, 0), duals)

    def clear(self, x: Array, push: Array) -> Array:
        """Move each variable at least so far inside its bounds, as in their section 3.6."""
        for s in self.signs:
            bound = self._bounds[s]
            room = jnp.where(self._finite[s], jnp.maximum(push, self._margin(bound)), 0)
            x = jnp.maximum(x, bound + room) if s > 0 else jnp.minimum(x, bound - room)
        return x

    def fraction_to_boundary(self, mu: Array) -> Array:
        """The share τ of a gap that a step may use up, their (8); μ is scaled."""
        return jnp.clip(1 - mu, TO_BOUNDARY, 1 - 100 * self.eps)

    def project(self, x: Array, target: Array, mu: Array) -> Array:
        """The target, with each variable held to its own fraction to the boundary from x."""
        tau = self.fraction_to_boundary(mu)
        for s in self.signs:
            limit = jnp.where(self._finite[s], x + tau * (self._bounds[s] - x), -s * jnp.inf)
            target = jnp.maximum(target, limit) if s > 0 else jnp.minimum(target, limit)
        return target
