"""The manifold V(G) of Section 2 near one point, and the field Ψ on it.

The rows of G are the equalities, the inequalities and the bounds. A row c ≥ 0 becomes c - s² = 0.
A `Chart` gives coordinates in which the metric is Euclidean: x moves by `axes @ u`, and each slack
is held as √weight · s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import ROUNDING_ULPS
from jaxnlp.linalg.dense import joined

Projector = Callable[[Array, Array, Array, Array], tuple[Array, Array]]

SPARE_ROWS = 20  # inequalities in the projection, beyond two for each variable
LEAVING_SLACK = 0.1  # the least share of a row that its slack has, once the flow pulls away from it
LEAST_CURVATURE = 0.2  # Powell's damping of the BFGS update
CENTRING = 0.05  # of the rate of descent: the least that a slack's weight allows for z c


class Site(NamedTuple):
    """The objective and all the rows of G at x, with their derivatives."""

    x: Array
    objective: Array
    gradient: Array
    rows: Array
    jacobian: Array

    @property
    def rows_finite(self) -> Array:
        return jnp.isfinite(jnp.sum(jnp.abs(self.jacobian)) + jnp.sum(jnp.minimum(self.rows, 0)))

    @property
    def finite(self) -> Array:
        return self.rows_finite & jnp.isfinite(self.objective + jnp.sum(jnp.abs(self.gradient)))

    @property
    def noise(self) -> Array:
        """The rounding error of each row."""
        ulps = ROUNDING_ULPS * float(jnp.finfo(self.x.dtype).eps)
        return ulps * (jnp.abs(self.jacobian) @ jnp.abs(self.x))


class Metric(NamedTuple):
    """`axes` is the identity in the paper's flow. Once `adapted`, it follows the curvature."""

    axes: Array
    adapted: Array
    rate: Array  # |Ψ|², the rate of descent (6)


class Chart(NamedTuple):
    """The rows in the projection, which stay the same throughout a step."""

    axes: Array
    chosen: Array
    near: Array
    weights: Array
    slacks: Array


class Field(NamedTuple):
    """Ψ in a chart's coordinates, x's and then the slacks', and the multipliers of all rows."""

    velocity: Array
    multipliers: Array


def euclidean_metric(x: Array) -> Metric:
    """The paper's metric."""
    return Metric(jnp.eye(x.size, dtype=x.dtype), jnp.asarray(False), jnp.zeros((), x.dtype))


def updated_axes(axes: Array, move: Array, change: Array) -> Array:
    """The BFGS update of axes @ axes.T, for a move in the chart and the change in ∂L/∂x."""
    change, length = change @ axes, move @ move
    curvature = move @ change
    damped = jnp.maximum(curvature, LEAST_CURVATURE * length)
    share = jnp.where(curvature < damped, (length - damped) / (length - curvature), 1)
    change = share * change + (1 - share) * move
    update = jnp.outer(axes @ move, move / jnp.sqrt(damped) / jnp.sqrt(length) - change / damped)
    return jnp.where(jnp.all(jnp.isfinite(update)), axes + update, axes)


def site_of(problem: FlatProblem, point: Linearization) -> Site:
    """Add the bounds as rows, and leave out the slopes of fixed variables."""
    x, free = point.x, problem.lower < problem.upper
    axes = jnp.eye(x.size, dtype=x.dtype)
    blocks = [(point.constraints, point.jacobian.entries)]
    blocks += [(x - problem.lower, axes)] * problem.has_lower
    blocks += [(problem.upper - x, -axes)] * problem.has_upper
    rows, jacobian = (joined(*parts) for parts in zip(*blocks, strict=True))
    gradient, jacobian = jnp.where(free, point.gradient, 0), jnp.where(free[None, :], jacobian, 0)
    return Site(x, point.objective, gradient, rows, jacobian)


def site_at(problem: FlatProblem, x: Array) -> Site:
    """Evaluate at the nearest point within the bounds."""
    return site_of(problem, problem.algebra.linearize(problem.functions, problem.clip(x)))


def misses(problem: FlatProblem, rows: Array) -> Array:
    """G itself, with each slack at its best value."""
    return jnp.where(np.arange(rows.size) < problem.num_eq, rows, jnp.minimum(rows, 0))


def chart_at(
    problem: FlatProblem, site: Site, metric: Metric, multipliers: Array, reach: Array
) -> Chart:
    """Choose the rows within `reach` of x, and give them slacks that put x on the manifold."""
    norms = jnp.linalg.norm(site.jacobian, axis=1)
    is_eq = np.arange(norms.size) < problem.num_eq
    distances = jnp.where(is_eq, -jnp.inf, (site.rows - 2 * site.noise) / norms)
    distances = jnp.where(norms > 0, distances, jnp.inf)
    most = problem.num_eq + 2 * problem.size + SPARE_ROWS
    chosen = lax.top_k(-distances, most)[1] if most < norms.size else jnp.arange(norms.size)
    near = distances[chosen] <= reach
    has_slack = near & (chosen >= problem.num_eq)
    z, norms, rows = multipliers[chosen], norms[chosen], site.rows[chosen]
    gaps = jnp.where(has_slack, jnp.maximum(rows, 0), 0)

    # The paper's weight is 1; dividing by the row's length makes its units immaterial. The adapted
    # weight is the Lagrangian's curvature 2 |z| in s, kept from vanishing before z is known.
    typical = jnp.linalg.norm(site.gradient) / norms
    least = jnp.fmin(CENTRING * metric.rate / gaps, jnp.where(z < 0, CENTRING, 1) * typical)
    weights = jnp.where(metric.adapted, 2 * jnp.maximum(jnp.abs(z), least), 1 / norms)
    weights = jnp.where(has_slack & (weights > 0), weights, 1)

    # A slack of zero would stay zero for ever.
    leaving = has_slack & (z < 0) & (rows >= -site.noise[chosen])
    lengths = jnp.linalg.norm(site.jacobian[chosen] @ metric.axes, axis=1)
    least_slacks = jnp.where(leaving, LEAVING_SLACK * lengths * weights / 2, 0)
    slacks = jnp.maximum(jnp.sqrt(weights * gaps), least_slacks)
    return Chart(metric.axes, chosen, near, weights, slacks)


def field_at(project: Projector, chart: Chart, site: Site, slacks: Array) -> Field:
    """Equation (1), for a minimisation: the negative gradient, projected on the tangent space."""
    zero = jnp.zeros_like(slacks)
    projected, y = project_in(project, chart, site, slacks, site.gradient @ chart.axes, zero)
    velocity = -joined(projected, 2 * slacks / chart.weights * y)
    return Field(velocity, jnp.zeros_like(site.rows).at[chart.chosen].set(y))


def project_in(
    project: Projector, chart: Chart, site: Site, slacks: Array, point: Array, rhs: Array
) -> tuple[Array, Array]:
    """Project on J_G φ = rhs, where J_G is the Jacobian (2) of the near rows."""
    if slacks.size == 0:
        return point, slacks
    rows = jnp.where(chart.near[:, None], site.jacobian[chart.chosen] @ chart.axes, 0)
    diagonal = -2 * slacks / chart.weights
    lengths = jnp.hypot(jnp.linalg.norm(rows, axis=1), diagonal)
    used = chart.near & (lengths != 0)
    scales = jnp.where(used, 1 / lengths, 0)
    diagonal, rhs = jnp.where(used, diagonal * scales, 1), jnp.where(used, rhs * scales, 0)
    nearest, y = project(scales[:, None] * rows, diagonal, point, rhs)
    return nearest, scales * y
