"""Section 3: the multiplier estimates, and the basis of constraints taken to be active."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.linalg.least_squares import sign_constrained_least_squares
from jaxnlp.solvers.accelerated_multiplier.scaling import Scaled


class Basis(NamedTuple):
    """The constraints treated as equalities, and the variables held on their bounds."""

    rows: Array
    held: Array


class Estimate(NamedTuple):
    """The multipliers of the constraints and the bounds, and the error e of (19) they leave.

    They have the package's sign, the opposite of the paper's. `bounds` is negative at an upper one.
    """

    rows: Array
    bounds: Array
    error: Array


def by_violation(here: Scaled, is_eq: np.ndarray) -> Array:
    """The equalities, then the inequalities from the most violated.

    At most n enter a basis, so a long tail is cut off: the work stays linear in their number.
    """
    order = jnp.argsort(jnp.where(is_eq, -jnp.inf, here.constraints))
    return order[: is_eq.sum() + 4 * here.x.size + 16]


def estimate_multipliers(here: Scaled, is_eq: np.ndarray, order: Array) -> Estimate:
    """Minimise the Kuhn-Tucker error (19) under the sign constraints (23).

    A variable on a bound adds a column, for the multiplier of that bound.
    """
    count, size = order.size, here.x.size
    side = (here.lower >= 0).astype(here.x.dtype) - (here.upper <= 0)
    matrix = jnp.block(
        [
            [here.jacobian[order].T, jnp.diag(side)],
            [jnp.diag(here.constraints[order]), jnp.zeros((count, size), side.dtype)],
        ]
    )
    target = jnp.pad(here.gradient, (0, count))
    signed = jnp.asarray(np.arange(count + size) >= is_eq.sum())
    fit = sign_constrained_least_squares(matrix, target, signed)
    rows = jnp.zeros_like(here.constraints).at[order].set(fit[:count])
    return Estimate(rows, side * fit[count:], jnp.sum((matrix @ fit - target) ** 2))


def apply_rules(
    here: Scaled, is_eq: np.ndarray, old: Basis, estimate: Estimate, enter: float, stay: Array
) -> Basis:
    """Rules 1 to 3, (24) to (26); `enter` and `stay` are δ₁ in Rule 3 and in Rule 2."""
    binding = estimate.rows > 0
    kept = binding | (here.constraints <= stay)
    added = binding & (here.constraints <= enter)
    return Basis(jnp.where(old.rows, kept, added) | is_eq, estimate.bounds != 0)


def limit(here: Scaled, is_eq: np.ndarray, order: Array, wanted: Basis) -> tuple[Basis, Array]:
    """Admit constraints in order of violation until the basis is full, and say whether it is.

    A constraint whose gradient depends on those before it takes up no room.
    """
    free = ~wanted.held & (here.lower < here.upper)
    rows = jnp.where(wanted.rows[order, None] & free, here.jacobian[order], 0)
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / jnp.where(lengths > 0, lengths, 1)
    ridge = float(jnp.finfo(rows.dtype).eps) ** 0.75
    gram = rows @ rows.T + ridge * jnp.eye(order.size, dtype=rows.dtype)
    # A pivot is the distance of a row from the span of the earlier ones.
    independent = jnp.diag(lax.linalg.cholesky(gram, symmetrize_input=False)) ** 2 > 100 * ridge
    room = jnp.cumsum(independent) - independent < jnp.sum(free)
    admitted = jnp.zeros_like(wanted.rows).at[order].set(room)
    basis = Basis((wanted.rows & admitted) | is_eq, wanted.held)
    return basis, jnp.sum(independent) >= jnp.sum(free)
