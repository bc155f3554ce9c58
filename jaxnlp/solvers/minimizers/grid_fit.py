"""What a grid's 2n² values say of the objective's shape, and how the grid follows that shape."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.scales import ROUNDING_ULPS, probe_vector
from jaxnlp.linalg.dense import max_norm

EXPANSION = 2
STRONGEST_SQUEEZE = 0.25  # one fit is trusted to shorten an axis no further
QUADRATIC_MISFIT = 0.01  # of the largest second difference; a kink misses by tens of per cent
CLEAR_SIGNAL = 1000  # times the rounding error: enough to judge that misfit


class Fit(NamedTuple):
    """The quadratic through a neighbourhood's values, in grid steps along its principal axes.

    Attributes:
        noise: the rounding error of a value.
        clear: the values differ by far more than that.
        quadratic: their second differences agree with the fit, as they do not across a kink.
    """

    directions: Array
    slopes: Array
    curvatures: Array
    noise: Array
    clear: Array
    quadratic: Array

    @property
    def changes(self) -> Array:
        """How much a step along each principal axis changes the objective."""
        return jnp.maximum(self.curvatures, jnp.abs(self.slopes))

    @property
    def flat(self) -> Array:
        """The principal axes along which a step changes nothing beyond rounding."""
        # Errors in the entries of a matrix move its eigenvalues √n times as far.
        return self.changes <= 2 * math.sqrt(self.slopes.size) * self.noise


def fit_quadratic(values: Array, centre: Array) -> Fit:
    """Central differences over the neighbourhood. A kink shows as a high curvature across it."""
    limits, size = jnp.finfo(values.dtype), math.isqrt(values.size // 2)
    rises = (values - centre).reshape(2, size, size)
    known = jnp.isfinite(rises)
    spread = max_norm(jnp.where(known, rises, 0))
    unit = jnp.where(spread > 0, spread, 1)
    # Where the objective is undefined, the fit sees a wall.
    forwards, backwards = jnp.where(known, rises / unit, 2)
    bends = forwards + backwards
    along, mixed = jnp.diag(bends), jnp.triu(bends - bends.T, 1) / 4
    curvatures, directions = jnp.linalg.eigh(mixed + mixed.T + jnp.diag(along))
    slopes = jnp.diag(forwards - backwards) / 2 @ directions
    noise = ROUNDING_ULPS * float(limits.eps) * jnp.maximum(jnp.abs(centre), spread)
    noise = jnp.maximum(noise, float(limits.tiny) * EXPANSION**3)
    # A quadratic keeps the parallelogram law.
    misfit = jnp.triu(bends + bends.T - 2 * (along[:, None] + along[None, :]), 1)
    quadratic = jnp.all(known) & (max_norm(misfit) <= QUADRATIC_MISFIT * max_norm(bends))
    clear = spread > CLEAR_SIGNAL * noise
    return Fit(directions, unit * slopes, unit * jnp.abs(curvatures), noise, clear, quadratic)


def equalising_factors(fit: Fit) -> Array:
    """What to scale each principal axis by, for the same curvature along all that have any."""
    curvatures = jnp.maximum(fit.curvatures, fit.noise)
    relative = curvatures / jnp.max(curvatures)
    counted = fit.changes > fit.noise
    logs = jnp.where(counted, jnp.log(jnp.maximum(relative, 1e-3)), 0)
    level = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(counted, dtype=logs.dtype), 1))
    return jnp.clip(jnp.sqrt(level / relative), STRONGEST_SQUEEZE, EXPANSION)


def least_factors(fit: Fit) -> Array:
    """How far each axis may shrink: one too short to change the objective would hide a slope."""
    return jnp.sqrt(fit.noise / jnp.maximum(fit.changes, fit.noise / EXPANSION**2))


def turn(axes: Array) -> Array:
    """Reflect the grid within its own ellipsoid, so that no kink stays between its directions."""
    normal = probe_vector(len(axes), axes.dtype)
    return axes - (axes @ normal)[:, None] * (2 * normal / (normal @ normal))
