"""The implicit function theorem, applied to the KKT conditions of the active constraints.

With F(x, y, p) = (∇ₓL on the free variables, c on the active rows), a tangent solves
∂F/∂(x, y) · (dx, dy) = -∂F/∂p · dp. The rule is linear in dp, so JAX transposes it for reverse
mode; and it reads the solution through itself, so JAX differentiates it again for second order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxnlp.core.compiling import solver_settings
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.loop import Outcome
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.status import Status
from jaxnlp.linalg.dense import joined
from jaxnlp.sensitivity.kinks import polish
from jaxnlp.sensitivity.system import Expansion, KKTSystem, identify

Bind = Callable[[list[Any]], FlatProblem]


class Answer(NamedTuple):
    """The part of an outcome that has a derivative."""

    x: Array
    value: Array
    multipliers: Multipliers


def differentiable(
    program: Program,
    parameters: Parameters,
    outcome: Outcome,
    own_test: bool,
    batched: frozenset[int] = frozenset(),
    over_members: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda function: function,
) -> Outcome:
    """The same outcome, with its derivative in the parameters attached.

    For a batch, `batched` indexes the leaves of the parameters that have a row for each member,
    and `over_members` maps a function over such rows.
    """
    leaves, treedef = jax.tree.flatten(parameters)
    bind = lambda leaves: program.bind(treedef.unflatten(leaves))

    @jax.custom_jvp
    def attached(leaves: list[Any], answer: Answer, success: Array) -> Answer:
        return answer

    def rule(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
        leaves, _, success = primals
        answer = attached(*primals)
        moving = {i: dot for i, dot in enumerate(tangents[0]) if not isinstance(dot, SymbolicZero)}

        def member(own: dict[int, Array], dots: dict[int, Array], *rest: Any) -> Answer:
            values = [own.get(i, leaf) for i, leaf in enumerate(leaves)]
            return _masked_tangent(bind, values, moving | dots, own_test, *rest)

        own = {i: leaves[i] for i in batched}
        dots = {i: dot for i, dot in moving.items() if i in batched}
        with solver_settings():
            return answer, over_members(member)(own, dots, answer, success)

    attached.defjvp(rule, symbolic_zeros=True)
    answer = Answer(outcome.x, outcome.value, outcome.multipliers)
    return outcome._replace(
        **attached(leaves, answer, outcome.status == Status.CONVERGED)._asdict()
    )


def _masked_tangent(
    bind: Bind,
    leaves: list[Any],
    dots: dict[int, Array],
    own_test: bool,
    answer: Answer,
    success: Array,
) -> Answer:
    """A failed member's NaN must reach nothing, in either direction or at any order."""
    is_real = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    leaves = [lax.select(success, p, lax.stop_gradient(p)) if is_real(p) else p for p in leaves]
    dots = {i: jnp.where(success, dot, 0) for i, dot in dots.items() if is_real(leaves[i])}
    bind_moving = lambda moved: bind([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
    frozen = bind(lax.stop_gradient(leaves))
    tangent = _tangent(frozen, bind_moving, {i: leaves[i] for i in dots}, dots, answer, own_test)
    return jax.tree.map(lambda part: jnp.where(success, part, 0), tangent)


def _tangent(
    frozen: FlatProblem,
    bind: Callable[[Any], FlatProblem],
    p: Any,
    dp: Any,
    answer: Answer,
    own_test: bool,
) -> Answer:
    x, y = answer.x, joined(answer.multipliers.eq, answer.multipliers.ineq)
    if own_test:
        (sharp_x, sharp_y, active), smooth = polish(frozen, *lax.stop_gradient((x, y)))
        x, y = sharp_x + (x - lax.stop_gradient(x)), sharp_y + (y - lax.stop_gradient(y))
        expansion = Expansion.at(frozen, sharp_x, sharp_y)
        # At both ends, since the masks between would turn a NaN into zero in one mode or the other.
        mark = lambda tree: jax.tree.map(lambda part: part * jnp.where(smooth, 1, jnp.nan), tree)
    else:
        expansion = Expansion.at(frozen, *lax.stop_gradient((x, y)))
        active = identify(frozen, expansion, lax.stop_gradient(answer.multipliers))
        mark = lambda tree: tree
    dp = mark(dp)
    system = KKTSystem.on(frozen, expansion, active)
    free, rows = active.free(frozen), active.rows
    y = jnp.where(rows, y, 0)

    def conditions(x: Array, y: Array, moved: Any) -> tuple[Array, Array, Array]:
        (objective, constraints), pullback = jax.vjp(bind(moved).functions, x)
        (slope,) = pullback((jnp.ones_like(objective), -y))
        return objective, slope, jnp.where(rows, constraints, 0)

    def response(dx: Array, dy: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x, y: conditions(x, y, p)[1:], (x, y), (dx, dy))[1]

    def parts(vector: Array) -> tuple[Array, Array]:
        return jnp.where(free, vector[: x.size], 0), jnp.where(rows, vector[x.size :], 0)

    def product(step: Array) -> Array:
        """The KKT matrix times (dx, -dy), in which form it is symmetric."""
        dx, minus_dy = parts(step)
        slope, constraints = response(dx, -minus_dy)
        return joined(jnp.where(free, slope, 0), constraints)

    def solve(_: Any, rhs: Array) -> Array:
        dx, dy = system.solve(*parts(rhs))
        return joined(dx, -dy)

    # A variable on a bound is carried along by it.
    carried = jax.jvp(lambda moved: active.place(bind(moved), x), (p,), (dp,))[1]
    shifted = lambda x, moved: conditions(x, y, moved)
    d_objective, d_slope, d_rows = jax.jvp(shifted, (x, p), (carried, dp))[1]
    rhs = -joined(jnp.where(free, d_slope, 0), d_rows)
    dx, minus_dy = parts(lax.custom_linear_solve(product, rhs, solve, symmetric=True))
    dy = -minus_dy
    d_force = d_slope + response(dx, dy)[0]
    d_multipliers = Multipliers(
        dy[: frozen.num_eq],
        dy[frozen.num_eq :],
        jnp.where(active.lower, d_force, 0),
        jnp.where(active.upper, -d_force, 0),
    )
    # The envelope theorem gives the value's derivative with no solve.
    return mark(Answer(dx + carried, d_objective - y @ d_rows, d_multipliers))
