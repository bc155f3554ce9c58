"""First derivatives alone, each in the mode that JAX has for it and that takes fewer sweeps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.backends import backend
from jaxnlp._jax.pruning import Separable
from jaxnlp._jax.tracing import Traced
from jaxnlp.core.derivatives import DenseDerivatives, Functions, Linearization
from jaxnlp.core.one_mode import ONE_MODE_PRIMITIVES, traces
from jaxnlp.linalg.dense import DenseMatrix


class FirstDerivatives(DenseDerivatives):
    """`linearize` needs only one mode. A cheap constraint costs no sweep of a costly objective."""

    def linearize(self, functions: Functions, x: Array) -> Linearization:
        parts = Separable(functions, x)
        both_modes = ONE_MODE_PRIMITIVES.isdisjoint(parts.primitives)
        objective, gradient = value_and_jacobian(parts.only(0), x, both_modes)
        constraints, jacobian = value_and_jacobian(parts.only(1), x, both_modes)
        return Linearization(x, objective, constraints, gradient, DenseMatrix(jacobian))


def is_forward(function: Callable[[Array], Array], x: Array, both_modes: bool) -> bool:
    """Whether the function's Jacobian is to be found in forward mode."""
    fewer = x.size < jax.eval_shape(function, x).size
    if both_modes:
        return fewer
    return traces(jax.jacfwd(function), [x]) if fewer else not traces(jax.jacrev(function), [x])


def value_and_jacobian(
    function: Callable[[Array], Array], x: Array, both_modes: bool
) -> tuple[Array, Array]:
    """Of a function to a scalar or a vector."""
    if is_forward(function, x, both_modes):
        return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1]
    value, pullback = jax.vjp(function, x)
    if value.size == 1:
        return value, pullback(jnp.ones_like(value))[0].reshape(*value.shape, x.size)
    seeds = jnp.eye(value.size, dtype=value.dtype)
    # Sweeps that make nothing larger than a gradient gain from reading their data together.
    if Traced(pullback, value).largest > max(backend().wide_sweep, x.size):
        return value, lax.map(pullback, seeds)[0]
    return value, jax.vmap(pullback)(seeds)[0]
