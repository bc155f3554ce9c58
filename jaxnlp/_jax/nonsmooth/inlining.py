"""A function's graph with JAX's own kinked functions spelt out, and the user's line for each."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxnlp._jax.graph import Graph, Node, Value
from jaxnlp._jax.primitives import CALLS, parameters

_JAX = os.path.dirname(jax.__file__) + os.sep


def _hypot(a: Array, b: Array) -> Array:
    return jnp.sqrt(a * a + b * b)


# JAX hides these behind derivative rules or guards against overflow.
_PLAINLY: dict[str, Callable[..., Array]] = {
    "relu": lambda x: jnp.maximum(x, 0),
    "relu6": lambda x: jnp.clip(x, 0, 6),
    "hard_tanh": lambda x: jnp.clip(x, -1, 1),
    "hypot": _hypot,
    "clamp": lambda lower, x, upper: jnp.clip(x, lower, upper),
}


class Inlined(Graph):
    """Any other function with a derivative rule of its own stays whole, and counts as smooth.

    Attributes:
        origins: for each node, the equation that the user wrote: itself, or a call of JAX's.
    """

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        self.origins: dict[Node, JaxprEqn] = {}
        self._origin: JaxprEqn | None = None
        super().__init__(function, *inputs)

    @classmethod
    def of_body(cls, closed: Any) -> "Inlined":
        """The graph of a loop's body, or of a branch."""
        call = lambda *inputs: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
        return cls(call, *map(_shape_of, closed.in_avals))

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, outer = _library_name(equation), self._origin
        self._origin = outer or (equation if name else None)
        results = self._spelt_out(equation, name, operands) or super()._apply(equation, operands)
        for result in results:
            if result.node is not None:
                self.origins.setdefault(result.node, outer or equation)
        self._origin = outer
        return results

    def _spelt_out(self, equation: JaxprEqn, name: str, operands: list[Value]) -> list[Value]:
        if equation.primitive.name == "remat2" and parameters(equation) is not None:
            call = lambda *inputs: jax.core.eval_jaxpr(equation.params["jaxpr"], (), *inputs)
        elif name in _PLAINLY and all(is_real(operand.aval) for operand in operands):
            call = _PLAINLY[name]
        else:
            return []
        traced = jax.make_jaxpr(call)(*(_shape_of(operand.aval) for operand in operands))
        same = len(traced.out_avals) == len(equation.outvars)
        return self._inline(traced, operands) if same else []


def is_real(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.floating)


def _library_name(equation: JaxprEqn) -> str:
    """The name of the function of JAX's that it calls, or else nothing."""
    kind, params = equation.primitive.name, parameters(equation)
    if params is None or kind not in CALLS:
        return kind if kind == "clamp" else ""
    called = params[CALLS[kind]]
    source = getattr(called, "jaxpr", called).debug_info.func_src_info or ""
    name, _, place = source.partition(" at ")
    return name if place.startswith(_JAX) else ""


def _shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
