"""The line of the user's code at which a NaN or an infinity begins.

Each array is computed together with its origin: the number of the operation that first made it
not finite, or -1 while it is finite. So a NaN that `where` masks is blamed for nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxnlp._jax.primitives import CALLS, bind, parameters
from jaxnlp._jax.source import is_jax_function, user_line


class Origin(NamedTuple):
    """An operation, and the user's "file:line" if its traceback shows one."""

    operation: str
    line: str | None


class Marked(NamedTuple):
    value: Any
    origin: Any = -1


def origin_finder(function: Callable[..., Array], *inputs: Any) -> Callable[..., Origin | None]:
    """From such inputs to the origin of what is not finite in the function's result, if any."""
    traced, interpreter = jax.make_jaxpr(function)(*inputs), _Interpreter()
    run = jax.jit(lambda *leaves: interpreter.call(traced, list(map(Marked, leaves)), None)[0][1])

    def find(*inputs: Any) -> Origin | None:
        number = int(run(*jax.tree.leaves(inputs)))
        return interpreter.origins[number] if number >= 0 else None

    return find


class _Interpreter:
    def __init__(self) -> None:
        self.origins: list[Origin] = []

    def call(self, traced: Any, inputs: Sequence[Marked], line: str | None) -> list[Marked]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        variables, given = (*jaxpr.constvars, *jaxpr.invars), (*map(Marked, constants), *inputs)
        values = dict(zip(variables, given, strict=True))
        read = lambda atom: Marked(atom.val) if isinstance(atom, Literal) else values[atom]
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            results = self._apply(equation, operands, user_line(equation) or line)
            values.update(zip(equation.outvars, results, strict=True))
        return [Marked(value, jnp.int32(origin)) for value, origin in map(read, jaxpr.outvars)]

    def _apply(self, equation: JaxprEqn, operands: list[Marked], line: str | None) -> list[Marked]:
        name, params = equation.primitive.name, parameters(equation)
        call = functools.partial(self.call, line=line)
        if params is not None:
            # JAX traces its own functions once, so their lines are those of some earlier caller.
            if name in CALLS and not is_jax_function(params[CALLS[name]]):
                return call(params[CALLS[name]], operands)
            if name == "scan":
                return _scan(call, params, operands)
            if name == "while":
                return _while(call, params, operands)
            if name == "cond":
                branches = [functools.partial(call, branch) for branch in params["branches"]]
                return lax.switch(operands[0].value, branches, _typed(operands[1:]))
        self.origins.append(Origin(equation.params.get("name") or name, line))
        inherited = functools.reduce(jnp.maximum, (origin for _, origin in operands), -1)
        origin = jnp.where(inherited >= 0, inherited, len(self.origins) - 1)
        results = bind(equation, [value for value, _ in operands])
        return [Marked(value, jnp.where(_is_finite(value), -1, origin)) for value in results]


def _is_finite(value: Array) -> Any:
    return jnp.all(jnp.isfinite(value)) if jnp.issubdtype(value.dtype, jnp.inexact) else True


def _typed(operands: Sequence[Marked]) -> list[Marked]:
    return [Marked(value, jnp.int32(origin)) for value, origin in operands]


def _scan(call: Any, params: dict[str, Any], operands: list[Marked]) -> list[Marked]:
    first, carried = params["num_consts"], params["num_carry"]
    constants, rows = operands[:first], operands[first + carried :]

    def step(carry: list[Marked], values: list[Any]) -> tuple[list[Marked], list[Marked]]:
        row = [
            Marked(value, jnp.where(_is_finite(value), -1, whole.origin))
            for value, whole in zip(values, rows, strict=True)
        ]
        results = call(params["jaxpr"], [*constants, *carry, *row])
        return results[:carried], results[carried:]

    start, values = _typed(operands[first : first + carried]), [row.value for row in rows]
    carry, stacked = lax.scan(step, start, values, params["length"], params["reverse"])
    return carry + [Marked(value, jnp.max(origins, initial=-1)) for value, origins in stacked]


def _while(call: Any, params: dict[str, Any], operands: list[Marked]) -> list[Marked]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: jnp.any(call(params["cond_jaxpr"], [*operands[:first], *carry])[0].value),
        lambda carry: call(params["body_jaxpr"], [*operands[first:second], *carry]),
        _typed(operands[second:]),
    )
