"""The modified grid search (Cheung and Ng, 1995), as Cheung (1999) outlines it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import probe_vector
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.common.axis_slopes import difference_step, with_bound_multipliers
from jaxnlp.solvers.common.branching import when
from jaxnlp.solvers.common.options import check_choice, check_integer, check_range
from jaxnlp.solvers.minimizers.direct_search import AGREEMENT, Probe, lengths, lowest
from jaxnlp.solvers.minimizers.grid_fit import (
    EXPANSION,
    Fit,
    equalising_factors,
    fit_quadratic,
    least_factors,
    turn,
)

# The trial distances, as multiples of each direction.
TOWARDS_FIT = 2.0 ** np.array([-12, -9, -6, -4, -3, -2, -1, 0, 1, 2])
FAR_AFIELD = np.outer([1, -1], 16.0 ** np.arange(1, 6)).ravel()  # as many as TOWARDS_FIT
PAST_NEIGHBOUR = 2.0 ** np.arange(1, 5)
ALONG_PATH = 2.0 ** np.arange(-1, 4)

LONGEST_FIT = 1e4  # grid steps to the fitted minimum, where the values show no curvature
LONG_MOVE = 4  # grid steps: after a longer move the grid expands
KEEP_UP = 32  # grid steps: the grid expands until the last move spans no more
WEAKEST_CONTRACTION = 0.9  # so that failures always end the search
LONGEST_AXIS = 0.25  # of the size of x: a flat direction must not run away
# Further grids, turned and reshaped, that must find nothing lower at a resting point. Each can
# make the grid a few times narrower, as a descent along a sharp kink needs.
CONFIRMATIONS = 16
SMOOTH_CONFIRMATIONS = 2


class Rest(NamedTuple):
    """Where the grid was last fine enough, its spacing there, and the failures since."""

    point: Probe
    spacing: Array
    failures: Array


class GridState(NamedTuple):
    """The columns of `axes` are the grid's steps, h eᵢ at first.

    `smooth` says that the last clear neighbourhood had no lower point and showed no kink.
    """

    point: Probe
    previous: Array
    axes: Array
    rest: Rest
    smooth: Array
    multipliers: Multipliers
    iterations: Array
    status: Array


@dataclass(frozen=True, kw_only=True)
class GridSearch(Solver):
    """Cheung and Ng's modified grid search: bounds only, no derivatives, kinks allowed.

    An iteration evaluates the 2n² neighbours x ± h eᵢ and x ± h eᵢ ± h eⱼ as one batch, refines the
    direction by a partial local search, makes an exploratory move along the path so far, and
    contracts the grid if no neighbour was lower. It has converged when no neighbour is lower,
    each axis is either shorter than `tol` or too short to change the objective beyond rounding,
    and several more grids, turned and reshaped, have found nothing lower either.

    Args:
        tol: the final grid spacing, relative to max(1, |xᵢ|).
        max_iterations: the most neighbourhoods to evaluate.
        initial_step: the first grid spacing h.
        contraction: what h is divided by when no neighbour is lower.
        adaptive: turn and stretch the grid to the shape of the objective. With False it stays
            square, as in the paper, and may stop on a kink that none of its directions follows.
        chunk_size: the most points evaluated at once, which bounds the memory.
        expands: lengthen the grid after a long move, and look far away when rounding hides every
            difference. With False it only contracts, as in the paper.
    """

    max_iterations: int = 5000
    initial_step: float = 0.25
    contraction: float = 4.0
    adaptive: bool = True
    chunk_size: int = 512
    expands: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "initial_step", 0)
        check_range(self, "contraction", 1)
        check_integer(self, "chunk_size", 1)
        check_choice(self, "expands", (True, False))

    def traits(self) -> Traits:
        return Traits(equalities=False, inequalities=False, own_test=True)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> GridState:
        # A step that rounding swallows would make any start look like a minimum.
        visible = difference_step(problem) * jnp.abs(x0)
        steps = jnp.maximum(float(self.initial_step), visible)
        axes = jnp.diag(jnp.where(problem.lower < problem.upper, steps, 0))
        start = Probe(x0, problem.objective(x0))
        rest = Rest(start, max_norm(_lengths(axes, x0)), jnp.int32(0))
        return GridState(
            point=start,
            previous=x0,
            axes=axes,
            rest=rest,
            smooth=jnp.asarray(False),
            multipliers=problem.zero_multipliers(),
            iterations=jnp.int32(0),
            status=jnp.int32(RUNNING),
        )

    def step(self, problem: FlatProblem, state: GridState) -> GridState:
        centre, axes = state.point, state.axes
        values = self._neighbourhood(problem, centre.x, axes)
        fit = fit_quadratic(values, centre.value)
        index = jnp.argmin(_ranked(values)).astype(jnp.int32)
        offset = neighbour_offset(jnp.eye(problem.size, dtype=problem.dtype), index)
        neighbour = Probe(_place(problem, centre.x, axes @ offset), _ranked(values)[index])
        failed = neighbour.value >= centre.value - fit.noise

        base = lowest(centre, neighbour)
        refined, distance = _partial_local_search(problem, state, fit, offset, base, self.expands)
        point = _exploratory_move(problem, state, refined)

        if self.adaptive:
            axes = axes @ fit.directions
            flat = fit.flat
        else:
            flat = max_norm(values - centre.value) <= 2 * fit.noise
        spacings = jnp.where(flat, 0, _lengths(axes, centre.x))
        # A point that the fit moved far has not had its own neighbours looked at.
        still = failed & (distance <= LONG_MOVE)
        rest = _update_rest(problem, state.rest, point, max_norm(spacings), still, fit.noise)
        smooth = jnp.where(fit.clear, failed & fit.quadratic, state.smooth)
        wanted = jnp.where(smooth, SMOOTH_CONFIRMATIONS, CONFIRMATIONS) if self.adaptive else 0
        ending = jnp.where(jnp.any(values == -jnp.inf), Status.UNBOUNDED, Status.CONVERGED)
        runaway = jnp.where(point.value < 0, Status.UNBOUNDED, Status.STALLED)
        status = jnp.where(rest.failures > wanted, ending, RUNNING)
        status = jnp.where(_diverges(problem, centre.x, point.x), runaway, status)

        multipliers = state.multipliers
        if problem.has_lower or problem.has_upper:
            measure = partial(with_bound_multipliers, problem, point.x)
            multipliers = when(status == Status.CONVERGED, measure, multipliers)
        return GridState(
            point=point,
            previous=jnp.where(point.value < centre.value, centre.x, state.previous),
            axes=self._resize(axes, fit, point.x, failed & (rest.failures == 0), distance),
            rest=rest,
            smooth=smooth,
            multipliers=multipliers,
            iterations=state.iterations + 1,
            status=status.astype(jnp.int32),
        )

    def report(self, problem: FlatProblem, state: GridState) -> Iterate:
        trials = TOWARDS_FIT.size + PAST_NEIGHBOUR.size + 2 * ALONG_PATH.size
        probes = problem.size + 1 if problem.has_lower or problem.has_upper else 0
        each = math.prod(self._chunks(problem)) + trials
        countable = (np.iinfo(np.int32).max - 1 - probes) // each
        evaluations = 1 + each * jnp.minimum(state.iterations, countable)
        return Iterate(
            x=state.point.x,
            multipliers=state.multipliers,
            value=state.point.value,
            violation=jnp.zeros((), problem.dtype),
            status=state.status,
            iterations=state.iterations,
            evaluations=evaluations + probes * (state.status == Status.CONVERGED),
            stationarity=state.rest.spacing,
        )

    def _chunks(self, problem: FlatProblem) -> tuple[int, int]:
        """How many chunks the neighbourhood takes, and their common size."""
        points = 2 * problem.size**2
        count = -(-points // self.chunk_size)
        return count, -(-points // count)

    def _neighbourhood(self, problem: FlatProblem, x: Array, axes: Array) -> Array:
        """The objective at the 2n² neighbours. Only one chunk of the points exists at a time."""
        count, size = self._chunks(problem)
        points = 2 * problem.size**2

        def value_at(index: Array) -> Array:
            return problem.objective(_place(problem, x, neighbour_offset(axes.T, index)))

        indices = jnp.minimum(jnp.arange(count * size, dtype=jnp.int32), points - 1)
        return lax.map(jax.vmap(value_at), indices.reshape(count, size)).ravel()[:points]

    def _resize(self, axes: Array, fit: Fit, x: Array, failed: Array, distance: Array) -> Array:
        """Contract after a failure, and expand after a long move."""
        growth = jnp.where(distance > LONG_MOVE, jnp.maximum(EXPANSION, distance / KEEP_UP), 1)
        growth = growth if self.expands else jnp.ones_like(growth)
        contraction = float(self.contraction)
        longest = jnp.maximum(LONGEST_AXIS * max_norm(lengths(x)), float(self.initial_step))
        room = longest / jnp.max(jnp.abs(axes), axis=0)
        if not self.adaptive:
            return axes * jnp.where(failed, 1 / contraction, jnp.minimum(growth, jnp.min(room)))

        shape = equalising_factors(fit)
        contracted = jnp.minimum(shape / contraction, WEAKEST_CONTRACTION)
        factors = jnp.where(failed, contracted, shape * growth)
        return turn(axes * jnp.minimum(jnp.maximum(factors, least_factors(fit)), room))


def neighbour_moves(size: int, index: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The two (axis, sign) moves to one of the 2n² neighbours.

    Neighbour (±, i, j) is ±eᵢ if i = j, ±(eᵢ + eⱼ) if i < j, and otherwise ±(eᵢ - eⱼ).
    """
    sign, i, j = 1 - 2 * (index // size**2), index // size % size, index % size
    return (i, sign), (j, sign * jnp.sign(j - i))


def neighbour_offset(steps: Array, index: Array) -> Array:
    """The offset of a neighbour, where `steps[i]` stands for eᵢ."""
    (i, first), (j, second) = neighbour_moves(len(steps), index)
    return first.astype(steps.dtype) * steps[i] + second.astype(steps.dtype) * steps[j]


def _place(problem: FlatProblem, x: Array, move: Array) -> Array:
    """Restrict the region: a point outside the bounds is moved on to them."""
    moved = x + move
    return problem.clip(jnp.where(jnp.isfinite(moved), moved, x))


def _ranked(values: Array) -> Array:
    """A point where the objective is not finite is never the lowest."""
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def _lengths(axes: Array, x: Array) -> Array:
    """The length of each axis, relative to the variables that it moves."""
    return jnp.max(jnp.abs(axes) / lengths(x)[:, None], axis=0)


def _lowest(problem: FlatProblem, x: Array, moves: Array, best: Probe) -> tuple[Probe, Array]:
    """The best of `best` and the trials x + moves, and the index of the lowest trial."""
    points = jax.vmap(lambda move: _place(problem, x, move))(moves)
    values = _ranked(jax.vmap(problem.objective)(points))
    index = jnp.argmin(values)
    return lowest(best, Probe(points[index], values[index])), index


def _partial_local_search(
    problem: FlatProblem, state: GridState, fit: Fit, offset: Array, best: Probe, expands: bool
) -> tuple[Probe, Array]:
    """Refine the direction: look past the lowest neighbour, and towards the fitted minimum.

    Also returns how many grid steps away it found a clearly lower point.
    """
    least_curvature = jnp.maximum(fit.noise, jnp.abs(fit.slopes) / LONGEST_FIT)
    fitted = -fit.directions @ (fit.slopes / jnp.maximum(fit.curvatures, least_curvature))
    towards, far, past = (
        multiples.astype(problem.dtype) for multiples in (TOWARDS_FIT, FAR_AFIELD, PAST_NEIGHBOUR)
    )
    # Where rounding hides every difference there is no fit, but a longer step may show a slope.
    blind_moves = np.outer(far, probe_vector(problem.size, problem.dtype))
    moves = jnp.where(expands & jnp.all(fit.flat), blind_moves, jnp.outer(towards, fitted))
    moves = jnp.concatenate([moves, jnp.outer(past, offset)])
    found, index = _lowest(problem, state.point.x, moves @ state.axes.T, best)
    return found, jnp.where(found.value < best.value - fit.noise, jnp.linalg.norm(moves[index]), 0)


def _exploratory_move(problem: FlatProblem, state: GridState, best: Probe) -> Probe:
    """Go on along the straight line, and the parabola, through the last three points."""
    last, before = best.x - state.point.x, state.point.x - state.previous
    s = ALONG_PATH.astype(problem.dtype)
    line = jnp.outer(s, last + before)
    curve = jnp.outer(s, last) + jnp.outer(s * (s + 1) / 2, last - before)
    return _lowest(problem, best.x, jnp.concatenate([line, curve]), best)[0]


def _update_rest(
    problem: FlatProblem, rest: Rest, point: Probe, spacing: Array, still: Array, noise: Array
) -> Rest:
    """Count the failures from the first on a fine grid; a real move starts the count afresh."""
    far = max_norm((point.x - rest.point.x) / lengths(point.x)) > AGREEMENT * problem.tol
    left = far & (point.value < rest.point.value - AGREEMENT * noise)
    fresh = Rest(point, spacing, (still & (spacing <= problem.tol)).astype(jnp.int32))
    return select((rest.failures == 0) | left, fresh, rest._replace(failures=rest.failures + still))


def _diverges(problem: FlatProblem, old: Array, new: Array) -> Array:
    """Whether x is running away. It stops short of where an overflow would look like a wall."""
    horizon = min(1e20, float(jnp.finfo(problem.dtype).max) ** 0.4)
    return max_norm(new) > jnp.maximum(horizon, max_norm(old))
