"""The one success check: finite, feasible, stationary, and no worse than a feasible start.

An error may be `tol` times its function's scale, the larger of that at the start and that here,
plus what rounding explains. It is also held to √tol of its own terms here, so that nothing large
elsewhere, or earlier, can hide it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core import scales
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import Curvature, Reference, Scale
from jaxnlp.core.solution import Multipliers, Residuals
from jaxnlp.linalg.dense import Diagonal, finite_part, joined, max_norm, over

STEEPEST = 1e15  # a steeper start is high on an exponential, whose valleys rounding can hide
MARGIN = 10  # for an error over a whole length, since the scale counts only the largest term
NOISE = 16  # times the rounding that the derivatives show: a function has terms that they do not


class Assessment(NamedTuple):
    """The residuals of a point, and what the check makes of them.

    Attributes:
        optimal_if_stalled: it passes, should the solver get no further. None says `optimal`.
        kinks: the slopes that the check used for the functions' kinks, if the method chose them.
    """

    residuals: Residuals
    feasible: Array
    optimal: Array
    optimal_if_stalled: Array | None = None
    kinks: Array | None = None

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Assessment":
        """Of a point that is yet to be checked."""
        unknown, no = jnp.full((), jnp.inf, dtype), jnp.asarray(False)
        return cls(Residuals(unknown, unknown, unknown), no, no, no)

    def passes(self, stalled: Array) -> Array:
        lenient = self.optimal if self.optimal_if_stalled is None else self.optimal_if_stalled
        return self.optimal | (stalled & lenient)


class Errors(NamedTuple):
    """Each row's violation and each variable's error in stationarity, beside what is allowed."""

    rows: Array
    allowed_rows: Array
    variables: Array
    allowed_variables: Array


def reference_at(problem: FlatProblem, x0: Array) -> Reference:
    """Measure the start, evaluating the derivatives there."""
    return Reference.at(problem, problem.algebra.linearize(problem.functions, x0))


def assess(
    problem: FlatProblem, x: Array, multipliers: Multipliers | None, start: Reference
) -> tuple[Assessment, Linearization, Multipliers]:
    """Check x from scratch. Bound multipliers that are None are read off the gradient."""
    point = problem.algebra.linearize(problem.functions, x)
    multipliers = complete_multipliers(problem, point, multipliers)
    lengths = scales.scale_at(problem, point, jnp.abs(x - start.x)).lengths
    curvature = scales.probe_curvature(problem, x, joined(*multipliers[:2]), lengths)
    return check(problem, point, multipliers, start, curvature), point, multipliers


def check(
    problem: FlatProblem,
    point: Linearization,
    multipliers: Multipliers,
    start: Reference,
    curvature: Curvature | None = None,
) -> Assessment:
    """Check a point whose derivatives are at hand.

    Without `curvature`, the change in the gradient since the start stands in for it.
    """
    scale = scales.scale_at(problem, point, jnp.abs(point.x - start.x), curvature)
    if curvature is None:
        lengths, first = scale.lengths, start.scale.slopes
        # One component may have been zero at the start by accident.
        least = scales.rounding(problem.dtype) ** 0.5 * max_norm(first * lengths) / lengths
        change = jnp.maximum(jnp.abs(first - scale.slopes), least)
        curvature = Curvature(Diagonal(change / lengths), jnp.zeros_like(change))
    found, stalled = (
        conditions(problem, point, multipliers, start, scale, curvature, stalled)[0]
        for stalled in (False, True)
    )
    inside = jnp.all(problem.clip(point.x) == point.x)
    return Assessment(*found[:2], inside & found.optimal, inside & stalled.optimal)


def conditions(*inputs: Any) -> tuple[Assessment, Array]:
    """`itemised`, without the errors."""
    return itemised(*inputs)[:2]


def itemised(
    problem: FlatProblem,
    point: Linearization,
    multipliers: Multipliers,
    start: Reference,
    scale: Scale,
    curvature: Curvature,
    stalled: Array | bool,
    uncertified: Array | None = None,
) -> tuple[Assessment, Array, Errors]:
    """The assessment; whether it is a KKT point, even if one above the start; and the errors.

    A solver that has `stalled` has met noise that cannot be seen from here. It is allowed more
    rounding, and any slope whose gain would be lost in the rounding of the objective. The gradient
    may hold slopes of kinks, which are `uncertified` in as far as they are no subgradient.
    """
    x, lengths, tol, ulps = point.x, scale.lengths, problem.tol, scales.rounding(problem.dtype)
    root_tol, noisier = tol**0.5, jnp.where(stalled, NOISE, 1).astype(x.dtype)
    x_noise = noisier * ulps * (jnp.abs(x) + lengths)
    row_noise = noisier * scales.row_rounding(point, scale, start.scale)

    # A row's scale can overstate it, and `tol` in the user's units is always within reach.
    row_tol = tol * jnp.minimum(jnp.maximum(start.scale.rows, scale.rows), 1)
    row_tol = jnp.minimum(row_tol, root_tol * scale.rows) + row_noise
    violations = scales.violations(problem, point)
    feasible = jnp.all(violations <= row_tol)

    def slack_force(z: Array, gap: Array, noise: Array, size: Array) -> Array:
        """A multiplier is an error in as far as its constraint is slack."""
        share = jnp.where(gap > noise, jnp.minimum(over(gap - noise, size), 1), 0)
        return jnp.where(z >= 0, z * share, jnp.inf)

    y = joined(multipliers.eq, multipliers.ineq)
    rows = jnp.where(np.arange(y.size) < problem.num_eq, 0, y), point.constraints
    sides = [(multipliers.lower, x - problem.lower)] * problem.has_lower
    sides += [(multipliers.upper, problem.upper - x)] * problem.has_upper
    error = scales.row_terms(point, slack_force(*rows, row_noise, scale.rows))
    error += sum(slack_force(*side, x_noise, lengths) for side in sides)
    error = error if uncertified is None else error + uncertified
    products = joined(*(jnp.where(z == 0, 0, z * jnp.abs(gap)) for z, gap in (rows, *sides)))

    # A fixed variable is stationary whatever its slope, even an infinite one.
    movable = lambda values: jnp.where(problem.lower == problem.upper, 0, values)
    slopes, force = movable(jnp.abs(point.gradient)), multipliers.lower - multipliers.upper
    residual = movable(jnp.abs(point.gradient - point.jacobian.transpose_dot(y) - force))
    terms, value = slopes + movable(scales.row_terms(point, y)), jnp.abs(point.objective)
    # The multipliers, which may have run away, are kept out of the objective's scale.
    objective = max_norm(jnp.maximum(slopes, start.scale.slopes) * lengths)
    objective = jnp.where(objective > 0, objective, 1)
    # A variable that the objective does not depend on goes by the terms of those that it does.
    own = jnp.where(slopes > 0, (terms + curvature.sizes.dot(lengths)) * lengths, 0)
    own = jnp.where(slopes > 0, own, jnp.where(jnp.any(slopes > 0), max_norm(own), jnp.inf))
    allowed = jnp.minimum(MARGIN * tol * objective, root_tol * own + tol**2 * objective)
    allowed = over(allowed, lengths)
    # While it can, a solver goes on until the gradient is small in the user's units too.
    steep, in_units = start.scale.objective > STEEPEST, tol * jnp.maximum(max_norm(slopes), 1)
    allowed = jnp.where(stalled & ~steep, allowed, jnp.minimum(allowed, in_units))
    # By Cauchy and Schwarz, this bounds the terms in the gradient of a sum of squares.
    summed = jnp.sqrt(value) * jnp.sqrt(curvature.sizes.diagonal())
    unseen = noisier * ulps * curvature.times_x + jnp.where(stalled, ulps**0.5, ulps) * summed
    allowed += noisier * ulps * terms + jnp.where(steep, jnp.minimum(unseen, root_tol), unseen)
    errors = Errors(violations, row_tol, residual + movable(error), allowed)
    stationary = jnp.all(errors.variables <= allowed) & jnp.isfinite(value + objective)
    # Multipliers whose terms cancel in most of their digits prove nothing.
    stationary &= ulps**0.6 * max_norm(terms * lengths) <= objective

    leeway = MARGIN * tol * jnp.maximum(start.scale.objective, scale.objective)
    leeway += jnp.sum(finite_part(products)) + jnp.abs(y) @ row_tol
    leeway += NOISE * (ulps * value + (slopes + summed) @ x_noise)
    improved = point.objective <= start.ceiling + leeway
    residuals = Residuals(max_norm(residual), max_norm(violations), max_norm(products))
    stationary &= feasible
    return Assessment(residuals, feasible, stationary & improved), stationary, errors


def complete_multipliers(
    problem: FlatProblem, point: Linearization, multipliers: Multipliers | None
) -> Multipliers:
    """Fill in what a solver left as None: zeros for constraints, the slope for a near bound."""
    given = multipliers or Multipliers()
    zero = problem.zero_multipliers()
    eq = zero.eq if given.eq is None else given.eq
    ineq = zero.ineq if given.ineq is None else jnp.maximum(given.ineq, 0)
    slope = point.gradient - point.jacobian.transpose_dot(joined(eq, ineq))
    # Generous, since the check counts the multiplier of a bound that is slack as an error.
    near = jnp.sqrt(problem.tol) * jnp.maximum(jnp.abs(point.x), 1)
    lower = jnp.where(point.x - problem.lower <= near, jnp.maximum(slope, 0), 0)
    upper = jnp.where(problem.upper - point.x <= near, jnp.maximum(-slope, 0), 0)
    return Multipliers(
        eq,
        ineq,
        lower if given.lower is None else given.lower,
        upper if given.upper is None else given.upper,
    )


def with_bound_forces(
    problem: FlatProblem, point: Linearization, given: Multipliers
) -> Multipliers:
    """An answer's multipliers. A solver with its own test leaves those of the bounds at zero."""
    read = complete_multipliers(problem, point, Multipliers(given.eq, given.ineq))
    left = jnp.all((given.lower == 0) & (given.upper == 0))
    return Multipliers(*(jnp.where(left, *pair) for pair in zip(read, given, strict=True)))
