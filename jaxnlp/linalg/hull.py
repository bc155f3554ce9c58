"""The point of a convex hull nearest to the origin, by the finite method of Wolfe (1976).

The method keeps a corral: affinely independent vectors, all of positive weight. It moves to the
nearest point of their affine hull, dropping any whose weight reaches zero on the way, and then
admits the vector that lies farthest on the origin's side of that point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

PASSES_PER_VECTOR = 5  # a vector seldom enters and leaves more than once
ROUNDING_ULPS = 4  # a vector nearer than this to the supporting plane lies on it


class Nearest(NamedTuple):
    """The nearest point, and the weights that make it: at most n + 1 of them are nonzero."""

    point: Array
    weights: Array


class _Search(NamedTuple):
    point: Array
    weights: Array
    corral: Array
    refused: Array  # vectors that only rounding made look useful
    done: Array
    passes: Array


def nearest_point(vectors: Array, used: Array, rays: Array, guess: Array) -> Nearest:
    """Minimise |weights @ vectors| over weights >= 0 which sum to one over all but the rays.

    Args:
        vectors: one to a row, in any number, repeated or dependent.
        used: the mask of the rows that take part. At least one of them must not be a ray.
        rays: the mask of the rows that span a cone, which is added to the hull of the others.
        guess: the weights of an earlier answer, whose rows have not changed since, or zeros.
    """
    vectors = jnp.where(used[:, None], vectors, 0)
    lengths = jnp.linalg.norm(vectors, axis=1)
    indices = jnp.arange(len(vectors))
    rounding = ROUNDING_ULPS * float(jnp.finfo(vectors.dtype).eps)

    def shortest(among: Array) -> Array:
        return indices == jnp.argmin(jnp.where(among & ~rays, lengths, jnp.inf))

    def advance(search: _Search) -> _Search:
        base = shortest(search.corral)
        origin = vectors[jnp.argmax(base)]
        edges = jnp.where(rays[:, None], vectors, vectors - origin[None, :])
        target, change = _nearest_on_span(search.point, edges, search.corral & ~base)
        change = jnp.where(base, -jnp.sum(jnp.where(rays, 0, change)), change)

        # The minor cycle: stop where a weight reaches zero, and drop that vector.
        blocked = search.corral & ~(search.weights + change > 0)
        reach = jnp.where(blocked, jnp.nan_to_num(search.weights / -change), jnp.inf)
        leaving = (indices == jnp.argmin(reach)) & blocked
        shrinks, fraction = jnp.any(blocked), jnp.clip(jnp.min(reach), 0, 1)
        weights = jnp.where(fraction > 0, search.weights + fraction * change, search.weights)
        weights = jnp.where(leaving, 0, jnp.maximum(weights, 0))
        point = jnp.where(shrinks, search.point + fraction * (target - search.point), target)

        # The major cycle: admit the vector that most violates the supporting plane.
        sizes = lengths + jnp.where(rays, 0, jnp.linalg.norm(origin))
        gain = -(edges @ point) / sizes
        useful = used & ~search.corral & ~search.refused & ~shrinks
        useful &= gain > rounding * jnp.linalg.norm(point)
        entering = (indices == jnp.argmax(jnp.where(useful, gain, 0))) & useful
        refused = jnp.where(shrinks & (fraction > 0), False, search.refused | leaving)
        corral = (search.corral | entering) & ~leaving
        done = ~shrinks & ~jnp.any(entering)
        return _Search(point, weights, corral, refused, done, search.passes + 1)

    weights = jnp.where(used, guess, 0)
    total = jnp.sum(jnp.where(rays, 0, weights))
    weights = jnp.where(total > 0, weights / total, shortest(used).astype(weights.dtype))
    none = jnp.zeros_like(used)
    search = lax.while_loop(
        lambda search: ~search.done & (search.passes <= PASSES_PER_VECTOR * len(vectors)),
        advance,
        _Search(weights @ vectors, weights, weights > 0, none, none[0], jnp.int32(0)),
    )
    return Nearest(search.point, search.weights)


def _nearest_on_span(point: Array, edges: Array, chosen: Array) -> tuple[Array, Array]:
    """The nearest point of `point` plus the span of the chosen edges, and their coefficients.

    It is built from the orthogonal complement, so that its direction stays accurate even when it
    is far shorter than the edges.
    """
    size = point.size
    order = jnp.flatnonzero(chosen, size=size)
    spanned = jnp.arange(size) < jnp.sum(chosen)
    q, r = jnp.linalg.qr(jnp.where(spanned[:, None], edges[order], 0).T)
    parts = point @ q
    r = jnp.where(spanned[None, :], r, jnp.eye(size, dtype=r.dtype))
    coefficients = solve_triangular(r, jnp.where(spanned, -parts, 0))
    change = jnp.zeros(len(edges), point.dtype).at[order].add(coefficients)
    return q @ jnp.where(spanned, 0, parts), change
