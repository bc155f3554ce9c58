"""Attaching derivatives to an outcome, for one solve or for the members of a batch."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxnlp._jax.eager import deferred, is_first_order
from jaxnlp._jax.mapping import Over, Work, can_defer, grid_of, mapped, shapes_of
from jaxnlp._jax.refusal import refused_tangent
from jaxnlp._jax.tracing import is_staging, is_traced
from jaxnlp.core.loop import Outcome
from jaxnlp.core.one_mode import (
    NO_SECOND_DERIVATIVE,
    Mode,
    first_order_only,
    is_plain,
    second_order_mode,
)
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.status import Status
from jaxnlp.core.trees import is_numeric
from jaxnlp.kinks.restated import Restated, extended, trimmed
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity import active_set, barrier, kinks, newton
from jaxnlp.sensitivity.tangent import Answer, Member, envelope, is_real, solution_tangent

Mapping = Callable[[Callable[..., Any]], Callable[..., Any]]

MOST_ON_HOST = 2**24  # numbers in the matrices and the cotangents of all a batch's members
PASSES = 10  # of a solver, that a derivative is taken to cost

# The rule's own work is put off until a tangent is asked for, and dropped if none is.
_lazily: Mapping = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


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


def runs_on_host(program: Program, parameters: Any, shared: Any = (), count: int = 1) -> bool:
    """Whether `differentiable` may be called outside `jit`, where it compiles its parts apart.

    A batch then holds the matrices of all `count` members, and for each a cotangent of `shared`.
    """
    size = program.footprint + sum(map(np.size, jax.tree.leaves(shared)))
    whole = program.algebra.matrix_free or not is_plain(program.primitives)
    return is_first_order(parameters) and not whole and (count == 1 or count * size <= MOST_ON_HOST)


def differentiable(
    program: Program,
    parameters: Parameters,
    outcome: Outcome,
    own_test: bool,
    smoothing: Any = None,
    over: Over | None = None,
    batched: frozenset[int] = frozenset(),
) -> Outcome:
    """The same outcome, with its derivative in the parameters attached.

    `over` runs a function for many members. In a batch, `batched` indexes the leaves of the
    parameters that have a row for each.
    """
    weight = None if smoothing is None else jnp.asarray(lax.stop_gradient(smoothing), program.dtype)
    leaves, treedef = jax.tree.flatten(parameters)
    if outcome.kinks is not None:
        restated: Any = Restated.of(program, parameters, outcome.kinks, weight)
        options = (
            own_test,
            smoothing,
            over,
            batched | {len(leaves)} if outcome.x.ndim > 1 else batched,
        )
        return trimmed(
            differentiable(program, restated, extended(restated, outcome), *options), outcome
        )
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
                if not isinstance(dot, SymbolicZero) and is_real(leaves[i])
            }
            if not moving:
                return parts, jax.tree.map(jnp.zeros_like, parts)

            def member(
                leaves: list[Any], moving: Any, answer: Any, success: Any, weight: Any
            ) -> Any:
                one = Member(treedef.unflatten(leaves), moving, answer, success)
                with solver_settings():
                    return tangent(program.for_backend(), one, weight, own_test)

            axis = lambda i: 0 if i in batched else None
            axes = list(map(axis, range(len(leaves)))), {i: axis(i) for i in moving}, 0, 0, None
            if is_staging():
                inputs = leaves, moving, answer, success, weight
                return parts, _staged(program, member, inputs, axes, parts, over)
            # The caller may change a NumPy array before reverse mode comes back for it.
            leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
            every = jax.vmap(member, axes) if success.ndim else member
            linear = lambda moving: every(leaves, moving, answer, success, weight)
            return parts, deferred(linear, moving, parts)

        attached.defjvp(rule, symbolic_zeros=True)
        return attached(leaves, parts, answer, success, weight)

    answer = Answer(outcome.x, outcome.value, outcome.multipliers)
    if own_test or smoothing is not None:
        answer = attach(_tangent, answer, answer)
    else:
        # The value has a rule of its own, which needs first derivatives only.
        solution = attach(_tangent, answer, answer._replace(value=None))
        value = attach(_value_tangent, solution, Answer(None, answer.value, None)).value
        answer = solution._replace(value=value)
    return outcome._replace(**answer._asdict())


def _staged(
    program: Program, member: Callable[..., Answer], inputs: Any, axes: Any, like: Answer, over: Any
) -> Answer:
    """The tangents of all the members. `inputs` are `member`'s, and the second are the dots."""
    (leaves, structure), (parts, results) = jax.tree.flatten(inputs), jax.tree.flatten(like)
    success, spread = inputs[3], jax.tree.broadcast(axes, inputs, is_leaf=lambda a: a is None)
    own = [axis == 0 for axis in structure.flatten_up_to(spread)]
    grid = grid_of(len(success) if success.ndim else None, own, len(parts))
    first = len(inputs[0])
    work = Work(
        function=lambda *leaves: jax.tree.leaves(member(*structure.unflatten(leaves))),
        types=tuple(shapes_of(part, success.ndim) for part in parts),
        over=over,
        settings=solver_settings,
        cost=PASSES * program.footprint,
        tangents=frozenset(range(first, first + len(inputs[1]))),
    )
    if over is not None and can_defer(leaves) and not program.effects:
        return results.unflatten(mapped(work, grid, *leaves))
    return results.unflatten(work.direct(grid, *leaves)) if grid.sizes else _lazily(member)(*inputs)


def _with_mode(program: Program, member: Member) -> Member:
    if is_plain(program.primitives):
        return member
    bind, p = member.moving(program)
    functions, x = lambda x, p: bind(p).functions(x), member.answer.x
    return member._replace(mode=second_order_mode(functions, x, p, program.primitives))


@staged
def _value_tangent(program: Program, member: Member, *_: Any) -> Answer:
    member, (bind, p) = _with_mode(program, member), member.moving(program)
    p = first_order_only(p) if member.mode is Mode.NONE else p
    value = envelope(member, bind, p, member.dp, member.answer.x, member.answer.multipliers)
    return member.masked(Answer(None, value, None))


def _tangent(program: Program, member: Member, weight: Array | None, own_test: bool) -> Answer:
    """The tangent of the solution, and of the value where the solver's multipliers cannot serve."""
    member, smoothed = _with_mode(program, member), weight is not None
    parts = member.answer if own_test or smoothed else member.answer._replace(value=None)
    if member.mode is Mode.NONE:
        return refused_tangent(parts, member.dots, NO_SECOND_DERIVATIVE)
    parameters, (x, _, multipliers) = lax.stop_gradient((member.parameters, member.answer))
    method, more = (barrier, [weight]) if smoothed else (active_set, [])
    start = functools.partial(method.start, x, multipliers, member.success, *more)
    point = newton.iterate(program, parameters, member.mode, start, method.advance)
    if own_test and not smoothed:
        point = point._replace(established=kinks.is_smooth(program, parameters, point, x))
    return solution_tangent(program, member, point, parts.value)
