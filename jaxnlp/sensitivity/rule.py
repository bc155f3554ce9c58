"""Attaching derivatives to an outcome, for one solve or for the members of a batch."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxnlp._jax.refusal import refused_tangent
from jaxnlp._jax.tracing import is_traced
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.loop import Outcome
from jaxnlp.core.one_mode import (
    NO_SECOND_DERIVATIVE,
    Mode,
    first_order_only,
    push_forward,
    second_order_mode,
)
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.status import Status
from jaxnlp.core.trees import is_numeric
from jaxnlp.linalg.dense import joined
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.sensitivity.active_set import polish
from jaxnlp.sensitivity.barrier import barrier_point
from jaxnlp.sensitivity.kinks import polish_from_both_sides
from jaxnlp.sensitivity.tangent import Perturbation, envelope, solution_tangent, split_force

Mapping = Callable[[Callable[..., Any]], Callable[..., Any]]

# The rule's own work is put off until a tangent is asked for, and dropped if none is.
_lazily: Mapping = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


class Answer(NamedTuple):
    """The part of an outcome that has a derivative. A tangent of None is left to another rule."""

    x: Any
    value: Any
    multipliers: Any


# From a member's problem with no derivatives, a change, its answer and its success, to a tangent.
Tangent = Callable[[FlatProblem, Perturbation, Answer, Array], Answer]


def check_smoothing(smoothing: Any) -> Any:
    """The barrier weight as a number to trace, or None. A traced one cannot be checked here."""
    if smoothing is None:
        return None
    number = is_numeric(smoothing) and np.ndim(smoothing) == 0
    if not (number and jnp.result_type(smoothing).kind in "fiuV"):
        raise TypeError(f"`smoothing` must be one positive number or None, not {smoothing!r}.")
    if not is_traced(smoothing) and not 0 < float(smoothing) < np.inf:
        raise ValueError(
            f"`smoothing` must be positive and finite, not {smoothing!r}. "
            "None gives the exact derivative."
        )
    return float(smoothing) if isinstance(smoothing, Real) else smoothing


def differentiable(
    program: Program,
    parameters: Parameters,
    outcome: Outcome,
    own_test: bool,
    smoothing: Any = None,
    batched: frozenset[int] = frozenset(),
    over_members: Mapping = _lazily,
) -> Outcome:
    """The same outcome, with its derivative in the parameters attached.

    For a batch, `batched` indexes the leaves of the parameters that have a row for each member,
    and `over_members` maps a function over such rows.
    """
    leaves, treedef = jax.tree.flatten(parameters)
    bind = lambda leaves: program.bind(treedef.unflatten(leaves))
    weight = None if smoothing is None else jnp.asarray(lax.stop_gradient(smoothing), program.dtype)
    success = outcome.status == Status.CONVERGED

    def attach(tangent: Callable[..., Answer], answer: Answer, parts: Answer) -> Answer:
        """The parts of the answer that are not None, with this rule for their tangent."""

        @jax.custom_jvp
        def attached(leaves: list[Any], parts: Answer, *_: Any) -> Answer:
            return parts

        def rule(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
            leaves, _, answer, success, weight = primals
            parts = attached(*primals)
            answer = Answer(*(a if b is None else b for a, b in zip(answer, parts, strict=True)))
            moving = {
                i: dot
                for i, dot in enumerate(tangents[0])
                if not isinstance(dot, SymbolicZero) and _is_real(leaves[i])
            }

            if not moving:
                return parts, jax.tree.map(jnp.zeros_like, parts)

            def member(own: dict[int, Array], dots: dict[int, Array], *rest: Any) -> Answer:
                values = [own.get(i, leaf) for i, leaf in enumerate(leaves)]
                weighted = functools.partial(tangent, weight=weight)
                return _masked(weighted, program, bind, values, moving | dots, *rest)

            own = {i: leaves[i] for i in batched}
            dots = {i: dot for i, dot in moving.items() if i in batched}
            with solver_settings():
                return parts, over_members(member)(own, dots, answer, success)

        attached.defjvp(rule, symbolic_zeros=True)
        return attached(leaves, parts, answer, success, weight)

    answer = Answer(outcome.x, outcome.value, outcome.multipliers)
    if own_test or smoothing is not None:
        answer = attach(functools.partial(_tangent, own_test=own_test), answer, answer)
    else:
        # The value has a rule of its own, which needs first derivatives only.
        solution = attach(_tangent, answer, answer._replace(value=None))
        value = attach(_value_tangent, solution, Answer(None, answer.value, None)).value
        answer = solution._replace(value=value)
    return outcome._replace(**answer._asdict())


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _masked(
    tangent: Tangent,
    program: Program,
    bind: Callable[[list[Any]], FlatProblem],
    leaves: list[Any],
    dots: dict[int, Array],
    answer: Answer,
    success: Array,
) -> Answer:
    """A failed member's NaN must reach nothing, in either direction or at any order."""
    leaves = [lax.select(success, p, lax.stop_gradient(p)) if _is_real(p) else p for p in leaves]
    dots = {i: jnp.where(success, dot, 0) for i, dot in dots.items()}
    bind_moving = lambda moved: bind([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
    p = {i: leaves[i] for i in dots}
    functions = lambda x, p: bind_moving(p).functions(x)
    mode = second_order_mode(functions, answer.x, p, program.primitives)
    change = Perturbation(bind_moving, p, dots, mode)
    found = tangent(bind(lax.stop_gradient(leaves)), change, answer, success)
    return jax.tree.map(lambda part: jnp.where(success, part, 0), found)


def _value_tangent(
    frozen: FlatProblem, change: Perturbation, answer: Answer, success: Array, weight: None
) -> Answer:
    if change.mode is Mode.NONE:
        change = change._replace(p=first_order_only(change.p))
    return Answer(None, envelope(change, answer.x, answer.multipliers), None)


def _tangent(
    frozen: FlatProblem,
    change: Perturbation,
    answer: Answer,
    success: Array,
    weight: Array | None,
    own_test: bool = False,
) -> Answer:
    """The tangent of the solution, and of the value where the solver's multipliers cannot serve."""
    with_value = own_test or weight is not None
    if change.mode is Mode.NONE:
        parts = answer if with_value else answer._replace(value=None)
        return refused_tangent(parts, change.dp, NO_SECOND_DERIVATIVE)
    start = (frozen, change.mode, *lax.stop_gradient((answer.x, answer.multipliers)), success)
    if weight is not None:
        point = barrier_point(*start, weight)
    else:
        point = polish_from_both_sides(*start) if own_test else polish(*start)[0]

    # The point's values, with the answer's tangents for the next order.
    moved = lambda value, part: value + (part - lax.stop_gradient(part))
    x, y = moved(point.x, answer.x), moved(point.y, joined(*answer.multipliers[:2]))
    dx, d_multipliers = solution_tangent(change, point, x, y)
    if weight is not None:
        objective = lambda both: change.bind(both[1]).objective(both[0])
        d_value = push_forward(change.mode, objective, (x, change.p), (dx, change.dp))
    elif own_test:
        forces = split_force(frozen, point, point.side * point.z)
        bounds = map(moved, forces, answer.multipliers[2:])
        multipliers = Multipliers(y[: frozen.num_eq], y[frozen.num_eq :], *bounds)
        # At both ends, since a kink may hide a parameter from the Lagrangian.
        mark = lambda part: part * jnp.where(point.established, 1, jnp.nan).astype(part.dtype)
        d_value = mark(envelope(change._replace(dp=jax.tree.map(mark, change.dp)), x, multipliers))
    else:
        d_value = None
    return Answer(dx, d_value, d_multipliers)
