"""What one pass hands to the next."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.solver import Iterate
from jaxnlp.solvers.interior_point.barrier import Merit, Scales, Variables
from jaxnlp.solvers.interior_point.filter import Filter
from jaxnlp.solvers.interior_point.regularisation import Regularisation


class Phase(enum.IntEnum):
    """What the next pass evaluates."""

    START = 0
    REFRESH = 1  # the accepted point again, to factorise it differently
    TRIAL = 2  # a point of the line search
    ESCAPE = 3  # a point down a direction of negative curvature, taken without a test
    FIT = 4  # the accepted point again, to fit its multipliers


class Search(NamedTuple):
    """The line search along the arc point + length · step + length² · bend.

    Attributes:
        bend: the second-order corrections, of x and of the slacks.
        dual_length: the length for the duals of the slacks and bounds.
        slope: of the barrier objective along the step.
        corrections: how many went into `bend` at this length.
        uncorrected: the residual θ before the last of them.
    """

    phase: Array
    step: Variables
    bend: tuple[Array, Array]
    length: Array
    dual_length: Array
    slope: Array
    backtracks: Array
    corrections: Array
    uncorrected: Array

    @classmethod
    def along(
        cls, phase: Array, step: Variables, length: Array, dual_length: Array, slope: Array
    ) -> "Search":
        straight = jax.tree.map(jnp.zeros_like, (step.x, step.slack))
        none = jnp.zeros((), jnp.int32)
        return cls(phase, step, straight, length, dual_length, slope, none, none, slope * 0)

    def staying(self) -> "Search":
        """Evaluate the accepted point again."""
        zero = jnp.zeros_like(self.length)
        phase = jnp.full_like(self.phase, Phase.REFRESH)
        return self._replace(phase=phase, length=zero, dual_length=zero)


class Restoration(NamedTuple):
    """The residual θ at which the search for feasibility began (0 outside it), and μ then."""

    entry: Array
    mu: Array

    @property
    def active(self) -> Array:
        return self.entry > 0


class Setbacks(NamedTuple):
    """The counts that tell when to change course.

    Attributes:
        short_steps: in a row; a very short one counts as several.
        lingering: steps since μ last changed.
        cramped: steps in a row that a boundary cut short, though they gained far more than μ.
        inflated: steps in a row with huge multipliers that needed a shift.
        stalls: steps and searches that led nowhere.
        escapes: saddles left.
    """

    short_steps: Array
    lingering: Array
    cramped: Array
    inflated: Array
    stalls: Array
    escapes: Array
    at_saddle: Array


class State(NamedTuple):
    """The accepted point and the search from it.

    Attributes:
        give: the scaled residual that a constraint may keep; see `centring.next_give`.
        unfitted: no step and no fit has been made since the multipliers were last zero.
        warm: () after a warm start, else None.
    """

    point: Variables
    merit: Merit
    error: Array
    mu: Array
    give: Array
    search: Search
    filter: Filter
    regularisation: Regularisation
    restoration: Restoration
    setbacks: Setbacks
    scales: Scales
    reference: kkt.Reference
    iterate: Iterate
    unfitted: Array
    warm: tuple[()] | None
