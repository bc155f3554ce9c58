"""The implicit function theorem, applied to the KKT conditions at a point.

With F(x, y, z, p) = (∇ₓL, the rows that hold, the gaps of the pinned variables), a tangent solves
∂F/∂(x, y, z) · (dx, dy, dz) = -∂F/∂p · dp. That is linear in dp, so JAX transposes it for reverse
mode; and F reads the solution through the rule itself, so JAX differentiates it for second order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp._jax.sharding import replicated
from jaxnlp._jax.tracing import is_staging
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.one_mode import Mode, push_forward
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import joined
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity import kinks
from jaxnlp.sensitivity.newton import KKTPoint, anchors


class Answer(NamedTuple):
    """The part of an outcome that has a derivative. A tangent of None is left to another rule."""

    x: Any
    value: Any
    multipliers: Any


class Member(NamedTuple):
    """One solve, and a change in its parameters."""

    parameters: Parameters
    dots: dict[int, Array]  # the tangents of the leaves that move, by their index
    answer: Answer
    success: Array
    mode: Mode = Mode.FORWARD  # in which the functions' gradient is differentiated

    def moving(self, program: Program) -> tuple[Callable[[Any], FlatProblem], Any]:
        """The problem as a function of the leaves p that move, and p.

        A failed member's NaN must reach nothing, in either direction or at any order.
        """
        leaves, treedef = jax.tree.flatten(self.parameters)
        guarded = lambda p: lax.select(self.success, p, lax.stop_gradient(p))
        leaves = [guarded(leaf) if is_real(leaf) else leaf for leaf in leaves]
        rebuilt = lambda p: treedef.unflatten([p.get(i, leaf) for i, leaf in enumerate(leaves)])
        return lambda p: program.bind(rebuilt(p)), replicated({i: leaves[i] for i in self.dots})

    @property
    def dp(self) -> Any:
        return replicated(self.masked(self.dots))

    def masked(self, tangents: Any) -> Any:
        return jax.tree.map(lambda part: jnp.where(self.success, part, 0), tangents)

    def at(self, point: KKTPoint) -> tuple[Array, Array, Array]:
        """The point's x, y and force, with the answer's tangents for the next order."""
        x, _, (eq, ineq, lower, upper) = self.answer
        pairs = (point.x, x), (point.y, joined(eq, ineq)), (point.force, lower - upper)
        return tuple(value + (part - lax.stop_gradient(part)) for value, part in pairs)  # pyright: ignore[reportReturnType]


def is_real(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def envelope(member: Member, bind: Any, p: Any, dp: Any, x: Array, given: Multipliers) -> Array:
    """The tangent of the optimal value, which is the Lagrangian's at fixed x and multipliers."""

    def lagrangian(p: Any) -> Array:
        problem = bind(p)
        objective, constraints = problem.functions(x)
        y, lower, upper = joined(given.eq, given.ineq), *given[2:]
        if problem.integer is not None:
            lower, upper = (jnp.where(problem.integer, 0, z) for z in (lower, upper))
        terms = (-y, constraints), (lower, problem.lower), (-upper, problem.upper)
        # What has no multiplier adds nothing, even if it is infinite.
        return objective + sum(z @ jnp.where(z == 0, 0, values) for z, values in terms)

    if member.mode is Mode.FORWARD:
        return push_forward(Mode.FORWARD, lagrangian, p, dp)
    pairs = zip(*map(jax.tree.leaves, (jax.grad(lagrangian)(p), dp)), strict=True)
    return sum((jnp.vdot(*pair).astype(x.dtype) for pair in pairs), jnp.zeros((), x.dtype))


def solution_tangent(program: Program, member: Member, point: KKTPoint, value: Any) -> Answer:
    """The tangents of x and the multipliers, and of the value unless that is None."""
    weights = None if point.barrier else kinks.weights(point)
    rhs = _right_hand_side(program, member, point, weights)
    # The matrix is there to be differentiated, and from the host only first derivatives come here.
    product = functools.partial(_product, program, member, point) if is_staging() else None
    return _tangents(program, member, point, _solve(point, weights, rhs, product), value)


def _conditions(problem: FlatProblem, point: KKTPoint, x: Array, y: Array) -> Array:
    """F. It includes what is weakly active outside the working set, which the solve ignores."""
    rows, num_eq = point.system.rows, problem.num_eq
    (objective, constraints), pullback = jax.vjp(problem.functions, x)
    (slope,) = pullback((jnp.ones_like(objective), -jnp.where(rows, y, 0)))
    active = joined(rows, ~point.system.free)
    if point.barrier is None:
        active |= point.weak
    else:
        lower, upper = _barrier_multipliers(problem, point, x)
        slope += upper - lower
        constraints -= jnp.pad(point.barrier[0] / y[num_eq:], (num_eq, 0))
    gaps = joined(constraints, x - anchors(problem, point.side, point.x))
    return joined(slope, jnp.where(active, gaps, 0))


def _parts(point: KKTPoint, vector: Array) -> list[Array]:
    """The unknowns are (dx, -dy, -dz), in which the matrix is symmetric, and two that are zero.

    In reverse mode those two carry word of a failure back to all the parameters, which F may not
    do at a kink; and to those that have only one-sided derivatives.
    """
    return jnp.split(vector, np.cumsum([point.x.size, point.y.size, point.x.size]))


@staged
def _right_hand_side(program: Program, member: Member, point: KKTPoint, weights: Any) -> Array:
    (bind, p), dp, (x, y, _) = member.moving(program), member.dp, member.at(point)
    rhs = push_forward(member.mode, lambda p: _conditions(bind(p), point, x, y), p, dp)
    flat = lambda tree: joined(*(a.real.astype(x.dtype).ravel() for a in jax.tree.leaves(tree)))
    sideless = False
    if weights is not None:
        conditions = lambda p: _conditions(bind(p), point, point.x, point.y)
        pullback = jax.vjp(conditions, lax.stop_gradient(p))[1]
        sideless = kinks.has_no_side(jax.vmap(lambda row: flat(pullback(row)))(weights))
    return -joined(rhs, jnp.stack([jnp.sum(flat(dp)), jnp.sum(jnp.where(sideless, flat(dp), 0))]))


def _product(program: Program, member: Member, point: KKTPoint, unknowns: Array) -> Array:
    (bind, p), (x, y, _) = member.moving(program), member.at(point)
    dx, minus_dy, minus_dz, zeros = _parts(point, unknowns)
    function = lambda both: _conditions(bind(p), point, *both)
    held = jnp.pad(jnp.where(point.system.free, 0, minus_dz), (0, y.size + x.size))
    return joined(push_forward(member.mode, function, (x, y), (dx, -minus_dy)) + held, zeros)


@staged
def _solve(point: KKTPoint, weights: Any, rhs: Array, product: Any) -> Array:
    flat = jnp.pad(point.flat, (0, rhs.size - 2 - point.x.size))

    def solve(rhs: Array) -> tuple[Array, Array]:
        a, b, t, _ = _parts(point, rhs)
        step = point.system.solve(a, b, t)
        return joined(step.dx, -step.dy, -step.dz), point.established & point.system.accepts(step)

    def forward(_: Any, rhs: Array) -> Array:
        found, solved = solve(rhs)
        if weights is not None:
            solved &= ~kinks.has_no_side(weights @ rhs[:-2])
        return jnp.pad(jnp.where(solved & ~flat, found, jnp.nan), (0, 2))

    def reverse(_: Any, rhs: Array) -> Array:
        found, solved = solve(rhs)
        asked = jnp.any(rhs[:-2] != 0)
        marks = jnp.where(asked & jnp.stack([~solved, asked]), jnp.nan, 0).astype(rhs.dtype)
        return joined(jnp.where(asked & solved, found, 0), marks)

    return lax.custom_linear_solve(product or jnp.positive, rhs, forward, reverse, symmetric=True)


@staged
def _tangents(program: Program, member: Member, point: KKTPoint, found: Any, value: Any) -> Answer:
    (bind, p), dp, (x, y, force) = member.moving(program), member.dp, member.at(point)
    problem, (dx, minus_dy, minus_dz, _) = bind(p), _parts(point, found)

    def multipliers(y: Array, force: Array) -> Multipliers:
        force = force if problem.integer is None else jnp.where(problem.integer, 0, force)
        bounds = jnp.where(point.side > 0, force, 0), jnp.where(point.side > 0, 0, -force)
        return Multipliers(y[: problem.num_eq], y[problem.num_eq :], *bounds)

    changes = multipliers(-minus_dy, -minus_dz)
    if point.barrier is not None:
        barred = lambda both: _barrier_multipliers(bind(both[1]), point, both[0])
        lower, upper = push_forward(Mode.FORWARD, barred, (x, p), (dx, dp))
        changes = changes._replace(lower=changes.lower + lower, upper=changes.upper + upper)
        objective = lambda both: bind(both[1]).objective(both[0])
        value = push_forward(member.mode, objective, (x, p), (dx, dp))
    elif value is not None:
        # At both ends, since a kink may hide a parameter from the Lagrangian.
        mark = lambda part: part * jnp.where(point.established, 1, jnp.nan).astype(part.dtype)
        value = mark(envelope(member, bind, p, jax.tree.map(mark, dp), x, multipliers(y, force)))
    return member.masked(Answer(dx, value, changes))


def _barrier_multipliers(problem: FlatProblem, point: KKTPoint, x: Array) -> tuple[Array, Array]:
    weight, below, above = point.barrier

    def multiplier(slack: Array, gap: Array) -> Array:
        barred = jnp.isfinite(slack)
        gap = jnp.where(barred, gap, 0)
        slack = jnp.where(barred, slack, 1) + (gap - lax.stop_gradient(gap))
        return jnp.where(barred, weight / slack, 0)

    return multiplier(below, x - problem.lower), multiplier(above, problem.upper - x)
