"""The modified grid search (Cheung and Ng, 1995), as Cheung (1999) outlines it."""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.kkt import ROUNDING_ULPS, probe_vector
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.axis_slopes import with_bound_multipliers

# The trial distances, as multiples of each direction.
TOWARDS_FIT = 2.0 ** np.array([-12, -9, -6, -4, -3, -2, -1, 0, 1, 2])
PAST_NEIGHBOUR = 2.0 ** np.arange(1, 5)
ALONG_PATH = 2.0 ** np.arange(-1, 4)

LONGEST_FIT = 1e4  # grid steps to the fitted minimum, where the values show no curvature
LONG_MOVE = 4  # grid steps: after a longer move the grid expands
EXPANSION = 2
KEEP_UP = 32  # grid steps: the grid expands until the last move spans no more
STRONGEST_SQUEEZE = 0.25  # one fit is trusted to shorten an axis no further
WEAKEST_CONTRACTION = 0.9  # so that failures always end the search
LONGEST_AXIS = 0.25  # of the size of x: a flat direction must not run away
DIVERGED = 1e20


class Trial(NamedTuple):
    """A point and its objective."""

    x: Array
    value: Array


class Fit(NamedTuple):
    """The quadratic through a neighbourhood's values, in grid steps along its principal axes."""

    directions: Array
    slopes: Array
    curvatures: Array
    noise: Array


class GridState(NamedTuple):
    """The columns of `axes` are the grid's steps, h eᵢ at first."""

    point: Trial
    previous: Array
    axes: Array
    multipliers: Multipliers
    iterations: Array
    status: Array


@dataclass(frozen=True, kw_only=True)
class GridSearch(Solver):
    """Cheung and Ng's modified grid search: bounds only, no derivatives, kinks allowed.

    An iteration evaluates the 2n² neighbours x ± h eᵢ and x ± h eᵢ ± h eⱼ as one batch, refines the
    direction by a partial local search, makes an exploratory move along the path so far, and
    contracts the grid if no neighbour was lower. It has converged when no neighbour is lower
    and each axis is either shorter than `tol` or too short to change the objective beyond rounding.

    Args:
        tol: the final grid spacing, relative to max(1, |xᵢ|).
        max_iterations: the most neighbourhoods to evaluate.
        initial_step: the first grid spacing h.
        contraction: what h is divided by when no neighbour is lower.
        adaptive: turn and stretch the grid to the shape of the objective. With False it stays
            square, as in the paper, and may stop on a kink that none of its directions follows.
        chunk_size: the most points evaluated at once, which bounds the memory.
    """

    max_iterations: int = 2000
    initial_step: float = 0.25
    contraction: float = 4.0
    adaptive: bool = True
    chunk_size: int = 512

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.initial_step < math.inf:
            raise ValueError(f"`initial_step` must be positive, not {self.initial_step!r}.")
        if not 1 < self.contraction < math.inf:
            raise ValueError(
                f"`contraction` divides the step, so must exceed 1, not {self.contraction!r}."
            )
        if not isinstance(self.chunk_size, numbers.Integral) or self.chunk_size < 1:
            raise ValueError(f"`chunk_size` must be a positive integer, not {self.chunk_size!r}.")

    def traits(self) -> Traits:
        return Traits(equalities=False, inequalities=False, own_test=True)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> GridState:
        # A step that rounding swallows would make any start look like a minimum.
        visible = math.sqrt(jnp.finfo(problem.dtype).eps) * jnp.abs(x0)
        steps = jnp.maximum(float(self.initial_step), visible)
        axes = jnp.diag(jnp.where(problem.lower < problem.upper, steps, 0))
        start = Trial(x0, problem.objective(x0))
        return GridState(
            start, x0, axes, problem.zero_multipliers(), jnp.int32(0), jnp.int32(RUNNING)
        )

    def step(self, problem: FlatProblem, state: GridState) -> GridState:
        centre, axes = state.point, state.axes
        values = self._neighbourhood(problem, centre.x, axes)
        fit = _fit_quadratic(values, centre.value)
        lowest = jnp.argmin(_ranked(values)).astype(jnp.int32)
        offset = _offsets(jnp.eye(problem.size, dtype=problem.dtype), lowest)
        neighbour = Trial(_place(problem, centre.x, axes @ offset), _ranked(values)[lowest])
        failed = neighbour.value >= centre.value - fit.noise

        base = select(neighbour.value < centre.value, neighbour, centre)
        refined, distance = _partial_local_search(problem, state, fit, offset, base)
        point = _exploratory_move(problem, state, refined)

        if self.adaptive:
            axes = axes @ fit.directions
            flat = jnp.maximum(fit.curvatures, jnp.abs(fit.slopes)) <= 2 * fit.noise
        else:
            flat = max_norm(values - centre.value) <= 2 * fit.noise
        resolved = jnp.all(flat | (_lengths(axes, centre.x) <= problem.tol))
        # A point that the fit moved far has not had its own neighbours looked at.
        settled = failed & resolved & (distance <= LONG_MOVE)
        ending = jnp.where(jnp.any(values == -jnp.inf), Status.UNBOUNDED, Status.CONVERGED)
        status = jnp.where(settled, ending, RUNNING)
        runaway = jnp.where(point.value < 0, Status.UNBOUNDED, Status.STALLED)
        diverged = max_norm(point.x) > jnp.maximum(DIVERGED, max_norm(centre.x))
        status = jnp.where(diverged, runaway, status).astype(jnp.int32)

        axes = self._resize(axes, fit, point.x, failed, distance)
        axes = jnp.where(settled, state.axes, axes)
        previous = jnp.where(point.value < centre.value, centre.x, state.previous)
        multipliers = state.multipliers
        if problem.has_lower or problem.has_upper:
            multipliers = with_bound_multipliers(problem, point.x, multipliers)
        return GridState(point, previous, axes, multipliers, state.iterations + 1, status)

    def report(self, problem: FlatProblem, state: GridState) -> Iterate:
        trials = TOWARDS_FIT.size + PAST_NEIGHBOUR.size + 2 * ALONG_PATH.size
        probes = problem.size + 1 if problem.has_lower or problem.has_upper else 0
        each = math.prod(self._chunks(problem)) + trials + probes
        countable = (np.iinfo(np.int32).max - 1) // each
        return Iterate(
            x=state.point.x,
            multipliers=state.multipliers,
            value=state.point.value,
            violation=jnp.zeros((), problem.dtype),
            status=state.status,
            iterations=state.iterations,
            evaluations=1 + each * jnp.minimum(state.iterations, countable),
            stationarity=max_norm(_lengths(state.axes, state.point.x)),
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
            return problem.objective(_place(problem, x, _offsets(axes.T, index)))

        indices = jnp.minimum(jnp.arange(count * size, dtype=jnp.int32), points - 1)
        return lax.map(jax.vmap(value_at), indices.reshape(count, size)).ravel()[:points]

    def _resize(self, axes: Array, fit: Fit, x: Array, failed: Array, distance: Array) -> Array:
        """Contract after a failure, and expand after a long move."""
        growth = jnp.where(distance > LONG_MOVE, jnp.maximum(EXPANSION, distance / KEEP_UP), 1)
        contraction = float(self.contraction)
        longest = jnp.maximum(LONGEST_AXIS * jnp.maximum(max_norm(x), 1), float(self.initial_step))
        room = longest / jnp.max(jnp.abs(axes), axis=0)
        if not self.adaptive:
            return axes * jnp.where(failed, 1 / contraction, jnp.minimum(growth, jnp.min(room)))

        shape = _equalising_factors(fit)
        contracted = jnp.minimum(shape / contraction, WEAKEST_CONTRACTION)
        factors = jnp.where(failed, contracted, shape * growth)
        # An axis too short to change the objective would hide a slope along it.
        change = jnp.maximum(fit.curvatures, jnp.abs(fit.slopes))
        least = jnp.sqrt(fit.noise / jnp.maximum(change, fit.noise / EXPANSION**2))
        return _turn(axes * jnp.minimum(jnp.maximum(factors, least), room))


def _offsets(steps: Array, index: Array) -> Array:
    """Neighbour (±, i, j) is ±eᵢ if i = j, ±(eᵢ + eⱼ) if i < j, and otherwise ±(eᵢ - eⱼ)."""
    size = len(steps)
    side, i, j = index // size**2, index // size % size, index % size
    sign, second_sign = (1 - 2 * side).astype(steps.dtype), jnp.sign(j - i).astype(steps.dtype)
    return sign * (steps[i] + second_sign * steps[j])


def _place(problem: FlatProblem, x: Array, move: Array) -> Array:
    """Restrict the region: a point outside the bounds is moved on to them."""
    moved = x + move
    return problem.clip(jnp.where(jnp.isfinite(moved), moved, x))


def _ranked(values: Array) -> Array:
    """A point where the objective is not finite is never the lowest."""
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def _lengths(axes: Array, x: Array) -> Array:
    """The length of each axis, relative to the variables that it moves."""
    return jnp.max(jnp.abs(axes) / jnp.maximum(jnp.abs(x), 1)[:, None], axis=0)


def _lowest(problem: FlatProblem, x: Array, moves: Array, best: Trial) -> tuple[Trial, Array]:
    """The best of `best` and the trials x + moves, and the index of the lowest trial."""
    points = jax.vmap(lambda move: _place(problem, x, move))(moves)
    values = _ranked(jax.vmap(problem.objective)(points))
    index = jnp.argmin(values)
    return select(values[index] < best.value, Trial(points[index], values[index]), best), index


def _fit_quadratic(values: Array, centre: Array) -> Fit:
    """Central differences over the neighbourhood. A kink shows as a high curvature across it."""
    limits, size = jnp.finfo(values.dtype), math.isqrt(values.size // 2)
    rises = (values - centre).reshape(2, size, size)
    known = jnp.isfinite(rises)
    spread = max_norm(jnp.where(known, rises, 0))
    unit = jnp.where(spread > 0, spread, 1)
    # Where the objective is undefined, the fit sees a wall.
    forwards, backwards = jnp.where(known, rises / unit, 2)
    bends = forwards + backwards
    mixed = jnp.triu(bends - bends.T, 1) / 4
    curvatures, directions = jnp.linalg.eigh(mixed + mixed.T + jnp.diag(jnp.diag(bends)))
    slopes = jnp.diag(forwards - backwards) / 2 @ directions
    noise = ROUNDING_ULPS * float(limits.eps) * jnp.maximum(jnp.abs(centre), spread)
    noise = jnp.maximum(noise, float(limits.tiny) * EXPANSION**3)
    return Fit(directions, unit * slopes, unit * jnp.abs(curvatures), noise)


def _partial_local_search(
    problem: FlatProblem, state: GridState, fit: Fit, offset: Array, best: Trial
) -> tuple[Trial, Array]:
    """Refine the direction: look past the lowest neighbour, and towards the fitted minimum.

    Also returns how many grid steps away it found a clearly lower point.
    """
    least_curvature = jnp.maximum(fit.noise, jnp.abs(fit.slopes) / LONGEST_FIT)
    fitted = -fit.directions @ (fit.slopes / jnp.maximum(fit.curvatures, least_curvature))
    towards, past = (multiples.astype(problem.dtype) for multiples in (TOWARDS_FIT, PAST_NEIGHBOUR))
    moves = jnp.concatenate([jnp.outer(towards, fitted), jnp.outer(past, offset)])
    found, index = _lowest(problem, state.point.x, moves @ state.axes.T, best)
    return found, jnp.where(found.value < best.value - fit.noise, jnp.linalg.norm(moves[index]), 0)


def _exploratory_move(problem: FlatProblem, state: GridState, best: Trial) -> Trial:
    """Go on along the straight line, and the parabola, through the last three points."""
    last, before = best.x - state.point.x, state.point.x - state.previous
    s = ALONG_PATH.astype(problem.dtype)
    line = jnp.outer(s, last + before)
    curve = jnp.outer(s, last) + jnp.outer(s * (s + 1) / 2, last - before)
    return _lowest(problem, best.x, jnp.concatenate([line, curve]), best)[0]


def _equalising_factors(fit: Fit) -> Array:
    """What to scale each principal axis by, for the same curvature along all that have any."""
    curvatures = jnp.maximum(fit.curvatures, fit.noise)
    relative = curvatures / jnp.max(curvatures)
    counted = jnp.maximum(fit.curvatures, jnp.abs(fit.slopes)) > fit.noise
    logs = jnp.where(counted, jnp.log(jnp.maximum(relative, 1e-3)), 0)
    level = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(counted, dtype=logs.dtype), 1))
    return jnp.clip(jnp.sqrt(level / relative), STRONGEST_SQUEEZE, EXPANSION)


def _turn(axes: Array) -> Array:
    """Reflect the grid within its own ellipsoid, so that no kink stays between its directions."""
    normal = probe_vector(len(axes), axes.dtype)
    return axes - jnp.outer(axes @ normal, 2 * normal / (normal @ normal))
