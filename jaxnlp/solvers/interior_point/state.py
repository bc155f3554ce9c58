"""What one pass hands to the next: the current point, and the state of each part."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.kkt import Assessment
from jaxnlp.core.scales import Reference
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.status import RUNNING
from jaxnlp.solvers.interior_point.active_set import FinalSteps
from jaxnlp.solvers.interior_point.barrier import Barrier, Point
from jaxnlp.solvers.interior_point.barrier_update import BarrierUpdate
from jaxnlp.solvers.interior_point.inertia_correction import InertiaCorrection
from jaxnlp.solvers.interior_point.line_search import LineSearch
from jaxnlp.solvers.interior_point.restoration import Restoration
from jaxnlp.solvers.interior_point.scaling import Scaling
from jaxnlp.solvers.interior_point.start import Start
from jaxnlp.solvers.interior_point.termination import Termination
from jaxnlp.solvers.interior_point.watchdog import Watchdog


class Phase(enum.IntEnum):
    """What the next pass evaluates. Up to `ESCAPE`, the point is taken without a test."""

    MEASURE = 0  # the user's start, to scale the problem and to fit the multipliers
    START = 1  # the start, moved off its bounds
    REFACTOR = 2  # the current point again, to factorise it with another regularisation
    RESET = 3  # the current point again, with its multipliers set back
    ESCAPE = 4  # a point down a direction of negative curvature
    TRIAL = 5  # a point of the line search
    FINAL = 6  # the end of a final Newton step on the active set


class Report(NamedTuple):
    """What the driver is told of the current point."""

    value: Array
    violation: Array
    status: Array
    iterations: Array
    evaluations: Array
    assessment: Assessment


class State(NamedTuple):
    """Only the files that put the parts together see it whole.

    Attributes:
        push: how far inside its bounds the next point is to be moved, as a share of the lengths.
        memory: the Hessian model's.
    """

    point: Point
    phase: Array
    push: Array
    start: Start
    reference: Reference
    scaling: Scaling
    barrier: BarrierUpdate
    search: LineSearch
    inertia: InertiaCorrection
    restoration: Restoration
    termination: Termination
    final_steps: FinalSteps
    watchdog: Watchdog | None
    memory: Any
    report: Report

    @classmethod
    def first(cls, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> "State":
        """A state that has evaluated nothing, so that refilling a lane of a batch is cheap.

        Multipliers that are NaN stand for none, so that one program serves cold and warm starts.
        """
        barrier, zero = Barrier(problem), jnp.zeros((), problem.dtype)
        given = multipliers or problem.zero_multipliers()
        duals = jnp.where(jnp.isnan(given.lower[0]), 0, barrier.duals_of(given))
        point = Point(x0, jnp.zeros(barrier.rows, problem.dtype), duals)
        blank, none = Assessment.blank(problem.dtype)[:3], jnp.int32(0)
        unchecked = Assessment(*blank, kinks=problem.zero_kinks())
        return cls(
            point,
            jnp.int32(Phase.MEASURE),
            zero,
            Start.first(x0),
            Reference.blank(problem),
            Scaling.none(problem),
            BarrierUpdate.first(zero),
            LineSearch.first(point),
            InertiaCorrection.first(zero),
            Restoration(zero, zero),
            Termination.first(),
            FinalSteps.first(),
            Watchdog.first(problem),
            problem.algebra.hessian.init(problem, x0),
            Report(zero + jnp.inf, zero + jnp.inf, none + RUNNING, none, none, unchecked),
        )

    @property
    def starting(self) -> Array:
        return self.phase <= Phase.START
