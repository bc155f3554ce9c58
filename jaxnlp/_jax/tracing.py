"""Functions as jaxprs: tracing one once, looking into it, and calling it again."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache as register_backend_cache
from jax.extend.core import JaxprEqn, get_opaque_trace_state, subjaxprs, take_current_trace

from jaxnlp._jax.ties import with_exact_ties

JAX_PACKAGES = ("jax", "jaxlib")
# A context in which operations run at once, whatever transformation is under way.
untransformed = jax.core.eval_context

_BRANCHES = {"abs", "clamp", "cond", "cummax", "cummin", "max", "min", "select_n", "sort", "top_k"}
_BRANCHES |= {"reduce_max", "reduce_min", "jaxnlp_mapped"}
_EAGER = ("JVPTrace", "LinearizeTrace", "JaxprTrace", "BatchTrace")


def is_traced(value: Any) -> bool:
    """Whether a transformation such as `jit` hides the value."""
    return isinstance(value, jax.core.Tracer)


def is_outermost() -> bool:
    """Whether no transformation is under way."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


def is_staging() -> bool:
    """Whether operations are recorded, as under `jit`, and not run as they come."""
    with take_current_trace() as trace:
        while type(trace).__name__ in _EAGER:
            trace = trace.parent_trace  # pyright: ignore
        return type(trace).__name__ != "EvalTrace"


def concrete(value: Any) -> Any:
    """The value that a derivative is being taken at; None if a transformation hides it."""
    return value.to_concrete_value() if is_traced(value) else value


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Those of a jaxpr, open or closed, and of all that it calls."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    yield from jaxpr.eqns
    for called in subjaxprs(jaxpr):
        yield from equations(called)


def largest_array(jaxpr: Any) -> int:
    """The size of the largest array that it makes."""
    made = (getattr(var.aval, "size", 0) for each in equations(jaxpr) for var in each.outvars)
    return max(made, default=0)


def traced_once(function: Callable[..., Any], *inputs: Any) -> tuple[Callable[..., Any], Any]:
    """A function that replays one trace, even if weak types differ; and its result's shapes."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)

    def replay(*inputs: Any) -> Any:
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replay, shapes


def _is_branch(equation: JaxprEqn) -> bool:
    chooses = equation.primitive.name in _BRANCHES
    return chooses and any(_is_real(variable.aval) for variable in equation.outvars)


def _is_real(aval: Any) -> bool:
    return getattr(aval, "size", 0) > 0 and jnp.issubdtype(aval.dtype, np.floating)


class Traced:
    """A function traced for its inputs' shapes, whose derivatives are safe to compile.

    Attributes:
        captured: the traced values that it closed over, which each call must be given.
        constants: all that it closed over, with None for those.
        primitives: the names of all that it uses.
        effects: whether it has any, such as printing.
        branches: how many of its operations choose between real values, as a maximum does.
        largest: the size of the largest array that it makes.
    """

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        closed = jax.make_jaxpr(function)(*inputs)
        inside = list(equations(closed))
        self.captured = [constant for constant in closed.consts if is_traced(constant)]
        self.primitives = {equation.primitive.name for equation in inside}
        self.effects = bool(closed.effects)
        self.branches = sum(map(_is_branch, inside))
        self.largest = largest_array(closed)
        self._jaxpr = with_exact_ties(closed.jaxpr)
        self.constants = [None if is_traced(constant) else constant for constant in closed.consts]

    def __call__(self, captured: list[Any], *inputs: Any) -> list[Any]:
        """The leaves of the function's result. What it captured comes first, then its inputs."""
        given = iter(jax.tree.leaves((captured, inputs)))
        constants = [next(given) if c is None else c for c in self.constants]
        return jax.core.eval_jaxpr(self._jaxpr, constants, *given)
