"""What a solve tells the derivative rule of its kinks, as one vector."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.nonsmooth import NORM, Site
from jaxnlp.core import kkt
from jaxnlp.core.flat import FlatProblem
from jaxnlp.kinks.families import FAMILIES
from jaxnlp.kinks.memory import Seen
from jaxnlp.kinks.model import flattened
from jaxnlp.linalg.dense import finite_part

FAINT = 1e-3  # the least share of the objective's scale that a kink counts for in `smoothing`


class Certified(NamedTuple):
    """A group of kinks at an answer.

    Attributes:
        slopes: those with which it passed the check.
        weight: of a convex kink that may hold the answer in place, or of a concave one that the
            answer lies on; and zero for any other.
        width: at which rounding costs the objective one unit.
    """

    slopes: Array
    value: Array
    weight: Array
    width: Array


def certificate(
    problem: FlatProblem, groups: Sequence[Site], seen: Sequence[Seen], engaged: Array, unit: Array
) -> Array:
    """The vector. `unit` is the objective's scale."""
    parts = []
    for group, each in zip(groups, seen, strict=True):
        family, slopes, holds = FAMILIES[group.kind], each.held.slopes, engaged
        if group.kind == NORM:  # Beside its tip a norm is smooth.
            holds &= family.room(slopes) * each.size > family.distance(each.kinks.argument)
        holds = (holds & (each.weight > 0)) | each.is_on(group, problem)
        holds &= jnp.abs(each.weight) * each.size > kkt.MARGIN * problem.tol * unit
        strength = jnp.maximum(jnp.abs(each.weight), FAINT * unit / each.size)
        width = finite_part(1 / strength) / family.most_excess(group.width)
        parts += Certified(slopes, each.held.value, jnp.where(holds, each.weight, 0), width)
    return flattened(parts)


def certificate_size(groups: Sequence[Site]) -> int:
    return sum(group.number * (group.width + 3) for group in groups)


def read(groups: Sequence[Site], vector: Array) -> list[Certified]:
    """Leading axes, as of a batch, pass through."""
    sizes = [size for _, width, number in groups for size in (number * width, *[number] * 3)]
    parts = iter(jnp.split(vector, np.cumsum(sizes)[:-1], axis=-1))
    return [
        Certified(
            next(parts).reshape(*vector.shape[:-1], number, width), *(next(parts) for _ in range(3))
        )
        for _, width, number in groups
    ]
