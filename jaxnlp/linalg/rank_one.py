"""The symmetric rank-one update of a Hessian estimate."""

import jax.numpy as jnp
from jax import Array


def rank_one_update(hessian: Array, step: Array, change: Array) -> Array:
    """The estimate that maps `step` to `change`, the difference of the gradients along it.

    The update is skipped if it is not finite, or if its denominator is lost in rounding.
    """
    miss = change - hessian @ step
    denominator = miss @ step
    least = float(jnp.finfo(step.dtype).eps) ** 0.5 * (jnp.abs(miss) @ jnp.abs(step))
    updated = hessian + jnp.outer(miss, miss / denominator)
    sound = (jnp.abs(denominator) > least) & jnp.all(jnp.isfinite(updated))
    return jnp.where(sound, updated, hessian)
