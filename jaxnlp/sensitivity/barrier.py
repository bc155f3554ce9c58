"""The minimiser of f - μ Σ log(gap), whose derivative is the smoothed one.

Primal-dual Newton steps at fixed μ find it from the solution, with a backtracking search on an
ℓ₁ merit function. A vector over the gaps lists the inequalities, the lower bounds and the upper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import joined, max_norm
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity import newton
from jaxnlp.sensitivity.newton import NEWTON, TANGENT, KKTPoint, State, Values
from jaxnlp.sensitivity.scales import Metric, Tolerances, finite_magnitudes
from jaxnlp.sensitivity.system import SHIFT_GROWTH, KKTSystem, Shifts

MOST_PASSES = 150  # a gap at least doubles in a step, so this crosses the range of any units
TO_BOUNDARY = 0.99  # the share of a gap or a multiplier that one step may take
# The merit may rise by μ, which is immaterial to a barrier, so that whole steps pass along curved
# rows. The allowance shrinks by this factor a pass, so that they cannot cycle.
ALLOWANCE_DECAY = 0.8


class _Iterate(NamedTuple):
    """The variables, the equalities' multipliers, and the slack and multiplier of each gap."""

    x: Array
    y: Array
    slacks: Array
    z: Array


class _Line(NamedTuple):
    """A line search."""

    base: _Iterate
    step: _Iterate
    length: Array
    penalties: Array  # the merit function's weight for each row
    merit: Array  # its value at the base, plus its rounding
    size: Array  # the largest relative change that the Newton step asked for

    def trial(self, problem: FlatProblem) -> _Iterate:
        at = jax.tree.map(lambda base, step: base + self.length * step, self.base, self.step)
        return at._replace(x=problem.clip(at.x))


@staged
def start(x: Array, given: Multipliers, wanted: Array, mu: Array, problem: FlatProblem) -> State:
    """The first state, whose pass only finds the way into the interior."""
    y, z = joined(given.eq, given.ineq), joined(given.ineq, given.lower, given.upper)
    base = _Iterate(x, given.eq, jnp.ones_like(z), jnp.where(_barred(problem), z, 1))
    one, still = jnp.ones((), x.dtype), jax.tree.map(jnp.zeros_like, base)
    line = _Line(base, still, one, jnp.zeros_like(y), one * np.inf, one * np.inf)
    own = line, jnp.zeros_like(y)
    return State.first(x, jnp.pad(y, (0, x.size)), wanted & (mu > 0), own, weight=mu)


@staged
def advance(problem: FlatProblem, state: State, values: Values) -> tuple[State, KKTPoint]:
    """A Newton step, or a shorter trial of the last; and the point that this pass was at."""
    (linear, hessian, metric, *_), (line, sizes), weight = values, state.own, state.weight
    x, y, at, first = state.x, state.y, line.trial(problem), state.passes == 0
    eps, barred, free = Tolerances.of(x).eps, _barred(problem), ~newton.always_pinned(problem)
    split = lambda gaps: jnp.split(gaps, [problem.num_ineq, problem.num_ineq + x.size])
    on_rows = lambda gaps: jnp.pad(split(gaps)[0], (problem.num_eq, 0))
    primal = sum(split(jnp.where(barred, at.z / at.slacks, 0))[1:], jnp.zeros_like(x))
    barred_metric = Metric.of(*metric[:2], metric.curvature + primal, linear.jacobian)
    rows, dual = jnp.ones(y.size, bool), on_rows(at.slacks / at.z)
    system = KKTSystem(hessian, linear.jacobian, rows, free, barred_metric, primal, dual)
    system, finite, positive = system.factorised(problem, state.shifts)

    # The shift stays in the Newton step, which then descends.
    extra = (state.shifts.primal - Shifts.least(x).primal) * barred_metric.curvature
    _, pushed_up, pushed_down = split(jnp.where(barred, weight / at.slacks, 0))
    force = linear.jacobian.transpose_dot(y) + pushed_up - pushed_down - linear.gradient
    request = force, on_rows(weight / at.z) - linear.constraints, jnp.zeros_like(x)
    steps = newton.solve_steps(system._replace(primal=primal + extra), request, [], 0, False)
    step = _direction(at, steps.dx[NEWTON], steps.dy[NEWTON], barred, weight)

    misses = jnp.abs(linear.constraints - on_rows(at.slacks))
    value = linear.objective - weight * jnp.sum(jnp.where(barred, jnp.log(at.slacks), 0))
    penalties = 2 * jnp.maximum(jnp.abs(y), jnp.abs(y + steps.dy[NEWTON]))
    resolution = 10 * metric.resolution(x)
    rounding = 10 * eps * jnp.abs(value)
    rounding += resolution * (metric.objective + penalties @ metric.row_sizes)
    relative = joined(step.x / metric.lengths, step.slacks / at.slacks, step.z / at.z)
    size = max_norm(jnp.where(joined(free, barred, barred), relative, 0))
    merit, one = value + penalties @ misses + rounding, jnp.ones_like(size)
    following = _Line(at, _within_boundary(at, step), one, penalties, merit, size)
    allowance = weight * ALLOWANCE_DECAY ** state.passes.astype(x.dtype)
    acceptable = finite & (value + line.penalties @ misses <= line.merit + allowance) & ~first
    advanced, indefinite = acceptable & positive & jnp.isfinite(size), acceptable & ~positive

    small = eps**0.3 + resolution  # what the step after it changes is lost in the rounding
    # Up to here a shift only makes up for the rounding of the factorisation.
    harmless = jnp.minimum(SHIFT_GROWTH * eps / state.shifts.dual, 0.1)
    settled = advanced & (line.length == 1) & (state.shifts.primal <= harmless)
    settled &= jnp.maximum(line.size, size) <= small
    settled &= newton.curvature_changes(system, values)[0] <= small
    settled &= max_norm(steps.residual[NEWTON, : x.size]) <= eps**0.4
    # Rows that disagree, or leave no interior, keep a residual that no step shows.
    # Their multipliers then swell the metric, so the rows' sizes are those at the solution.
    sizes = jnp.where(first, metric.row_sizes, sizes)
    limits = jnp.where(dual > 0, small * on_rows(at.slacks), problem.tol * sizes)
    limits += 10 * eps * (sizes + finite_magnitudes(linear.jacobian).dot(jnp.abs(x)))
    settled &= jnp.all(misses <= limits)
    side = jnp.where(force > 0, -1, 1).astype(x.dtype)
    flat = system.flat_variables(steps.dx[TANGENT], steps.residual[TANGENT])
    barrier = weight, *split(jnp.where(barred, at.slacks, jnp.inf))[1:]
    point = KKTPoint(x, y, -force, side, system, flat, settled, barrier=barrier)

    shorter = line._replace(length=jnp.where(indefinite, line.length, line.length / 2))
    line = select(advanced, following, shorter)
    line = select(first, _first_line(problem, state.own[0], values, weight), line)
    at, fall = line.trial(problem), jnp.where(advanced, SHIFT_GROWTH**0.5, one)
    return state._replace(
        x=at.x,
        multipliers=joined(at.y, split(at.z)[0], jnp.zeros_like(x)),
        doubt=jnp.where(advanced, newton.doubt_after(x, metric, steps, 1), state.doubt),
        shifts=state.shifts.following(indefinite, fall, steps),
        passes=state.passes + 1,
        going=state.going & ~settled & (state.passes < MOST_PASSES) & (line.length > eps),
        own=(line, sizes),
    ), point


def _barred(problem: FlatProblem) -> Array:
    free = ~newton.always_pinned(problem)
    bounded = (free & jnp.isfinite(bound) for bound in (problem.lower, problem.upper))
    return joined(jnp.ones(problem.num_ineq, bool), *bounded)


def _first_line(problem: FlatProblem, line: _Line, values: Values, weight: Array) -> _Line:
    """From the solution into the interior: each gap opens as it would if it were the only one."""
    x, metric, barred = values.linear.x, values.metric, _barred(problem)
    num_eq, num_ineq = problem.num_eq, problem.num_ineq
    gaps = joined(values.linear.constraints[num_eq:], x - problem.lower, problem.upper - x)
    compliance = joined(metric.schur[num_eq:], 1 / metric.curvature, 1 / metric.curvature)
    # The positive root of s = unheld + compliance μ / s, in the form that does not cancel.
    unheld, product = gaps - compliance * line.base.z, compliance * weight
    root = (jnp.abs(unheld) + jnp.hypot(unheld, 2 * jnp.sqrt(product))) / 2
    opened = jnp.where(unheld > 0, root, product / root)
    half = (problem.upper - problem.lower) / 2
    room = joined(jnp.full(num_ineq, np.inf, x.dtype), half, half)
    moves = jnp.where(barred, jnp.maximum(jnp.minimum(opened, room) - gaps, 0), 0)
    dx = moves[num_ineq : -x.size] - moves[-x.size :]
    # The rows' slacks are variables of their own, while a bound's follows x.
    slacks = jnp.where(barred, joined(opened[:num_ineq], gaps[num_ineq:]), 1)
    change = jnp.where(barred, joined(jnp.zeros(num_ineq, x.dtype), dx, -dx), 0)
    base = line.base._replace(slacks=slacks, z=jnp.where(barred, weight / (slacks + change), 1))
    return line._replace(base=base, step=line.step._replace(x=dx, slacks=change))


def _direction(at: _Iterate, dx: Array, dy: Array, barred: Array, weight: Array) -> _Iterate:
    """The whole Newton step, from its part in x and the rows and the linearised s z = μ."""
    is_row = np.arange(barred.size) < dy.size - at.y.size
    known, missing = joined(dy[at.y.size :], dx, -dx), weight - at.slacks * at.z
    slacks = jnp.where(is_row, (missing - at.slacks * known) / at.z, known)
    z = jnp.where(is_row, known, (missing - at.z * known) / at.slacks)
    return _Iterate(dx, dy[: at.y.size], jnp.where(barred, slacks, 0), jnp.where(barred, z, 0))


def _within_boundary(at: _Iterate, step: _Iterate) -> _Iterate:
    falls = jnp.max(-jnp.stack([step.slacks / at.slacks, step.z / at.z]), axis=1)
    primal, dual = TO_BOUNDARY / jnp.maximum(falls, TO_BOUNDARY)
    return _Iterate(primal * step.x, primal * step.y, primal * step.slacks, dual * step.z)
