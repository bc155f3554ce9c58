"""The linear rows of a problem, and what they imply of its bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp._jax.affine import affine_entries
from jaxnlp._jax.sparsity.detection import jacobian_pattern
from jaxnlp._jax.sparsity.facts import NoStructure, links
from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import joined
from jaxnlp.linalg.scatter import add_at, max_at, spread
from jaxnlp.linalg.sparse import SparseMatrix
from jaxnlp.solvers.common.integers import integer_mask
from jaxnlp.sparse.derivatives import ColouredDerivatives

ULPS = 16  # of rounding in a coefficient, or in the sum of a row's terms
MOST_ROUNDS = 8  # of tightening, which on unbounded integers need never end
MOST_REMAINDERS = 64  # each at least halves the divisor, so this passes any precision


class Box(NamedTuple):
    lower: Array
    upper: Array


class LinearRows(NamedTuple):
    """Rows a · x + b >= 0, by their entries. One that is not linear has a = 0 and b = inf.

    Row 0 is the negated objective. The equalities follow, then their negatives, then the rest.

    Attributes:
        sizes: each row's largest coefficient.
    """

    rows: Array
    columns: Array
    coefficients: Array
    constants: Array
    sizes: Array

    @classmethod
    def of(cls, problem: FlatProblem) -> "LinearRows":
        def stacked(x: Array) -> Array:
            objective, eq, ineq = problem.evaluate(x)
            return joined(-objective[None], eq, -eq, ineq)

        origin = jnp.zeros(problem.size, problem.dtype)
        affine = affine_entries(stacked, origin, ["without_infinity"])
        constants = affine(origin)
        try:
            rows, columns, coefficients = _entries(affine, origin)
        except NoStructure:  # Too many entries to hold: no row is used.
            rows = columns = np.zeros(0, int)
            coefficients, constants = origin[:0], jnp.full_like(constants, jnp.inf)
        sizes = max_at(jnp.zeros_like(constants), rows, jnp.abs(coefficients))
        linear = jnp.isfinite(constants + sizes)
        return cls(
            jnp.asarray(rows, jnp.int32),
            jnp.asarray(columns, jnp.int32),
            jnp.where(linear[rows], coefficients, 0),
            jnp.where(linear, constants, jnp.inf),
            jnp.where(linear, sizes, 0),
        )

    def tighten(self, problem: FlatProblem, box: Box, ceiling: Array) -> tuple[Box, Array]:
        """A box that keeps each feasible point of a value up to `ceiling`; and if it is empty."""
        integer, constants = integer_mask(problem), self.constants.at[0].add(ceiling)

        def again(carry: tuple[Box, Array, Array, Array]) -> tuple[Box, Array, Array, Array]:
            old, _, _, rounds = carry
            new, empty = self._once(problem, old, constants)
            changed = (new.lower > old.lower) | (new.upper < old.upper)
            moved = jnp.any(changed & (integer | (new.lower == new.upper)))
            # What the first round gives the continuous variables reaches the integers in the next.
            going = (moved | ((rounds == 1) & ~integer.all())) & ~empty & (rounds < MOST_ROUNDS)
            return new, empty, going, rounds + 1

        first = (box, jnp.asarray(False), jnp.asarray(True), jnp.int32(1))
        return lax.while_loop(lambda carry: carry[2], again, first)[:2]

    def spacings(self, problem: FlatProblem) -> Array:
        """For each row, a number of which a · x is always a multiple; or else zero.

        It is the greatest common divisor of the coefficients, by Euclid's algorithm.
        """
        sizes = jnp.abs(self.coefficients)

        def divide(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            divisors, _, rounds = carry
            divisor = spread(divisors, self.rows)
            left = jnp.where(rounds == 0, sizes, _remainder(sizes, divisor))
            smaller = -max_at(
                -divisors, self.rows, jnp.where(left > _noise(sizes), -left, -jnp.inf)
            )
            return smaller, jnp.any(smaller < divisors) | (rounds == 0), rounds + 1

        going = lambda carry: carry[1] & (carry[2] < MOST_REMAINDERS)
        divisors = lax.while_loop(going, divide, (self.sizes, jnp.asarray(True), jnp.int32(0)))[0]
        continuous = spread(jnp.asarray(~integer_mask(problem)), self.columns)
        return jnp.where(self._sums(jnp.where(continuous, sizes, 0)) > 0, 0, divisors)

    def indivisible(self, problem: FlatProblem, spacings: Array) -> Array:
        """Whether an equality's constant lies between the values that integers can give it."""
        equalities = slice(1, 1 + problem.num_eq)
        constants, spacings = self.constants[equalities], spacings[equalities]
        margins = self._tolerances(problem)[equalities] + _noise(jnp.abs(constants))
        return jnp.any((spacings > 0) & (_remainder(constants, spacings) > margins))

    def _once(self, problem: FlatProblem, box: Box, constants: Array) -> tuple[Box, Array]:
        """Bound each variable by giving all the others in a row their most helpful values."""
        a, integer, helpful = self.coefficients, integer_mask(problem), self._helpful(box)
        endless = (a != 0) & ~jnp.isfinite(helpful)
        helpful = jnp.where(jnp.isfinite(helpful), helpful, 0)
        most, unlimited = constants + self._sums(a * helpful), self._sums(endless.astype(a.dtype))
        noise = _noise(self._sums(jnp.abs(a * helpful)) + jnp.abs(constants))
        lenient = most + noise + self._tolerances(problem)
        # A row with nothing to spare, and no rounding, fixes its continuous variables exactly.
        strict = jnp.maximum(most + noise, jnp.where(unlimited == 0, 0, -jnp.inf))

        whole = spread(jnp.asarray(integer), self.columns)
        limits = (
            helpful - jnp.where(whole, spread(lenient, self.rows), spread(strict, self.rows)) / a
        )
        known = (spread(unlimited, self.rows) == endless) & jnp.isfinite(limits)
        lower = max_at(box.lower, self.columns, jnp.where(known & (a > 0), limits, -jnp.inf))
        upper = -max_at(-box.upper, self.columns, jnp.where(known & (a < 0), -limits, -jnp.inf))
        # Continuous bounds may cross within tolerance. If by more, a row shows it next time.
        lower = jnp.where(integer, jnp.ceil(lower), jnp.minimum(lower, box.upper))
        upper = jnp.where(integer, jnp.floor(upper), jnp.maximum(upper, lower))
        return Box(lower, upper), jnp.any((unlimited == 0) & (lenient < 0)) | jnp.any(lower > upper)

    def _helpful(self, box: Box) -> Array:
        """For each entry, the bound at which its term is largest."""
        lower, upper = (spread(side, self.columns) for side in box)
        return jnp.where(self.coefficients > 0, upper, lower)

    def _tolerances(self, problem: FlatProblem) -> Array:
        """By how much each row must be missed before an integer is ruled out."""
        return problem.tol * jnp.where(self.sizes > 0, self.sizes, 1)

    def _sums(self, terms: Array) -> Array:
        return add_at(jnp.zeros_like(self.constants), self.rows, terms)


def _entries(affine: Callable[[Array], Array], x: Array) -> tuple[np.ndarray, np.ndarray, Array]:
    """The rows, columns and values of the Jacobian's entries."""
    none = np.zeros(0, int)
    pattern = jacobian_pattern(affine, x)
    if not pattern.nnz:
        return none, none, x[:0]
    derivatives = ColouredDerivatives(links(none, none, (x.size, x.size)), pattern)
    jacobian = derivatives.linearize(lambda x: (jnp.zeros((), x.dtype), affine(x)), x).jacobian
    assert isinstance(jacobian, SparseMatrix)
    return jacobian.pattern.rows, jacobian.pattern.columns, jacobian.entries


def _remainder(numbers: Array, divisors: Array) -> Array:
    """The distance to the nearest multiple."""
    return jnp.abs(numbers - divisors * jnp.round(numbers / divisors))


def _noise(magnitudes: Array) -> Array:
    return ULPS * jnp.finfo(magnitudes.dtype).eps * magnitudes
