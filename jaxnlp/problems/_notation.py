"""Notation that lets a model read like its paper and compute in the dtype of x."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


def formula(expression: Callable[..., Any]) -> Callable[[Array], Array]:
    """Turn a function of scalars x1, x2, ... into one of a vector; a list becomes a 1-D array."""

    def evaluate(x: Array) -> Array:
        return jnp.asarray(expression(*x))

    return evaluate


def like(x: Array, data: Any) -> Array:
    """Cast constant data to the precision of x, which a NumPy array would otherwise promote."""
    return jnp.asarray(data, dtype=jnp.result_type(x, float))


def between(low: Any, values: Array, high: Any) -> Array:
    """Write low <= values <= high as inequalities, the lower then the upper one for each value."""
    return jnp.stack([values - like(values, low), like(values, high) - values], axis=-1).ravel()
