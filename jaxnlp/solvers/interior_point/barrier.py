"""The barrier problem: its variables, its scales, its merit and its parameter μ.

    minimise f(x) - μ Σ log gap   subject to   eq(x) = 0,  ineq(x) - slack = 0

The gaps are the slacks and the distances to the bounds. Everything stays in the user's units;
scaling enters as weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import joined, max_norm

LARGEST_SLOPE = 100.0  # a steeper function is scaled down to this slope, a flat one up to 1
ONE_SIDED_PULL = 1e-4  # keeps a lone barrier from driving its variable to infinity
DUAL_SPREAD = 1e10  # how far gap · dual may stray from μ


class Variables(NamedTuple):
    """A primal-dual point or step. `duals` are the slacks', then each side's of the bounds."""

    x: Array
    slack: Array
    y: Array
    duals: tuple[Array, ...]

    @property
    def row_multipliers(self) -> Array:
        return joined(self.y, self.duals[0])


class Scales(NamedTuple):
    """The scaled objective is f / unit, and the scaled constraints are rows · c."""

    unit: Array
    rows: Array


class Merit(NamedTuple):
    """What the line search compares: f, -Σ log gap, the lone bounds' pull, and the residual θ."""

    objective: Array
    barrier: Array
    pull: Array
    residual: Array

    def barrier_terms(self, mu: Array, unit: Array) -> Array:
        """What φ adds to the objective. However large μ is, the pull stays slight."""
        return mu * self.barrier + jnp.minimum(mu, unit) * self.pull


class Side(NamedTuple):
    """The lower or the upper bounds. A fixed variable has no barrier."""

    sign: int
    bound: Array
    present: Array
    pull: Array


class Barrier:
    """The geometry of one problem's bounds and slacks."""

    def __init__(self, problem: FlatProblem) -> None:
        self.problem = problem
        self.eps = float(jnp.finfo(problem.dtype).eps)
        self.tiny = float(jnp.finfo(problem.dtype).tiny) ** 0.5
        lower, upper = problem.lower, problem.upper
        # Bounds a few roundings apart leave no interior, and fix the variable as equal ones do.
        self.free = ~(upper - lower <= 4 * (self._margin(lower) + self._margin(upper)))
        self.sides = [
            *([self._side(1, lower, upper)] if problem.has_lower else []),
            *([self._side(-1, upper, lower)] if problem.has_upper else []),
        ]
        self.present = (jnp.ones(problem.num_ineq, bool), *(side.present for side in self.sides))

    def _side(self, sign: int, bound: Array, opposite: Array) -> Side:
        present = jnp.isfinite(bound) & self.free
        alone = (present & jnp.isinf(opposite)).astype(bound.dtype)
        return Side(sign, bound, present, ONE_SIDED_PULL * alone)

    def _margin(self, bound: Array) -> Array:
        return jnp.where(jnp.isfinite(bound), self.eps * jnp.abs(bound) + self.tiny, 0)

    def gaps(self, point: Variables) -> tuple[Array, ...]:
        """One gap for each dual; 1 where there is no bound, and the dual is 0."""
        to_bounds = (jnp.where(s.present, s.sign * (point.x - s.bound), 1) for s in self.sides)
        return (point.slack, *to_bounds)

    def gap_steps(self, step: Variables) -> tuple[Array, ...]:
        return (step.slack, *(jnp.where(s.present, s.sign * step.x, 0) for s in self.sides))

    def inside(self, x: Array, push: float = 0.0) -> Array:
        """Move x strictly inside the bounds, by at least the fraction `push` of their size."""
        width = self.problem.upper - self.problem.lower
        for side in self.sides:
            room = self._margin(side.bound)
            if push:
                size = jnp.minimum(jnp.maximum(jnp.abs(side.bound), 1), width)
                room = jnp.maximum(room, push * size)
            nearest = side.bound + side.sign * jnp.where(side.present, room, 0)
            x = jnp.maximum(x, nearest) if side.sign > 0 else jnp.minimum(x, nearest)
        return x

    def clear_of_bounds(self, x: Array, room: Array) -> Array:
        """Move x at least `room` from each bound, or a tenth of the way to the opposite one."""
        room = jnp.fmin(room, (self.problem.upper - self.problem.lower) / 10)
        for side in self.sides:
            near = side.present & (side.sign * (x - side.bound) < room)
            x = jnp.where(near, side.bound + side.sign * room, x)
        return x

    def move(self, point: Variables, step: Variables, primal: Array, dual: Array) -> Variables:
        """The point after a step, with its own length for the duals."""
        return Variables(
            self.inside(point.x + primal * step.x),
            point.slack + primal * step.slack,
            point.y + primal * step.y,
            tuple(z + dual * dz for z, dz in zip(point.duals, step.duals, strict=True)),
        )

    def longest_steps(
        self, point: Variables, step: Variables, fraction: Array
    ) -> tuple[Array, Array]:
        """The primal and dual lengths, up to 1, that use at most `fraction` of any gap or dual."""

        def longest(values: tuple[Array, ...], changes: tuple[Array, ...]) -> Array:
            fastest = fraction
            for value, change in zip(values, changes, strict=True):
                rates = -change / jnp.maximum(value, self.tiny)
                fastest = jnp.maximum(fastest, jnp.max(rates, initial=0))
            return fraction / fastest

        return longest(self.gaps(point), self.gap_steps(step)), longest(point.duals, step.duals)

    @property
    def pairs(self) -> Array:
        """How many gaps have a barrier, but at least one."""
        count = sum(jnp.sum(present, dtype=self.problem.dtype) for present in self.present)
        return jnp.maximum(count, 1)

    def central_duals(self, point: Variables, mu: Array) -> tuple[Array, ...]:
        """The duals on the central path, μ / gap."""
        pairs = zip(self.present, self.gaps(point), strict=True)
        return tuple(jnp.where(present, mu / gap, 0) for present, gap in pairs)

    def safeguard(self, point: Variables, mu: Array) -> Variables:
        """Keep the duals within reach of the central path, so that z / gap tracks μ / gap²."""
        pairs = zip(point.duals, self.central_duals(point, mu), strict=True)
        duals = (jnp.clip(z, central / DUAL_SPREAD, central * DUAL_SPREAD) for z, central in pairs)
        return point._replace(duals=tuple(duals))

    def residuals(self, point: Variables, constraints: Array) -> Array:
        num_eq = self.problem.num_eq
        return joined(constraints[:num_eq], constraints[num_eq:] - point.slack)

    def merit(self, point: Variables, objective: Array, residual: Array) -> Merit:
        slack, *gaps = self.gaps(point)
        barrier, pull = -jnp.sum(jnp.log(slack)), jnp.zeros_like(objective)
        for side, gap in zip(self.sides, gaps, strict=True):
            barrier -= jnp.sum(jnp.log(gap))
            pull += jnp.sum(side.pull * gap)
        return Merit(objective, barrier, pull, residual)

    def bound_gradient(self, point: Variables, mu: Array, unit: Array) -> Array:
        """The gradient in x of the bounds' part of `Merit.barrier_terms`."""
        total = jnp.zeros_like(point.x)
        for side, gap in zip(self.sides, self.gaps(point)[1:], strict=True):
            slope = jnp.minimum(mu, unit) * side.pull - mu / gap
            total += side.sign * jnp.where(side.present, slope, 0)
        return total

    def bound_force(self, point: Variables) -> Array:
        """z_lower - z_upper."""
        pairs = zip(self.sides, point.duals[1:], strict=True)
        return sum((side.sign * z for side, z in pairs), jnp.zeros_like(point.x))

    def product_range(self, point: Variables) -> tuple[Array, Array]:
        """The least and the largest of the products gap · dual."""
        least, most = (jnp.full((), value, point.x.dtype) for value in (jnp.inf, 0))
        for present, gap, z in zip(self.present, self.gaps(point), point.duals, strict=True):
            least = jnp.minimum(
                least, jnp.min(jnp.where(present, gap * z, jnp.inf), initial=jnp.inf)
            )
            most = jnp.maximum(most, max_norm(gap * z))
        return least, most

    def multipliers(self, point: Variables, slope: Array) -> Multipliers:
        """As a `Solution` has them. A fixed variable's is the Lagrangian's `slope` along it."""
        bounds = {sign: jnp.zeros_like(point.x) for sign in (1, -1)}
        for side, z in zip(self.sides, point.duals[1:], strict=True):
            bounds[side.sign] = jnp.where(self.free, z, jnp.maximum(side.sign * slope, 0))
        return Multipliers(point.y, point.duals[0], bounds[1], bounds[-1])


def measure_scales(gradient: Array, curvature: Array, row_slopes: Array, rows: Array) -> Scales:
    """Scale each function so that its slope at the start lies between 1 and `LARGEST_SLOPE`.

    A start can be flat by accident, so that a function is scaled up only if it is small by a
    second measure too: its curvature for the objective, and its value for a constraint.
    """

    def unit(slope: Array, other: Array) -> Array:
        small = jnp.minimum(jnp.maximum(slope, other), 1)
        return jnp.maximum(slope / LARGEST_SLOPE, jnp.where(small > 0, small, 1))

    return Scales(unit(gradient, curvature), 1 / unit(row_slopes, rows))
