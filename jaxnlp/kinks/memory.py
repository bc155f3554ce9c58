"""What the interior point keeps of the kinks from pass to pass, and what an evaluation shows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp._jax.nonsmooth import Site
from jaxnlp.core import kkt
from jaxnlp.core.flat import FlatProblem
from jaxnlp.kinks.families import FAMILIES, Response, Rounded
from jaxnlp.kinks.model import Held

GIVE = 0.75  # as a power of eps, times a kink's size: any stiffer, and it would swamp the Hessian


class Seen(NamedTuple):
    """A group of kinks at a point. A minimum counts as the maximum of the negatives.

    Attributes:
        weight: the Lagrangian's derivative in the value. A kink is convex where it is positive.
        size: how much the argument changes when x moves by its lengths.
        lean: its change along one direction with no symmetry, by which ties are broken.
    """

    kinks: Rounded
    held: Held
    weight: Array
    size: Array
    lean: Array

    @classmethod
    def blank(cls, group: Site, dtype: Any) -> "Seen":
        entries = jnp.zeros((group.number, group.width), dtype)
        each = jnp.zeros(group.number, dtype)
        kinks, held = Rounded(entries, each, entries, each), Held(each, entries, each)
        return cls(kinks, held, each, each, entries)

    def response(self, group: Site) -> Response:
        give = float(jnp.finfo(self.size.dtype).eps) ** GIVE * self.size
        return FAMILIES[group.kind].response(self.kinks, self.held.slopes, give)

    def near(self, problem: FlatProblem) -> Array:
        """The distance within which a point counts as on a kink."""
        return kkt.MARGIN * problem.tol * self.size

    def is_on(self, group: Site, problem: FlatProblem) -> Array:
        close = FAMILIES[group.kind].distance(self.kinks.argument) <= self.near(problem)
        return close & (self.size > 0)

    def width(self, group: Site) -> Array:
        """That at which rounding adds at most its size to a kink."""
        return self.size / FAMILIES[group.kind].most_excess(group.width)


class Widths(NamedTuple):
    """How the kinks are rounded.

    Attributes:
        bluntness: the share of its size that rounding may add to a kink; zero at first.
        relaxation: of each inequality, by the most that rounding could take from it.
    """

    bluntness: Array
    each: list[Array]
    relaxation: Array


class Memory(NamedTuple):
    """The memory of the Hessian model for kinks.

    Attributes:
        inner: that of the model which it wraps.
        x: the point that the current step sets out from, and at which the kinks were `seen`.
        step: the Newton step from there, of which the slopes are to take a `share`.
        stepping: they are to take it, and not the central ones; and `stepped`, they did at x.
        engaged: kinks have obstructed the solve, so that they are rounded.
        lengths: the longest that each variable has had since.
        violation: that of the start.
        strikes: the trials that kinks spoilt before they were rounded; then, the widenings.
        flips: how often the ties of concave kinks have been turned round, at the value `tested`.
    """

    inner: Any
    x: Array
    seen: list[Seen]
    step: Array
    share: Array
    stepping: Array
    stepped: Array
    engaged: Array
    widths: Widths
    lengths: Array
    violation: Array
    strikes: Array
    flips: Array
    tested: Array

    @classmethod
    def first(cls, groups: Sequence[Site], x: Array, inequalities: int, inner: Any) -> "Memory":
        seen = [Seen.blank(group, x.dtype) for group in groups]
        still, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        none, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        widths = Widths(zero, [each.size for each in seen], jnp.zeros(inequalities, x.dtype))
        counts = none, none, zero + jnp.inf
        return cls(inner, x, seen, still, zero, no, no, no, widths, still, zero, *counts)


class Rounding(NamedTuple):
    """What it takes to work with rounded kinks. It is all zero until they are engaged.

    Attributes:
        objective: the true one; and likewise the `constraints`.
        pull: the change in the Lagrangian's gradient from centring the slopes.
        shift: from the rows' values to those of their tangents with the slopes in force.
        error: the part of the gradient that the slopes fail to certify, by variable.
        terms: the largest that the kinks' terms in the gradient could be.
        cost: what rounding, of the kinks and of the arithmetic, adds to the Lagrangian.
        gap: the convex kinks' duality gap, which central slopes bring down to that cost.
        tightening: the most that it takes from each inequality, at a bluntness of one.
    """

    objective: Array
    constraints: Array
    pull: Array
    shift: Array
    error: Array
    terms: Array
    cost: Array
    gap: Array
    tightening: Array


class Findings(NamedTuple):
    """What an evaluation shows.

    Attributes:
        crossed: what the convex kinks that the step has crossed add to the Lagrangian.
        tied: the point lies on a concave kink.
    """

    seen: list[Seen]
    crossed: Array
    tied: Array
    rounding: Rounding
