"""Step 8: the two tests of Section 7, and the shared check."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import Curvature
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import DenseMatrix, joined
from jaxnlp.solvers.accelerated_multiplier.basis import Estimate
from jaxnlp.solvers.accelerated_multiplier.scaling import Scaled, Scaling
from jaxnlp.solvers.accelerated_multiplier.search import Search


def resolution(here: Scaled, estimate: Estimate, search: Search) -> Array:
    """σ of (42): the relative length of the Newton step that remains, in x and λ."""
    remaining = joined(search.proposal.step, search.forecast - estimate.rows)
    length = jnp.linalg.norm(joined(here.x, estimate.rows))
    return jnp.linalg.norm(remaining) / (length + 1)


def user_multipliers(
    problem: FlatProblem, scaling: Scaling, point: Linearization, estimate: Estimate
) -> Multipliers:
    """The estimates in the user's units. A fixed variable's bounds take up all its slope."""
    rows = estimate.rows * scaling.objective / scaling.rows
    bounds = estimate.bounds * scaling.objective / scaling.variables
    slope = point.gradient - point.jacobian.transpose_dot(rows)
    bounds = jnp.where((problem.lower == problem.upper) & jnp.isfinite(slope), slope, bounds)
    eq, ineq = jnp.split(rows, [problem.num_eq])
    return Multipliers(eq, ineq, jnp.maximum(bounds, 0), jnp.maximum(-bounds, 0))


def user_curvature(scaling: Scaling, x: Array, hessian: Array) -> Curvature:
    """The size of a scaled Hessian in the user's units."""
    hessian *= scaling.objective / scaling.variables[:, None] / scaling.variables
    return Curvature.of(DenseMatrix(hessian), x)
