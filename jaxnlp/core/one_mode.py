"""Functions that JAX differentiates in one mode only, made to serve in both.

A `while_loop` has no reverse mode and a `custom_vjp` no forward mode, and ODE solvers hold one or
the other. The solvers mix the modes. A product with the whole Jacobian has both, however that
Jacobian was found.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

# From arrays, of which the first is x, to one array.
Function = Callable[..., Array]

# A function without these has both modes.
ONE_MODE_PRIMITIVES = {"while", "custom_vjp_call"}


def in_both_modes(function: Function, inputs: Sequence[Any]) -> Function:
    """The function, with the missing mode supplied if it has exactly one."""
    working = [mode for mode in (jax.jacfwd, jax.jacrev) if _traces(mode(function), inputs)]
    return _through_jacobians(function, working[0]) if len(working) == 1 else function


def _traces(function: Function, inputs: Sequence[Any]) -> bool:
    try:
        jax.eval_shape(function, *inputs)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _through_jacobians(function: Function, mode: Callable[..., Any]) -> Function:
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value = wrapped(*primals)
        moving = tuple(
            i
            for i, dot in enumerate(tangents)
            if not isinstance(dot, SymbolicZero) and jnp.issubdtype(dot.dtype, jnp.floating)
        )
        if not moving:
            return value, jnp.zeros_like(value)

        def jacobian(*inputs: Any) -> Array:
            blocks = zip(moving, mode(function, moving)(*inputs), strict=True)
            columns = [block.reshape(*value.shape, jnp.size(inputs[i])) for i, block in blocks]
            return jnp.concatenate(columns, axis=-1, dtype=value.dtype)

        direction = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving], dtype=value.dtype)
        return value, in_both_modes(jacobian, primals)(*primals) @ direction

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
