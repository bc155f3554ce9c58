"""Cholesky factorisation of a band matrix with a few dense terms, in time linear in its size.

The matrix is B + Uᵀ diag(w) U, for a band B of half-width b and r dense rows U. Elimination slides
a front down the band: the Schur complement on the next b variables and on s = Σ u_k x_k, summed
over those that have not yet entered. The pivots are thus those of the whole matrix. Unlike the
Woodbury formula this needs no B⁻¹: B may be singular or indefinite, and the inertia test holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxnlp.linalg.cholesky import Factor, cholesky

NARROW = 20  # up to this front, elementwise steps of one pivot beat calls of LAPACK
BLOCK = 32  # the pivots of one step in a wider front


class _Step(NamedTuple):
    """What one step of elimination leaves of the lower factor L.

    Attributes:
        pivot: the diagonal block, or for a single pivot its reciprocal.
        below: the b rows under that block.
        tail: G, such that any later row k of L is u_kᵀ G in these columns.
        entering: the columns of U of the variables that entered the front.
    """

    pivot: Array
    below: Array
    tail: Array
    entering: Array


class BandedFactor(NamedTuple):
    """L, with b unit pivots before the matrix's own and some after: they fill the first front."""

    steps: _Step

    @property
    def positive(self) -> Array:
        return jnp.all(jnp.isfinite(self.steps.pivot))

    def solve(self, rhs: Array) -> Array:
        return self.backward(self.forward(rhs))[: rhs.size]

    def forward(self, rhs: Array) -> Array:
        """L⁻¹ rhs, padded."""
        count, width, block = self.steps.below.shape

        def substitute(carry: tuple[Array, Array], inputs: tuple[_Step, Array]) -> tuple:
            (window, summed), (step, new) = carry, inputs
            front = jnp.concatenate([window, new - _times(step.entering.T, summed)])
            y = _divide(step.pivot, front[:block])
            return (front[block:] - _times(step.below, y), summed + _times(step.tail, y)), y

        padded = jnp.pad(rhs, (0, count * block - rhs.size)).reshape(count, block)
        return lax.scan(substitute, self._empty_front(padded), (self.steps, padded))[1].ravel()

    def backward(self, y: Array) -> Array:
        """L⁻ᵀ y for a padded y. The matrix's own variables come first in the result."""
        count, width, block = self.steps.below.shape

        def substitute(carry: tuple[Array, Array], inputs: tuple[_Step, Array]) -> tuple:
            (window, summed), (step, y) = carry, inputs
            rest = y - _times(step.below.T, window) - _times(step.tail.T, summed)
            front = jnp.concatenate([_divide(step.pivot, rest, transpose=True), window])
            leaving = front[width:]
            return (front[:width], summed + _times(step.entering, leaving)), leaving

        y = y.reshape(count, block)
        return lax.scan(substitute, self._empty_front(y), (self.steps, y), reverse=True)[1].ravel()

    def _empty_front(self, like: Array) -> tuple[Array, Array]:
        width, rank = self.steps.below.shape[1], self.steps.tail.shape[1]
        return jnp.zeros_like(like, shape=width), jnp.zeros_like(like, shape=rank)


class BorderedFactor(NamedTuple):
    """The factor of [[K, Cᵀ], [C, E]]: K's own, C L⁻ᵀ, and that of the Schur complement."""

    band: BandedFactor
    border: Array
    corner: Factor

    @property
    def positive(self) -> Array:
        return self.band.positive & self.corner.positive

    def solve(self, rhs: Array) -> Array:
        inner = rhs.size - len(self.border)
        y = self.band.forward(rhs[:inner])
        last = self.corner.solve(rhs[inner:] - self.border @ y)
        return jnp.concatenate([self.band.backward(y - last @ self.border)[:inner], last])


def banded_cholesky(band: Array, rows: Array, weights: Array) -> BandedFactor:
    """Factorise B + rowsᵀ diag(weights) rows, where `band[i]` holds B[i, i - b : i + 1]."""
    size, width, rank = len(band), band.shape[1] - 1, len(rows)
    block = 1 if width + rank <= NARROW else BLOCK
    count = -(-(size + width) // block)
    spare = count * block - size
    units = np.tile(np.eye(1, width + 1, width, dtype=band.dtype), (spare, 1))
    band = jnp.concatenate([band, units]).reshape(count, block, width + 1)
    entering = jnp.pad(rows, ((0, 0), (0, spare))).reshape(rank, count, block).swapaxes(0, 1)
    zeros = lambda *shape: jnp.zeros_like(band, shape=shape)
    front = (
        zeros(width, width) + np.eye(width, dtype=band.dtype),
        zeros(rank, width),
        jnp.where(np.eye(rank, dtype=bool), weights[:, None], zeros(rank, rank)),
    )
    pivot, below, tail = lax.scan(_eliminate, front, (band, entering))[1]
    return BandedFactor(_Step(pivot, below, tail, entering))


def bordered_cholesky(band: Array, border: Array, rows: Array, weights: Array) -> Factor:
    """As `banded_cholesky`, for a matrix whose last rows, `border`, are dense.

    Only the lower triangle of the corner is read.
    """
    inner = len(band)
    factor = banded_cholesky(band, rows[:, :inner], weights)
    if len(border) == 0:
        return factor
    border += (rows[:, inner:].T * weights[None, :]) @ rows
    reduced = jax.vmap(factor.forward)(border[:, :inner])
    corner = jnp.tril(border[:, inner:] - reduced @ reduced.T)
    return BorderedFactor(factor, reduced, cholesky(corner + jnp.tril(corner, -1).T))


def _eliminate(front: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple:
    """Let a block of variables enter the front, and eliminate the oldest block.

    The front is in three parts: variables by variables (lower triangle), s by variables, s by s.
    """
    (window, coupling, core), (band, entering) = front, inputs
    block = len(band)
    coupling = jnp.concatenate([coupling, _times(core, entering)], axis=1)
    new = _skew(band) + _times(entering.T, coupling)
    window = jnp.concatenate([jnp.pad(window, ((0, 0), (0, block))), new])

    corner = window[:block, :block]
    pivot = lax.rsqrt(corner) if block == 1 else lax.linalg.cholesky(corner, symmetrize_input=False)
    below = _divide(pivot, window[block:, :block].T).T
    tail = _divide(pivot, coupling[:, :block].T).T
    front = (
        window[block:, block:] - _times(below, below.T),
        coupling[:, block:] - _times(tail, below.T),
        core - _times(tail, tail.T),
    )
    return front, (pivot, below, tail)


def _skew(band: Array) -> Array:
    """Shift row i of a block right by i places, so that its columns are the matrix's."""
    block, length = band.shape
    if block == 1:
        return band
    return jnp.pad(band, ((0, 0), (0, block))).ravel()[:-block].reshape(block, length + block - 1)


def _divide(pivot: Array, rhs: Array, transpose: bool = False) -> Array:
    """Solve with a diagonal block of L."""
    if len(pivot) == 1 or rhs.size == 0:
        return pivot[0, 0] * rhs
    return solve_triangular(pivot, rhs, trans=int(transpose), lower=True)


def _times(matrix: Array, other: Array) -> Array:
    """A product. A short one is spelled out, so that it fuses with its neighbours."""
    inner = matrix.shape[1]
    if inner > NARROW:
        return matrix @ other
    total = jnp.zeros(matrix.shape[:1] + other.shape[1:], matrix.dtype)
    for k in range(inner):
        term = matrix[:, k] * other[k] if other.ndim == 1 else matrix[:, k, None] * other[None, k]
        total = term if k == 0 else total + term
    return total
