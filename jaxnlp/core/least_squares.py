"""The objective of a least-squares problem, with the robust losses of SciPy's `least_squares`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.linalg.dense import joined

# ρ(z) of a squared residual z, written so that neither branch nor cancellation spoils a slope.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SumOfSquares:
    """The function ½ Σ ρ(r²). It is a pytree, since `residuals` may be one."""

    residuals: Callable[..., Any]
    loss: str = field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Array:
        leaves = jax.tree.leaves(real_parts(self.residuals(*inputs)))
        return total_loss(self.loss, joined(*map(jnp.ravel, leaves)))


def real_parts(residuals: Any) -> Any:
    """The same pytree, in which a complex leaf has a last axis for its real and imaginary parts."""
    parted = lambda leaf: jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1)
    return jax.tree.map(lambda leaf: parted(leaf) if jnp.iscomplexobj(leaf) else leaf, residuals)


def total_loss(loss: str, residuals: Array) -> Array:
    """½ Σ ρ(r²) of a vector."""
    return jnp.sum(LOSSES[loss](residuals**2)) / 2
