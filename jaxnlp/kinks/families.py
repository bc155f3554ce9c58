"""The formulas of each kind of kink: the largest s · a over the slopes s of a ball or a simplex.

Rounded over a width ε, it is the largest s · a + ε excess(s), and the slopes that attain this are
central. Arrays have a row for each kink. A width is in the units of the argument a, and may be 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.nonsmooth import MAX, NORM, PAIR

TO_BOUNDARY = 0.9  # the share of a slope's room that one step may use up
SECULAR_STEPS = 6  # Newton's method on the secular equation is then at the rounding


class Rounded(NamedTuple):
    """Kinks at an argument. Their value is that of the `central` slopes, plus the `excess`."""

    argument: Array
    width: Array
    central: Array
    excess: Array


class Response(NamedTuple):
    """How Newton's method changes the slopes: by `centring` + D da, for a change da.

    D is the matrix of the quadratic form  min over τ of  Σ stiffness (da - coupling τ)² + own τ².
    """

    centring: Array
    stiffness: Array
    coupling: Array
    own: Array

    def level(self, change: Array) -> Array:
        """The τ of a change, whose further axes pass through."""
        weights = self.stiffness * self.coupling
        total = jnp.sum(weights * self.coupling, axis=1) + self.own
        shares = _over(weights, total[:, None])
        return jnp.sum(jnp.expand_dims(shares, range(2, change.ndim)) * change, axis=1)

    def to(self, change: Array) -> Array:
        if change.shape[1] > 1:
            change -= self.coupling * self.level(change)[:, None]
        return self.centring + self.stiffness * change

    def times(self, weight: Array) -> "Response":
        centring, stiffness = weight[:, None] * self.centring, weight[:, None] * self.stiffness
        return Response(centring, stiffness, self.coupling, weight * self.own)


class Ball:
    """A norm, rounded to √(|a|² + ε²). The larger of two numbers is a norm of one entry."""

    def rounded(self, a: Array, width: Array) -> Rounded:
        radius = _root(jnp.sum(a * a, axis=1) + width**2)
        slopes = _over(a, radius[:, None])
        if a.shape[1] == 1:  # With no width it must be ±1 exactly, which a quotient need not be.
            slopes = jnp.where(width[:, None] > 0, slopes, jnp.sign(a))
        return Rounded(a, width, slopes, _over(width**2, radius))

    def excess(self, slopes: Array) -> Array:
        return jnp.sqrt(jnp.maximum(1 - jnp.sum(slopes * slopes, axis=1), 0))

    def most_excess(self, entries: int) -> float:
        return 1.0

    def gap(self, kinks: Rounded, slopes: Array) -> Array:
        """The rounded value less slopes · a: zero if they are a subgradient of the true kink."""
        return jnp.sum((kinks.central - slopes) * kinks.argument, axis=1) + kinks.excess

    def distance(self, a: Array) -> Array:
        """From the kink."""
        return _length(a)

    def facing(self, a: Array, direction: Array, near: Array) -> Array:
        """The slopes just beside the kink in this direction, for an argument so `near` to it."""
        return self.rounded(direction, 0 * near).central

    def response(self, kinks: Rounded, slopes: Array, give: Array) -> Response:
        """From radius · slopes = a, with `give` added to the radius as dual regularisation."""
        a, radius = kinks.argument, self.gap(kinks, 0 * slopes)[:, None]
        inverse = _over(1, radius + give[:, None])
        aligned = jnp.minimum(jnp.sum(slopes * kinks.central, axis=1, keepdims=True), 1)
        centring = inverse * radius * (kinks.central - slopes)
        if a.shape[1] == 1:
            return Response(centring, inverse * (1 - aligned), 0 * a, 0 * give)
        aligned = jnp.maximum(aligned, 0)
        coupling = jnp.sqrt(aligned) * _over(a, _length(a)[:, None])
        return Response(centring, inverse + 0 * a, coupling, (inverse * (1 - aligned))[:, 0])

    def room(self, slopes: Array) -> Array:
        """From 0 for slopes on the boundary, as beside the kink, to about 1 for those inside."""
        return jnp.maximum(1 - _length(slopes), 0)

    def within(self, old: Array, new: Array) -> Array:
        """The new slopes, kept from the boundary."""
        most = 1 - (1 - TO_BOUNDARY) * self.room(old)
        return new * (most / jnp.maximum(_length(new), most))[:, None]

    def shares(self, slopes: Array) -> Array:
        """How much each entry of the argument counts towards the kink's size."""
        return jnp.full_like(slopes, slopes.shape[1] ** -0.5)


class Simplex:
    """The largest entry, rounded by an inverse barrier: a slope is (ε / its entry's depth)²."""

    def rounded(self, a: Array, width: Array) -> Rounded:
        below = lax.stop_gradient(jnp.max(a, axis=1, keepdims=True)) - a
        sharp = (width == 0)[:, None]
        scaled = below / jnp.where(sharp, 1, width[:, None])

        def nearer(_: Array, height: Array) -> Array:
            # As for a trust region, the inverse of the root is concave and nearly linear.
            inverse = 1 / (height + scaled)
            squares, cubes = (jnp.sum(inverse**k, axis=1, keepdims=True) for k in (2, 3))
            return height + (jnp.sqrt(squares) - 1) * squares / cubes

        height = lax.fori_loop(0, SECULAR_STEPS, nearer, jnp.ones_like(below[:, :1]))
        roots = jnp.where(sharp, below <= 0, 1 / (height + scaled))
        roots /= _length(roots)[:, None]
        return Rounded(a, width, roots**2, 2 * width * (jnp.sum(roots, axis=1) - 1))

    def excess(self, slopes: Array) -> Array:
        return 2 * (jnp.sum(jnp.sqrt(slopes), axis=1) - 1)

    def most_excess(self, entries: int) -> float:
        return 2 * (entries**0.5 - 1)

    def gap(self, kinks: Rounded, slopes: Array) -> Array:
        return jnp.sum((slopes - kinks.central) * _below(kinks.argument), axis=1) + kinks.excess

    def distance(self, a: Array) -> Array:
        return jnp.min(jnp.where(first_largest(a), jnp.inf, _below(a)), axis=1)

    def facing(self, a: Array, direction: Array, near: Array) -> Array:
        tied = _below(a) <= near[:, None]
        return first_largest(jnp.where(tied, direction, -jnp.inf)).astype(a.dtype)

    def response(self, kinks: Rounded, slopes: Array, give: Array) -> Response:
        """From slopes · depths = ε² / depths, and slopes that sum to one."""
        a, width, central, _ = kinks
        depths = _below(a) + _over(width, jnp.sqrt(jnp.max(central, axis=1)))[:, None]
        inverse = _over(1, depths + give[:, None])
        stiffness, wanted = (slopes + central) * inverse, (central - slopes) * depths * inverse
        level = _over(*(jnp.sum(part, axis=1, keepdims=True) for part in (wanted, stiffness)))
        return Response(wanted - level * stiffness, stiffness, jnp.ones_like(a), 0 * width)

    def room(self, slopes: Array) -> Array:
        return 1 - jnp.max(slopes, axis=1)

    def within(self, old: Array, new: Array) -> Array:
        kept = jnp.maximum(new, (1 - TO_BOUNDARY) * old)
        return _over(kept, jnp.sum(kept, axis=1, keepdims=True))

    def shares(self, slopes: Array) -> Array:
        return slopes


FAMILIES: dict[str, Ball | Simplex] = {PAIR: Ball(), NORM: Ball(), MAX: Simplex()}


def first_largest(a: Array) -> Array:
    """A mask of one entry in each row."""
    return jnp.arange(a.shape[1]) == jnp.argmax(a, axis=1)[:, None]


def _below(a: Array) -> Array:
    return jnp.max(a, axis=1, keepdims=True) - a


def _root(squares: Array) -> Array:
    """With a zero slope at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _length(a: Array) -> Array:
    return jnp.abs(a[:, 0]) if a.shape[1] == 1 else _root(jnp.sum(a * a, axis=1))


def _over(above: Array | float, below: Array) -> Array:
    """A quotient, which is zero where it is undefined."""
    return jnp.where(below == 0, 0, above / jnp.where(below == 0, 1, below))
