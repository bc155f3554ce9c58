"""The sizes against which the derivative rule measures, taken from the derivatives at the point.

They follow the units of a variable, a row or the objective. |x| gives only the rounding, and the
objective's value is never read, so that an origin or a constant changes no verdict.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import Matrix, finite_part, joined, max_norm

BEND_SHARE = 0.03  # small, since a length that is overstated overstates a curvature twice
ROUNDS = 6  # of rows, across which a length reaches a variable that is not in the objective


class Tolerances(NamedTuple):
    """Relative sizes, as powers of the dtype's precision."""

    eps: float
    zero: float  # what rounding leaves of a gap or a multiplier after Newton's method
    noise: float  # what it may come to in one solve
    coarse: float  # far above any noise: a component or a change of this size is real
    tiny: float  # the least absolute size that can be inverted and then multiplied

    @classmethod
    def of(cls, like: Array) -> "Tolerances":
        eps, tiny = float(jnp.finfo(like.dtype).eps), float(jnp.finfo(like.dtype).tiny)
        return cls(eps, eps**0.8, eps ** (2 / 3), eps**0.25, tiny**0.75)


class Metric(NamedTuple):
    """The diagonal scaling of a KKT matrix."""

    objective: Array  # a typical change in the objective
    lengths: Array  # the change in each variable that goes with it
    curvature: Array  # the Hessian's diagonal W, raised where a variable has little or none
    schur: Array  # the diagonal of J W⁻¹ Jᵀ: how far a unit of its multiplier moves a row
    row_sizes: Array  # |J| lengths, or 1 for a row with no gradient

    @classmethod
    def of(cls, objective: Array, lengths: Array, curvature: Array, jacobian: Matrix) -> "Metric":
        slopes = finite_magnitudes(jacobian)
        schur = slopes.with_entries(slopes.entries**2).dot(1 / curvature)
        flat = schur <= Tolerances.of(lengths).tiny
        sizes = jnp.where(flat, 1, slopes.dot(lengths))
        return cls(objective, lengths, curvature, jnp.where(flat, 0, schur), sizes)

    def no_finer_than(self, bends: Array, y: Array) -> "Metric":
        """With each row's size at least a share of its curvature, as far as its multiplier allows.

        A gradient that vanishes at the solution, as that of x₀ x₁ at 0, then counts as none.
        """
        most = self.lengths.size * self.objective / jnp.abs(y)
        least = BEND_SHARE * jnp.minimum(finite_part(jnp.abs(bends)), most)
        schur = jnp.maximum(self.schur, least * (least / self.objective))
        sizes = jnp.maximum(jnp.where(self.schur > 0, self.row_sizes, 0), least)
        return self._replace(schur=schur, row_sizes=jnp.where(schur > 0, sizes, 1))

    def resolution(self, x: Array) -> Array:
        """The rounding of x, in lengths."""
        return Tolerances.of(x).eps * (1 + max_norm(x / self.lengths))


def measure(
    problem: FlatProblem, at: Linearization, hessian: Any, held: Array, error: Array, least: Array
) -> Metric:
    """The metric near a solution, from the multipliers `held` of the rows and the bounds.

    No length is below the `error` in x, and the objective's scale is not below `least`.
    """
    x, (eps, _, _, coarse, tiny) = at.x, Tolerances.of(at.x)
    y, z = held[: -x.size], jnp.abs(held[-x.size :])
    slopes, gaps = finite_magnitudes(at.jacobian), finite_part(jnp.abs(at.constraints))
    forces = finite_part(jnp.abs(at.gradient)) + slopes.transpose_dot(jnp.abs(y))
    bends = coupled = finite_part(jnp.abs(hessian.diagonal()))
    grain = eps / coarse * jnp.abs(x) + jnp.abs(error)
    floor = jnp.maximum(jnp.max(grain * (forces + bends * grain)), least)

    # The work that a force does before the curvature spends it, or before it meets a constraint.
    if not problem.algebra.matrix_free:
        coupled = forces * finite_magnitudes(hessian).dot(_inverse(forces))
    spent = jnp.where(z > coarse * forces, 0, forces / jnp.where(bends > 0, bends, coupled))
    # A force that nothing balances is about to close its gap, which then is error too.
    unbalanced = jnp.abs(at.gradient - at.jacobian.transpose_dot(y)) - z
    borne = jnp.where(unbalanced > forces / 2, 0, forces)
    to_bounds = borne * (x - problem.lower), borne * (problem.upper - x)
    reaches = joined(gaps / slopes.dot(_inverse(borne)), *to_bounds)
    works = joined(forces * spent, jnp.where(eps * reaches < floor, reaches, 0))
    # Those below the floor are the answer's error. A power mean of the rest ignores vast ones.
    real = jnp.isfinite(works) & (works > floor)
    mean = jnp.sum(real, dtype=x.dtype) / jnp.sum(jnp.where(real, lax.rsqrt(jnp.sqrt(works)), 0))
    objective = jnp.maximum(finite_part(mean) ** 4, jnp.maximum(floor, tiny**0.5))
    # The rounding of a large force moves x as well, and the lengths must stay above that.
    largest = jnp.max(finite_part(forces * spent))
    objective = jnp.clip(eps / coarse * largest, objective, objective / coarse)
    objective = jnp.where(jnp.any(forces + bends > 0) | (least > 0), objective, 1)

    # A variable that is not in the objective owes its force and its curvature to multipliers,
    # which may be mere error. So it takes its length from those that share its rows. Of those that
    # none reaches, the curved take their own and pass it on. In the last round the rest take their
    # own, or else what the rows' rounding shows.
    width = problem.upper - problem.lower
    rates = forces / objective + jnp.sqrt(bends / objective) + _inverse(width)

    def spread(lengths: Array, turn: Array) -> tuple[Array, None]:
        last = turn == 2 * ROUNDS
        own = (last & (rates > 0)) | ((turn == ROUNDS) & (bends > 0))
        sizes = slopes.dot(jnp.maximum(lengths, last * grain))
        pull = slopes.transpose_dot(_inverse(jnp.where(sizes > 0, sizes + gaps, 0)))
        found = _inverse(jnp.where(own, rates, (pull > 0) * (rates + pull)))
        return jnp.where(lengths > 0, lengths, found), None

    known = jnp.where((at.gradient != 0) | ((forces == 0) & (bends > 0)), _inverse(rates), 0)
    # At rest, all forces are error, and the longest length that is known stands in.
    at_rest = (finite_part(mean) ** 4 < tiny**0.5) & jnp.any(known > 0)
    lengths = lax.scan(spread, known, np.arange(2 * ROUNDS + 1, dtype=np.int32) * ~at_rest)[0]
    lengths = jnp.where(lengths > 0, lengths, jnp.where(jnp.any(lengths > 0), jnp.max(lengths), 1))
    lengths = jnp.clip(jnp.maximum(lengths, grain), tiny**0.5, tiny**-0.4)
    # Low enough to leave real curvature alone, and high enough that a variable with none does not
    # make the rows that it enters look alike.
    curvature = jnp.maximum(bends, eps**0.2 * objective / lengths**2)
    return Metric.of(objective, lengths, curvature, at.jacobian)


def finite_magnitudes(matrix: Matrix) -> Matrix:
    """The absolute values of a matrix, with zero for any that is not finite."""
    return matrix.with_entries(finite_part(jnp.abs(matrix.entries)))


def probe(like: Array, draw: Array | int = 0) -> Array:
    """A vector with no symmetry and no small entry, another for each `draw`."""
    phases = np.random.default_rng(like.size).uniform(1, 6, like.size).astype(like.dtype)
    turns = phases * (draw + 1)  # A sawtooth compiles to less than a sine.
    wave = 2 * (turns - jnp.floor(turns)) - 1
    return jnp.where(wave < 0, -0.2, 0.2) + 0.8 * wave


def _inverse(values: Array) -> Array:
    """1 / values, where a zero says nothing and gives zero."""
    return finite_part(jnp.reciprocal(values))
