"""The outer loop: minimise a penalty function, examine the result, change the parameters."""

import abc
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core import kkt, loop
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import TRACED, Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import joined, max_norm
from jaxnlp.solvers.common.branching import when
from jaxnlp.solvers.common.counting import add_counts
from jaxnlp.solvers.common.nudge import nudge
from jaxnlp.solvers.common.options import check_choice, check_solver
from jaxnlp.solvers.minimizers.descent import KeepsInverseHessian
from jaxnlp.solvers.minimizers.fletcher_powell import FletcherPowell
from jaxnlp.solvers.penalty import examination, matrix_free
from jaxnlp.solvers.penalty.examination import Examined
from jaxnlp.solvers.penalty.scaling import Scales
from jaxnlp.solvers.penalty.trajectory import Trajectory

Parameters = TypeVar("Parameters")

SWAMPED = 1e15  # times its size at the start: an objective that has outgrown all float64 digits
MOST_FINISHES = 4  # times that the method's own test may hold while the shared check fails
MOST_BLOCKS = 3  # minima in a row whose violation cannot be reduced
MOST_ESCAPES = 6  # penalty functions in a row that have no minimum
NUDGE = 0.01  # the relative move off a blocked point, which may be a saddle of the violation


class Minimum(NamedTuple):
    """What a method learns of the latest point.

    Attributes:
        values: the scaled functions there.
        point: the unscaled functions and their derivatives.
        scales: the factors between the two.
        tol: the tolerance, in scaled units.
        is_start: it is x0, and nothing has been minimised yet.
    """

    values: Values
    point: Linearization
    scales: Scales
    tol: Array
    is_start: Array


class Plan(NamedTuple):
    """A method's answer to a minimum.

    Attributes:
        parameters: those of the next penalty function.
        finished: the method's own convergence test holds, or its parameters can go no further.
        similar: the next function is like the last, so that the inverse Hessian is worth keeping.
        distance: this minimum's t on the `Trajectory`; zero if it does not lie on it.
        next_distance: the t to expect of the next minimum.
    """

    parameters: Any
    finished: Array
    similar: Array | bool = True
    distance: Array | float = 0.0
    next_distance: Array | float = 0.0


class _Search(NamedTuple):
    """The result of the inner minimiser."""

    x: Array
    status: Array
    evaluations: Array
    inverse_hessian: Array | None


class _Counts(NamedTuple):
    iterations: Array  # -1 until the start has been examined
    evaluations: Array
    finishes: Array
    blocks: Array
    escapes: Array


class _State(NamedTuple):
    current: Examined
    guess: Array  # where the next minimum is expected
    parameters: Any
    trajectory: Trajectory
    inverse_hessian: Array | None
    scales: Scales
    reference: kkt.Reference
    counts: _Counts
    status: Array


@dataclass(frozen=True, kw_only=True)
class PenaltyMethod(Solver, Generic[Parameters]):
    """A sequence of minimisations within the bounds. A subclass says what is minimised."""

    max_iterations: int = 100
    inner: Solver = field(default=FletcherPowell(update="bfgs"), metadata=TRACED)
    carry_hessian: bool | None = field(default=None, metadata=TRACED)
    scaling: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_solver(self, "inner", "FletcherPowell()")
        check_choice(self, "carry_hessian", (True, False, None))
        check_choice(self, "scaling", (True, False))
        if self.carry_hessian and not isinstance(self.inner, KeepsInverseHessian):
            raise ValueError(
                f"`carry_hessian` needs an inverse Hessian, and {type(self.inner).__name__} keeps "
                "none. Leave it out, or use inner=FletcherPowell()."
            )

    @abc.abstractmethod
    def _begin(self, values: Values, multipliers: Array) -> Parameters:
        """The first parameters, from the scaled values and multipliers at the start."""

    @abc.abstractmethod
    def _penalty(self, parameters: Parameters, values: Values) -> Array:
        """The function to minimise, of the scaled values."""

    @abc.abstractmethod
    def _plan(self, problem: FlatProblem, parameters: Parameters, minimum: Minimum) -> Plan:
        """What to minimise next."""

    @abc.abstractmethod
    def _stiffen(self, parameters: Parameters) -> Parameters:
        """Parameters that weigh violations more, after the search has run away."""

    def _degree(self) -> int:
        """The degree of the extrapolation; 0 for none."""
        return 0

    def _most_finishes(self) -> int:
        return MOST_FINISHES

    def traits(self) -> Traits:
        return Traits(
            own_test=self._by_differences,
            dense=matrix_free.holds_matrices(self.inner),
            lazy_start=True,
            passes_per_iteration=2,
        )

    def algebra(self, problem: FlatProblem) -> Algebra:
        return matrix_free.algebra_over(self.inner, problem)

    def default_tol(self, dtype: np.dtype) -> float:
        if self._by_differences:
            return 1e-6 if dtype == np.float64 else 1e-4
        return super().default_tol(dtype)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> _State:
        current = Examined.unknown(problem, x0, multipliers or problem.zero_multipliers())
        scales = Scales.ones(problem)
        if self.scaling:
            scales = Scales.measure(problem, x0, current.values)
        y = _stacked(current.multipliers) * scales.objective / scales.rows
        carries = isinstance(self.inner, KeepsInverseHessian)
        zero = jnp.zeros((), jnp.int32)
        probes = self.scaling * matrix_free.probe_points(problem)
        return _State(
            current=current,
            guess=x0,
            parameters=self._begin(scales.apply(current.values), y),
            trajectory=Trajectory.empty(self._degree(), x0.size + y.size, problem.dtype),
            inverse_hessian=jnp.eye(x0.size, dtype=problem.dtype) if carries else None,
            scales=scales,
            reference=kkt.Reference.blank(problem),
            counts=_Counts(zero - 1, zero + 1 + probes, zero, zero, zero),
            status=zero + RUNNING,
        )

    def step(self, problem: FlatProblem, state: _State) -> _State:
        """The first call only examines the start, so that the examination is compiled once."""
        is_start, zero = state.counts.iterations < 0, jnp.zeros((), jnp.int32)
        search = _Search(state.current.x, zero + Status.CONVERGED, zero, state.inverse_hessian)
        search = when(~is_start, lambda _: self._minimize(problem, state), search)

        point = examination.linearize(problem, search.x, self._by_differences)
        values = examination.values_of(problem, point)
        state = state._replace(
            reference=select(is_start, kkt.Reference.at(problem, point), state.reference)
        )
        tol = problem.tol * state.scales.least
        minimum = Minimum(state.scales.apply(values), point, state.scales, tol, is_start)
        plan = self._plan(problem, state.parameters, minimum)

        # The gradient of any penalty function is a multiple of the Lagrangian's.
        weights = jax.grad(lambda v: self._penalty(state.parameters, state.scales.apply(v)))(values)
        pull = -weights.constraints
        y = jnp.where(is_start, _stacked(state.current.multipliers), pull / weights.objective)
        distance = jnp.asarray(plan.distance)
        extended = state.trajectory.extended(distance, joined(point.x, y))
        trajectory = select(distance > 0, extended, state.trajectory)
        current, examined = self._examine(problem, point.x, y, trajectory, state.reference)

        # Against a barrier the pull is mostly rounding, and the fitted multipliers say more.
        pulls = jnp.stack([pull, _stacked(current.multipliers)])
        blocked = jnp.any(
            jax.vmap(lambda pull: examination.is_blocked(problem, point, pull))(pulls)
        )
        blocked &= ~is_start & ~current.assessment.feasible
        expected = problem.clip(trajectory.at(plan.next_distance)[: problem.size])
        expected = jnp.where(trajectory.length > 0, expected, point.x)
        reusable = plan.similar & ~blocked & (search.status != Status.MAX_ITERATIONS)
        if self.carry_hessian is not None:
            reusable &= self.carry_hessian
        moved = state._replace(
            current=current,
            guess=jnp.where(blocked, nudge(problem, point.x, NUDGE), expected),
            parameters=plan.parameters,
            trajectory=trajectory,
            inverse_hessian=_or_identity(reusable, search.inverse_hessian),
        )

        escaped = (search.status == Status.UNBOUNDED) | (values.objective <= loop.UNBOUNDED_VALUE)
        escaped &= ~is_start & ~current.solved
        # Before that mark, rounding can swallow a constraint's constant term and end the search.
        swamped = values.objective <= -SWAMPED * jnp.maximum(state.reference.scale.objective, 1)
        escaped |= swamped & (search.status == Status.STALLED)
        unbounded = escaped & examination.is_nearly_feasible(problem, point, values)
        retried = state._replace(parameters=self._stiffen(state.parameters))
        counts = _Counts(
            state.counts.iterations + 1,
            add_counts(state.counts.evaluations + examined, search.evaluations),
            state.counts.finishes + (plan.finished & ~escaped & ~blocked & ~is_start),
            jnp.where(blocked & ~escaped, state.counts.blocks + 1, 0),
            jnp.where(escaped, state.counts.escapes + 1, 0),
        )
        status = _status(counts, self._most_finishes(), current.solved, unbounded, search.status)
        return select(escaped & ~unbounded, retried, moved)._replace(counts=counts, status=status)

    def report(self, problem: FlatProblem, state: _State) -> Iterate:
        current = state.current
        return Iterate(
            x=current.x,
            multipliers=current.multipliers,
            value=current.values.objective,
            violation=current.values.violation,
            status=state.status,
            iterations=jnp.maximum(state.counts.iterations, 0),
            evaluations=state.counts.evaluations,
            stationarity=current.assessment.residuals.stationarity,
            assessment=None if self._by_differences else current.assessment,
        )

    @property
    def _by_differences(self) -> bool:
        return self.inner.traits().own_test

    def _minimize(self, problem: FlatProblem, state: _State) -> _Search:
        """Run the inner minimiser, from the guess unless the last minimum is a better start."""

        def penalty(x: Array) -> Array:
            return self._penalty(state.parameters, state.scales.apply(problem.evaluate(x)))

        def height_and_tol(x: Array) -> tuple[Array, Array]:
            if self._by_differences:
                # x must be placed far within tol, for a steep constraint to be met within tol.
                least = 8 * float(jnp.finfo(problem.dtype).eps)
                return penalty(x), jnp.maximum(problem.tol / 1000, least).astype(problem.dtype)
            height, gradient = jax.value_and_grad(penalty)(x)
            return height, _gradient_tol(problem, state, gradient)

        starts = jnp.stack([state.current.x, state.guess])
        heights, tols = lax.map(height_and_tol, starts)
        better = jnp.isfinite(heights[1]) & ((heights[1] < heights[0]) | (state.counts.blocks > 0))
        x, tol = select(better, (starts[1], tols[1]), (starts[0], tols[0]))

        inner = self.inner
        sub = problem.subproblem(penalty, tol if inner.tol is None else inner.tol)
        keeper = inner if isinstance(inner, KeepsInverseHessian) else None
        first, matrix = inner.init(sub, x, None), state.inverse_hessian
        if keeper and matrix is not None:
            first = keeper.with_inverse_hessian(first, matrix)
        run = loop.finish(inner, sub, loop.start(inner, sub, first))
        if keeper and matrix is not None:
            matrix = keeper.inverse_hessian(run.state)
        refused = ~better & jnp.any(starts[0] != starts[1])
        progress = run.progress
        evaluations = add_counts(refused.astype(jnp.int32), progress.stats.evaluations)
        return _Search(progress.point.x, progress.status, evaluations, matrix)

    def _examine(
        self, problem: FlatProblem, x: Array, y: Array, trajectory: Trajectory, start: kkt.Reference
    ) -> tuple[Examined, Array | int]:
        """The minimum, or the end of the trajectory if that solves the problem; and the cost."""
        cost = self._by_differences * examination.difference_points(problem)

        def examine(candidate: Array) -> Examined:
            x, y = jnp.split(candidate, [problem.size])
            return examination.examine(problem, problem.clip(x), y, start, self._by_differences)

        minimum = joined(x, y)
        if self._degree() == 0:
            return examine(minimum), cost
        end = trajectory.at(0.0)
        known = (trajectory.length > 1) & jnp.all(jnp.isfinite(end[: problem.size]))
        both = lax.map(examine, jnp.stack([minimum, jnp.where(known, end, minimum)]))
        chosen = (both.solved[1] & ~both.solved[0]).astype(jnp.int32)
        return jax.tree.map(lambda pair: pair[chosen], both), cost + known * jnp.int32(cost + 1)


def _gradient_tol(problem: FlatProblem, state: _State, gradient: Array) -> Array:
    """The inner tolerance that brings this gradient to a tenth of what the shared check allows."""
    factor = state.scales.objective
    target = 0.1 * problem.tol * jnp.fmax(factor * state.current.slope, jnp.minimum(factor, 1))
    # The inner solver measures from its own start, when the gradient there is small.
    return jnp.fmin(target / jnp.minimum(max_norm(gradient), 1), 0.01)


def _status(
    counts: _Counts, most_finishes: int, solved: Array, unbounded: Array, inner_status: Array
) -> Array:
    stalled = (counts.finishes >= most_finishes) | (counts.escapes >= MOST_ESCAPES)
    endings = [
        (solved, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (inner_status == Status.NOT_FINITE, Status.NOT_FINITE),
        (counts.blocks >= MOST_BLOCKS, Status.INFEASIBLE),
        (stalled, Status.STALLED),
    ]
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, ending in reversed(endings):
        status = jnp.where(holds, int(ending), status)
    return status


def _or_identity(keep: Array, matrix: Array | None) -> Array | None:
    if matrix is None:
        return None
    return jnp.where(keep, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def _stacked(multipliers: Multipliers) -> Array:
    return joined(multipliers.eq, multipliers.ineq)
