"""Projection on the solutions of B φ = b, for B = [rows, diag(slacks)] with rows of unit length.

Both methods accept dependent rows. Each returns the part of the nearest φ that meets `rows`, and
the coefficients y for which φ = (point, 0) - Bᵀ y.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxnlp.linalg.dense import joined

MAX_SWEEPS = 2000  # enough for rows that meet at an angle of a few degrees


def project_directly(rows: Array, slacks: Array, point: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve B Bᵀ y = B φ₀ - b through the QR factors of Bᵀ, which spare its condition."""
    # A least slack gives dependent rows a unique y, and moves φ by no more than rounding.
    least = float(jnp.finfo(rows.dtype).eps) ** 0.5
    q, r = jnp.linalg.qr(joined(rows.T, jnp.diag(jnp.maximum(jnp.abs(slacks), least))))
    wanted = solve_triangular(r, rhs, trans="T")
    start = joined(point, jnp.zeros_like(slacks))
    excess = start @ q - wanted
    nearest = start - q @ excess
    # Projecting twice keeps a result accurate that is far shorter than the point.
    nearest -= q @ (nearest @ q - wanted)
    return nearest[: point.size], solve_triangular(r, excess)


def project_by_rows(rows: Array, slacks: Array, point: Array, rhs: Array) -> tuple[Array, Array]:
    """Project on one row after another until nothing changes: Theorem 13 of Tanabe (1974)."""
    eps = float(jnp.finfo(rows.dtype).eps)

    def one_row(nearest: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        normal, slack, wanted, y = row
        excess = normal @ nearest - slack**2 * y - wanted
        return nearest - excess * normal, excess

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        nearest, y, _, sweeps = carry
        nearest, change = lax.scan(one_row, nearest, (rows, slacks, rhs, y))
        noise = eps * (jnp.linalg.norm(nearest) + jnp.abs(slacks**2 * y) + jnp.abs(rhs))
        moving = jnp.any(jnp.abs(change) > noise + eps**2 * jnp.linalg.norm(point))
        return nearest, y + change, moving, sweeps + 1

    nearest, y, _, _ = lax.while_loop(
        lambda carry: carry[2] & (carry[3] < MAX_SWEEPS),
        sweep,
        (point, jnp.zeros_like(rhs), jnp.asarray(True), jnp.int32(0)),
    )
    return nearest, y
