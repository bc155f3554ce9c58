"""From a solver's answer to a KKT point that has a derivative: an active-set Newton method.

An answer is accurate only to a tolerance. Constraints that are dependent at the solution are then
not quite so, and it is unclear which are active. So Newton steps on a working set take the point
to the rounding, and pivots mend the set.

Dependent constraints have many multipliers, and the Hessian differs between them. The derivative
is that for the multipliers which make the curvature along the constraints greatest (Ralph and
Dempe, 1995). Simplex pivots on that linear programme find them, for a random tangent. If another
tangent wants other multipliers, the pivots never end, and there is no derivative.

A vector over the constraints lists the rows, and then one bound for each variable: its `side`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.algebra import Algebra
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import Diagonal, finite_part, joined
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity import newton
from jaxnlp.sensitivity.newton import NEWTON, TANGENT, KKTPoint, State, Values, anchors
from jaxnlp.sensitivity.pivots import NORMAL, Constraints, examine, ratio_test
from jaxnlp.sensitivity.scales import Metric, Tolerances, finite_magnitudes, probe
from jaxnlp.sensitivity.system import SHIFT_GROWTH, KKTSystem

BUDGET = 60  # passes, besides those that change a constraint for the first time; most need two
BLOCK_PASSES = 10  # after these, one constraint changes at a time, since blocks can cycle
NEWTON_PASSES = 4  # enough for quadratic convergence: what is still left is rounding
TANGENTS_TRIED = 8  # before a dependent constraint is believed to stay slack along all of them
MOST_QUIET_PASSES = 12  # Newton's method that takes more is converging linearly: no derivative
LARGEST_SHIFT = 0.1  # times the curvature: a point that needs more is no minimum
NUDGE_GROWTH = -1000  # the sign changes, in case the functions are finite on one side only
RUNAWAY = 100  # times the curvature that the scales account for
ULPS = 4  # the rounding of a short sum of products


class _Search(NamedTuple):
    working: Array
    changed: Array  # the constraints that have entered or left the working set
    side: Array
    quiet: Array  # the passes since a pivot, or -1 before the first
    rough: Array  # leave the regularisation in, so that rows which nearly depend show as dependent
    nudge: Array
    budget: Array


@staged
def start(x: Array, given: Multipliers, wanted: Array, problem: FlatProblem) -> State:
    """The first state. Its pass is rough: what rows disagree on there is the solver's error."""
    force = finite_part(given.lower - given.upper)
    fixed = problem.lower == problem.upper
    side = jnp.where(fixed, jnp.where(force < 0, -1, 1), _nearer_side(problem, x)).astype(x.dtype)
    multipliers = joined(given.eq, given.ineq, jnp.maximum(side * force, 0))
    none, count = jnp.zeros(multipliers.shape, bool), jnp.zeros((), jnp.int32)
    search = _Search(none, none, side, count - 1, jnp.asarray(True), 0 * side[0], count + BUDGET)
    directions = jnp.zeros((2, x.size), x.dtype) if multipliers.size > x.size else None
    return State.first(x, multipliers, wanted, search, directions=directions)


@staged
def advance(problem: FlatProblem, state: State, values: Values) -> tuple[State, KKTPoint]:
    """A Newton step or a pivot; and the point that this pass was at."""
    (linear, hessian, metric, bends, *_), search, x = values, state.own, state.x
    tolerances, rows, first = Tolerances.of(x), state.y.size, state.own.quiet < 0
    inequality, rounding = _inequalities(problem), _rounding(linear)
    gaps = lambda side: _gaps(problem, linear, side)
    working = jnp.where(first, _first_working_set(problem, state, linear, metric), search.working)
    multipliers, held = jnp.where(working, state.multipliers, 0), working[:rows]
    runaway, more = jnp.zeros_like(working), []
    if bends is not None:
        runaway = jnp.pad(first & _runaway_multipliers(state, values, bends[2]), (0, x.size))
        metric = metric.no_finer_than(jnp.where(held, bends[2], 0), multipliers[:rows])
        more = [probe(state.y, state.passes) * metric.row_sizes, -bends[0], -bends[1]]
    system = KKTSystem(hessian, linear.jacobian, held, ~working[rows:], metric)
    system, finite, positive = system.factorised(problem, state.shifts)
    finite &= jnp.all(jnp.isfinite(jnp.where(system.free, linear.gradient, 0)))
    usable = finite & positive & ~jnp.any(runaway)

    y, force = multipliers[:rows], search.side * multipliers[rows:]
    residual = system.jacobian.transpose_dot(y) + force - linear.gradient
    # No x could mend a miss within half a unit of rounding, and it must not drive the multipliers.
    mendable = 2 * ULPS * jnp.abs(linear.constraints) > rounding[:rows]
    misses = jnp.where(mendable, linear.constraints, 0)
    request = residual, -misses, anchors(problem, search.side, x) - x
    steps = newton.solve_steps(system, request, more, state.passes, search.rough)
    # A free variable faces where it goes.
    side = jnp.where(system.free, _nearer_side(problem, x + steps.dx[NEWTON]), search.side)
    changes = jax.vmap(lambda dx: joined(linear.jacobian.dot(dx), side * dx))(steps.dx)
    sizes = joined(metric.row_sizes, metric.lengths)
    growth = jnp.max(jnp.abs(steps.dx) / metric.lengths, axis=1)
    zero, blur = tolerances.zero + rounding / sizes, ULPS * metric.resolution(x)
    constraints = Constraints(inequality, working, side, gaps(side), sizes, zero, changes, growth)
    findings = examine(system, constraints, steps, bends, search.quiet, blur)

    # Follow a ray of multipliers or the Newton step, as far as the first constraint to change.
    dual = finite_part(joined(steps.dy[NEWTON], side * steps.dz[NEWTON]))
    dual = jnp.where(findings.blocked, findings.ray, dual)
    units = jnp.where(working, metric.objective / sizes, sizes)
    level = jnp.where(working, multipliers, constraints.gaps) / units
    change = jnp.where(working, dual, changes[NEWTON]) / units
    length, pivots = ratio_test(constraints, findings, level, change, state.passes < BLOCK_PASSES)
    pivoted, along = jnp.any(pivots), jnp.where(findings.blocked, 0, length)
    working = working ^ pivots
    quiet = jnp.where(pivoted, 0, jnp.maximum(search.quiet, 0) + 1)
    # With no curvature to resist it, a step resolves touching rows and shows no multipliers.
    rough = ~findings.regular & ~search.rough & (quiet >= NEWTON_PASSES)
    budget = search.budget + jnp.any(pivots & ~search.changed)
    following = state._replace(
        x=jnp.where(working[rows:], anchors(problem, side, x), x + along * steps.dx[NEWTON]),
        multipliers=jnp.where(working, multipliers + length * dual, 0),
        doubt=newton.doubt_after(x, metric, steps, along),
        own=_Search(working, search.changed | pivots, side, quiet, rough, search.nudge, budget),
    )
    if bends is not None:
        kept = slice(TANGENT, NORMAL + 1)
        directions = steps.dx[kept] / jnp.maximum(growth[kept], 1)[:, None]
        # A pivot along a ray leaves the tangents as they were.
        directions = jnp.where(pivoted & ~findings.blocked, 0, directions)
        following = following._replace(directions=directions)
    following = select(usable, following, state)

    # Settled: the point is exact, the matrices have stopped changing, and it is the answer's.
    shifts = state.shifts.following(finite & ~positive & ~jnp.any(runaway), SHIFT_GROWTH, steps)
    across_doubt, to_answer = newton.curvature_changes(system, values)
    travel = jnp.max(jnp.abs(x - state.answer) / metric.lengths)
    small = tolerances.noise / 2 + blur + tolerances.coarse**1.5 * travel
    settled = usable & (quiet > 1) & findings.regular & ~search.rough
    settled &= (state.shifts.primal <= LARGEST_SHIFT) & (shifts.dual == state.shifts.dual)
    settled &= (growth[NEWTON] <= small) | (search.quiet >= NEWTON_PASSES)
    settled &= ~findings.slack_dependents | (search.quiet >= TANGENTS_TRIED)
    settled &= across_doubt <= tolerances.coarse
    flat = system.flat_variables(steps.dx[TANGENT], steps.residual[TANGENT])
    established, weak = settled & (to_answer <= 1), inequality & (level + change <= zero)
    active = system._replace(jacobian=linear.jacobian.masked(held | weak[:rows], None))
    point = KKTPoint(x, y, force, side, active, flat, established, weak, findings.dependence)

    # An inactive row may have no finite curvature at the very point, and 0 × ∞ is not 0.
    nudge = jnp.where(search.nudge == 0, blur / 2, NUDGE_GROWTH * search.nudge)
    offset = nudge * metric.lengths * probe(x)
    moved = jnp.where(finite | ~system.free, 0, offset)
    # With no slope in the objective, as in a system of equations, multipliers are mere error.
    spurious = runaway | jnp.all(linear.gradient == 0)
    search = following.own._replace(nudge=jnp.where(finite, 0, nudge))
    going = ~settled & (state.passes < search.budget) & (search.quiet < MOST_QUIET_PASSES)
    going &= state.going & (jnp.maximum(tolerances.eps * shifts.primal, jnp.abs(search.nudge)) < 1)
    x, multipliers = following.x + moved, jnp.where(spurious, 0, following.multipliers)
    following = following._replace(x=problem.clip(x), multipliers=multipliers, own=search)
    return following._replace(shifts=shifts, passes=state.passes + 1, going=going), point


def estimate(
    problem: FlatProblem, linear: Linearization, given: Multipliers, curvature: Array
) -> tuple[Array, Array, Metric]:
    """The working set that the method would begin with, each variable's side, and the metric.

    It needs no second derivative: `curvature` stands in for the Hessian's diagonal.
    """
    problem = replace(problem, algebra=Algebra(matrix_free=True))
    state = start.function(linear.x, given, jnp.asarray(True), problem)
    metric = newton.metric_at(problem, state, linear, Diagonal(curvature))
    return _first_working_set(problem, state, linear, metric), state.own.side, metric


def _first_working_set(
    problem: FlatProblem, state: State, linear: Linearization, metric: Metric
) -> Array:
    """A constraint is in if its multiplier would close its gap."""
    closed = state.multipliers * joined(metric.schur, 1 / metric.curvature) + _rounding(linear)
    return ~_inequalities(problem) | (_gaps(problem, linear, state.own.side) <= closed)


def _inequalities(problem: FlatProblem) -> Array:
    rows = np.arange(problem.num_eq + problem.num_ineq)
    return joined(rows >= problem.num_eq, ~newton.always_pinned(problem))


def _gaps(problem: FlatProblem, linear: Linearization, side: Array) -> Array:
    return joined(linear.constraints, side * (linear.x - anchors(problem, side, linear.x)))


def _rounding(linear: Linearization) -> Array:
    ulps = ULPS * Tolerances.of(linear.x).eps * jnp.abs(linear.x)
    return joined(finite_magnitudes(linear.jacobian).dot(ulps), ulps)


def _nearer_side(problem: FlatProblem, x: Array) -> Array:
    return jnp.where(problem.upper - x < x - problem.lower, -1, 1).astype(x.dtype)


def _runaway_multipliers(state: State, values: Values, bends: Array) -> Array:
    """Those of the answer that grew without limit as their rows' gradients vanished.

    Near x₀ = x₁ = 0, the row x₀ x₁ can bear what the bounds will bear at the solution.
    """
    metric, bends = values.metric, jnp.abs(bends)
    vanishing = metric.row_sizes < Tolerances.of(bends).coarse * bends
    # The lengths are such that each variable's own curvature comes to the objective's scale.
    return vanishing & (jnp.abs(state.y) * bends > RUNAWAY * state.x.size * metric.objective)
