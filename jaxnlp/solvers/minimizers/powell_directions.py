"""Powell's (1964) conjugate directions, and Zangwill's (1967) modification."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import probe_vector
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.common.branching import when
from jaxnlp.solvers.common.options import check_choice, check_range
from jaxnlp.solvers.minimizers.direct_search import (
    Checkpoint,
    Probe,
    inward,
    lengths,
    lowest,
    probe,
    rounding,
)
from jaxnlp.solvers.minimizers.parabolic_search import parabolic_search


class _State(NamedTuple):
    point: Probe
    directions: Array  # rows, each as long as the step to try along it
    axis: Array  # Zangwill's next coordinate
    checkpoint: Checkpoint
    evaluations: Array

    @property
    def evaluations_left(self) -> Array:
        return self.checkpoint.budget - self.evaluations


@dataclass(frozen=True, kw_only=True)
class PowellDirections(Solver):
    """Minimise along n directions in turn, then along their net move (Asaadi, 1971, 2.1.2).

    It uses no derivatives. The search rests when an iteration moves x by less than `tol` / 10,
    relative to max(|x|, 1), or gains only rounding. Success needs a second run from a displaced
    point, the line through both ends, and a poll along each axis to find nothing better;
    `residuals.stationarity` is the relative distance that they moved.

    Args:
        tol: the accuracy wanted in x; by default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: the most sweeps through the directions.
        zangwill: begin each iteration with a step along a coordinate, and always replace the
            oldest direction. Otherwise Powell's determinant test decides on the replacement.
        initial_step: the first trial along each coordinate, relative to max(|x|, 1).
        confirm: test a resting point. With False, the thesis's Icon = 1, the run ends there as
            `STALLED`: enough inside a penalty method, which has its own test.
    """

    zangwill: bool = False
    initial_step: float = 0.1
    confirm: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self, "zangwill", (False, True))
        check_choice(self, "confirm", (False, True))
        check_range(self, "initial_step", 0)

    def traits(self) -> Traits:
        return Traits(equalities=False, inequalities=False, own_test=True)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> _State:
        zero, axes = jnp.zeros((), jnp.int32), jnp.diag(self.initial_step * lengths(x0))
        return _State(probe(problem, x0), axes, zero, Checkpoint.begin(problem, x0), zero + 1)

    def step(self, problem: FlatProblem, state: _State) -> _State:
        before = state.point
        state = _zangwill(problem, state) if self.zangwill else _powell(problem, state)
        change = max_norm((state.point.x - before.x) / lengths(before.x))
        gain = before.value - state.point.value
        rests = (change <= 0.1 * problem.tol) | (gain <= rounding(before.value))
        if not self.confirm:
            status = jnp.where(rests, Status.STALLED, RUNNING).astype(jnp.int32)
            ending = state.checkpoint._replace(point=state.point, distance=change, status=status)
            return state._replace(checkpoint=ending)
        return select(rests, _restart(problem, state, rests), state)

    def report(self, problem: FlatProblem, state: _State) -> Iterate:
        return state.checkpoint.report(state.point, state.evaluations)


def _powell(problem: FlatProblem, state: _State) -> _State:
    """Steps 1 to 5 of the modified procedure."""
    start = state.point
    state, gains = _sweep(problem, state)
    net, largest = state.point.x - start.x, jnp.max(gains)
    affordable = state.evaluations_left > 0
    beyond = when(affordable, lambda point: probe(problem, point.x + net), state.point)
    # The determinant test, divided through by (f1 - f2)³ so that no scale overflows it.
    fall = start.value - state.point.value
    f3, delta = (beyond.value - start.value) / fall, largest / fall
    accept = (f3 < 0) & ((2 + f3) * (1 - delta) ** 2 < delta * f3**2 / 2)
    state = state._replace(evaluations=state.evaluations + affordable)
    return _replace_direction(problem, state, net, jnp.argmax(gains), accept)


def _zangwill(problem: FlatProblem, state: _State) -> _State:
    """Step (i), along coordinates until one gives a move, and step (ii)."""
    start, size = state.point, problem.size
    scale = max_norm(state.directions[-1] / lengths(start.x))

    def along_axis(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, failures = carry
        axis = jnp.where(jnp.arange(size) == state.axis, scale * lengths(start.x), 0)
        state, _ = _search(problem, state, axis)
        return state._replace(axis=(state.axis + 1) % size), failures + 1

    state, _ = lax.while_loop(
        lambda carry: (carry[0].point.value >= start.value) & (carry[1] < size),
        along_axis,
        (state, jnp.zeros((), jnp.int32)),
    )
    state, _ = _sweep(problem, state)
    net = state.point.x - start.x
    return _replace_direction(problem, state, net, jnp.zeros((), jnp.int32), jnp.any(net != 0))


def _sweep(problem: FlatProblem, state: _State) -> tuple[_State, Array]:
    """Minimise along each direction in turn. Also gives the fall in the objective along each."""

    def along(state: _State, direction: Array) -> tuple[_State, tuple[Array, Array]]:
        after, direction = _search(problem, state, direction)
        return after, (direction, state.point.value - after.point.value)

    state, (directions, gains) = lax.scan(along, state, state.directions)
    return state._replace(directions=directions), gains


def _replace_direction(
    problem: FlatProblem, state: _State, new: Array, dropped: Array, due: Array
) -> _State:
    """If due, minimise along a new direction, which goes last in place of row `dropped`."""
    state, new = _search(problem, state, new, due)
    shifted = jnp.vstack([state.directions[1:], new])
    moves_up = due & (jnp.arange(problem.size) >= dropped)
    return state._replace(directions=jnp.where(moves_up[:, None], shifted, state.directions))


def _search(
    problem: FlatProblem, state: _State, direction: Array, due: Array | bool = True
) -> tuple[_State, Array]:
    """Minimise along a direction, and rescale it for the next search."""
    # Any shorter, and a difference of values would be mostly rounding.
    shortest = 10 * float(jnp.finfo(problem.dtype).eps) ** 0.5
    length = max_norm(direction / lengths(state.point.x))
    direction *= jnp.where(length > 0, jnp.maximum(shortest / length, 1), 1)
    most = jnp.where(due, state.evaluations_left, 0)
    point, step, spent = parabolic_search(problem, state.point, direction, most)
    state = state._replace(point=point, evaluations=state.evaluations + spent)
    return state, direction * jnp.maximum(jnp.abs(step), 0.1)


def _restart(problem: FlatProblem, state: _State, due: Array) -> _State:
    """Powell's convergence test: search the line through two resting points, then displace."""
    last = state.checkpoint.point
    joining = state.point.x - last.x
    state = state._replace(point=lowest(last, state.point))
    state, _ = _search(problem, state, joining, due & jnp.isfinite(last.value))
    checkpoint, spent = state.checkpoint.confirm(problem, state.point, due, state.evaluations)
    rest = checkpoint.point
    steps = jnp.sqrt(problem.tol) * lengths(rest.x)
    offset = inward(problem, rest.x, steps * probe_vector(problem.size, problem.dtype))

    def displace(carry: tuple[Probe, Array]) -> tuple[Probe, Array]:
        return probe(problem, rest.x + offset * (-0.1) ** carry[1]), carry[1] + 1

    # The displaced point must be finite: try nearer, on alternate sides.
    most = jnp.minimum(checkpoint.budget - spent, 4)
    displaced, tries = lax.while_loop(
        lambda carry: due & jnp.isinf(carry[0].value) & (carry[1] < most),
        displace,
        (rest._replace(value=jnp.full_like(rest.value, jnp.inf)), jnp.zeros_like(rest.value)),
    )
    point = select(jnp.isfinite(displaced.value), displaced, rest)
    evaluations = spent + tries.astype(jnp.int32)
    directions = jnp.where(checkpoint.status == RUNNING, jnp.diag(steps), state.directions)
    return _State(point, directions, state.axis, checkpoint, evaluations)
