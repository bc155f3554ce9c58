"""Newton's method from a solver's answer, as the exact rule and the smoothed one share it.

A pass evaluates the model at the point that the last one asked for, and hands the values to a
method that sees no function. In a plain call each of these is a compiled program of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp._jax.eager import last_result
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.one_mode import Mode, push_forward
from jaxnlp.core.program import Parameters, Program
from jaxnlp.linalg.dense import finite_part, joined, max_norm
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity.products import HessianProducts
from jaxnlp.sensitivity.scales import Metric, Tolerances, measure, probe
from jaxnlp.sensitivity.system import Hessian, KKTSystem, Shifts, Step

NEWTON, TANGENT = 0, 1  # the first steps of every pass: Newton's, and that for a random force


class KKTPoint(NamedTuple):
    """A solution to the rounding, with all that its derivative needs."""

    x: Array
    y: Array  # the multipliers of the rows
    force: Array  # that which holds each pinned variable
    side: Array  # 1 where that is a lower bound's, and -1 where it is an upper one's
    system: KKTSystem
    flat: Array  # the variables that the conditions leave undetermined
    established: Array  # whether the point was found and passed every check
    weak: Any = None  # the rows, and then the bounds, that are active with no multiplier
    dependence: Any = None  # weights for those under which some inequalities' gradients cancel
    barrier: Any = None  # instead: μ and the gaps to the bounds, which may be finer than x shows


class State(NamedTuple):
    """What a pass is to evaluate, and what it inherits."""

    answer: Array  # the solver's x
    x: Array
    multipliers: Array  # of the rows, and then of a bound for each variable
    doubt: Array  # a change in the rows' multipliers, and then in x, that is within their error
    shifts: Shifts
    passes: Array
    going: Array
    own: Any  # the rest of the method's state
    directions: Any = None  # along which to take the rows' curvature
    weight: Any = None  # the barrier's

    @classmethod
    def first(cls, x: Array, multipliers: Array, wanted: Array, own: Any, **rest: Any) -> "State":
        doubt, passes = jnp.zeros_like(multipliers), jnp.zeros((), jnp.int32)
        return cls(x, x, multipliers, doubt, Shifts.least(x), passes, wanted, own, **rest)

    @property
    def y(self) -> Array:
        return self.multipliers[: -self.x.size]


class Values(NamedTuple):
    """What the model gives a pass."""

    linear: Linearization
    hessian: Hessian
    metric: Metric
    bends: Any  # each row's second derivative along the state's directions, and a random one
    moves: Array  # the doubt in x, and the way back to the answer
    curvatures: Array  # the Lagrangian's along each of these, at its far end


def iterate(
    program: Program, parameters: Parameters, mode: Mode, start: Any, advance: Any
) -> KKTPoint:
    """The point of the last pass. `start` and `advance` are given the problem's outline first."""
    problem, products = _outline(program, parameters), None
    first = start(problem)
    if problem.algebra.matrix_free:
        products = HessianProducts.at(program.bind(parameters).functions, mode, first.x, first.y)

    def one_pass(state: State) -> tuple[State, KKTPoint]:
        linear, hessian = _expand(program, parameters, state.x, state.multipliers, products)
        metric, *request = _measure(problem, state, linear, hessian)
        bends, curvatures = _curvatures(program, parameters, mode, state.x, *request)
        values = Values(linear, hessian, metric, bends, request[1], curvatures)
        return advance(problem, state, values)

    return last_result(one_pass, first)


@staged
def _outline(program: Program, parameters: Parameters) -> FlatProblem:
    return program.bind(parameters).outline()


@staged
def _expand(program: Program, parameters: Parameters, x: Array, held: Array, products: Any) -> Any:
    problem, y = program.bind(parameters), held[: -x.size]
    if products is not None:
        return problem.algebra.linearize(problem.functions, x), replace(products, x=x, y=y)
    return problem.algebra.expand(problem.functions, x, jnp.ones((), x.dtype), y)


def metric_at(problem: FlatProblem, state: State, linear: Linearization, hessian: Any) -> Metric:
    """The metric at the state's point."""
    x, least = state.x, state.weight
    if least is None:  # The answer's complementarity is its error, and must not pass for a scale.
        room = jnp.minimum(x - problem.lower, problem.upper - x)
        products = finite_part(state.multipliers * joined(linear.constraints, room))
        least = max_norm(products) / Tolerances.of(x).coarse
    return measure(problem, linear, hessian, state.multipliers, x - state.answer, least)


@staged
def _measure(problem: FlatProblem, state: State, linear: Linearization, hessian: Hessian) -> Any:
    """The metric, and the request for curvatures that depends on it."""
    x, y, directions = state.x, state.y, state.directions
    room = jnp.minimum(x - problem.lower, problem.upper - x)
    metric = metric_at(problem, state, linear, hessian)
    if directions is not None:
        directions = jnp.vstack([directions, metric.lengths * probe(x)])
    moves = jnp.where(room > 0, jnp.stack([state.doubt[y.size :], state.answer - x]), 0)
    ends = problem.clip(x + moves), jnp.stack([y + state.doubt[: y.size], y])
    return metric, directions, moves, *ends


@staged
def _curvatures(program: Program, parameters: Parameters, mode: Mode, x: Array, *asked: Any) -> Any:
    functions, (directions, *far) = program.bind(parameters).functions, asked

    def second(function: Callable[[Array], Any], x: Array, direction: Array) -> Any:
        slope = lambda x: push_forward(mode, function, x, direction)
        return push_forward(mode, slope, x, direction)

    def lagrangian(move: Array, x: Array, y: Array) -> Array:
        objective, constraints = second(functions, x, move)
        return objective - y @ jnp.where(y == 0, 0, constraints)

    rows = lambda direction: second(lambda x: functions(x)[1], x, direction)
    return None if directions is None else jax.vmap(rows)(directions), jax.vmap(lagrangian)(*far)


def solve_steps(system: KKTSystem, newton: Any, more: list[Array], draw: Any, rough: Any) -> Step:
    """Newton's step, that for a random force, and those for `more` changes of the rows."""
    (force, change, move), metric = newton, system.metric
    random = probe(force, draw) * metric.curvature * metric.lengths
    changes = jnp.stack([change, jnp.zeros_like(change), *more])
    padded = lambda *parts: jnp.pad(jnp.stack(parts), ((0, len(changes) - len(parts)), (0, 0)))
    solve = lambda a, b, t: system.solve(a, b, t, 1, rough)
    return jax.vmap(solve)(padded(force, random), changes, padded(move))


def doubt_after(x: Array, metric: Metric, steps: Step, length: Any) -> Array:
    """Back along the Newton step, and as far as a force of the size of the rounding moves x."""
    both = finite_part(jnp.hstack([steps.dy, steps.dx]))
    return metric.resolution(x) * both[TANGENT] - length * both[NEWTON]


def curvature_changes(system: KKTSystem, values: Values) -> Array:
    """By what share the curvature changes across the doubt, and on the way back to the answer.

    Where it vanishes at the solution, Newton's steps change it by a fixed share, and then the
    rounding of the gradient does.
    """
    tolerances = Tolerances.of(values.moves)
    stiffness = tolerances.eps / tolerances.coarse * system.metric.curvature
    stiffness = stiffness if system.primal is None else stiffness + system.primal

    def share(move: Array, far: Array) -> Array:
        here = move @ finite_part(system.hessian.dot(move))
        normal = jnp.sum(finite_part(system.jacobian.dot(move) ** 2 / system.compliance))
        return finite_part(jnp.abs(far - here) / (jnp.abs(here) + stiffness @ move**2 + normal))

    return jax.vmap(share)(values.moves, values.curvatures)


def anchors(problem: FlatProblem, side: Array, x: Array) -> Array:
    """Where each variable would be if pinned: on the bound of its side, or for an integer at x."""
    bounds = jnp.where(side > 0, problem.lower, problem.upper)
    return bounds if problem.integer is None else jnp.where(problem.integer, x, bounds)


def always_pinned(problem: FlatProblem) -> Array:
    """The fixed variables and the integers."""
    fixed = problem.lower == problem.upper
    return fixed if problem.integer is None else fixed | problem.integer
