"""Krylov iterations for a KKT system that may be singular.

Both end at the least residual, so that what they leave of an inconsistent right-hand side lies
in the matrix's null space.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Operator = Callable[[Array], Array]

MOST_REFINEMENTS = 100  # each mends one mode that the regularisation hides, and few are hidden
FINEST = 1e-13  # the last digits of float64 would cost a step, and decide nothing


class _Refinement(NamedTuple):
    """`image` is the matrix times the last direction, `step`, and `reach` its squared norm."""

    solution: Array
    residual: Array
    step: Array
    image: Array
    reach: Array
    steps: Array
    going: Array


def conjugate_residuals(
    product: Operator,
    precondition: Operator,
    rhs: Array,
    weights: Array,
    units: Array,
    step_units: Array,
    rough: Array | None,
) -> tuple[Array, Array, Array]:
    """The solution, the residual and the steps, with a regularised factor as the preconditioner.

    Plain refinement crawls on the modes that the regularisation hides: nearly dependent rows, and
    the smooth modes of a fine discretisation.

    Args:
        product: the matrix.
        precondition: the inverse of the matrix plus a small diagonal D.
        rhs: of about 1 in `units`, or less.
        weights: D to the power -1/2. In this norm the preconditioned matrix is all but symmetric,
            so that one old direction is enough.
        units: the size of each entry of a residual.
        step_units: that of each entry of the solution; infinite for one whose size is no guide.
        rough: stop at the regularised solution. With None, that is all that is computed.
    """
    if rough is None:
        return precondition(rhs), rhs, jnp.zeros((), jnp.int32)
    eps = float(jnp.finfo(rhs.dtype).eps)
    target = max(2 * eps, FINEST)

    def refine(old: _Refinement) -> _Refinement:
        step = precondition(old.residual)
        image = product(step)
        # The first step is taken whole and forgotten: it leaves only what D caused.
        first = old.steps == 0
        overlap = jnp.sum((weights * image) * (weights * old.image)) / old.reach
        overlap = jnp.where(old.steps > 1, overlap, 0)
        step, image = step - overlap * old.step, image - overlap * old.image
        u, r = weights * image, weights * old.residual
        terms = [u * u, u * r, r * r, (image / units) ** 2, (step / step_units) ** 2]
        reach, gain, left, image_size, step_size = jnp.sum(jnp.stack(terms), axis=1)
        # No step mends what dependent rows disagree on, nor a force along a flat direction.
        useful = (reach > eps**1.5 * left) & (gain * (gain / reach) > eps * left)
        useful &= image_size > (8 * eps) ** 2 * step_size
        length = jnp.where(first, 1, jnp.where(useful, gain / reach, 0))
        solution, residual = old.solution + length * step, old.residual - length * image
        error, size = jnp.max(jnp.abs(jnp.stack([residual / units, solution / step_units])), axis=1)
        going = jnp.where(first, jnp.logical_not(rough), useful) & (old.steps < MOST_REFINEMENTS)
        going &= error > target * jnp.maximum(size, 1)
        return _Refinement(solution, residual, step, image, reach, old.steps + 1, going)

    zero, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
    start = _Refinement(zero, rhs, zero, zero, one, jnp.zeros((), jnp.int32), jnp.asarray(True))
    found = lax.while_loop(lambda state: state.going, refine, start)
    return found.solution, found.residual, found.steps


class _Lanczos(NamedTuple):
    """The last two Lanczos vectors and search directions, and the last Givens rotation."""

    solution: Array
    vectors: tuple[Array, Array]
    directions: tuple[Array, Array]
    beta: Array
    rotation: tuple[Array, Array]
    rotated: tuple[Array, Array]  # the next column's entries above the diagonal
    residual: Array
    steps: Array
    going: Array


def minres(product: Operator, rhs: Array, most_steps: int) -> Array:
    """MINRES (Paige and Saunders, 1975), for a symmetric matrix and a `rhs` of order 1."""
    eps = float(jnp.finfo(rhs.dtype).eps)
    unit = lambda vector, norm: vector / jnp.where(norm > 0, norm, 1)

    def step(old: _Lanczos) -> _Lanczos:
        (before, vector), (cosine, sine), (far, near) = old.vectors, old.rotation, old.rotated
        image = product(vector) - old.beta * before
        alpha = vector @ image
        image -= alpha * vector
        beta = jnp.linalg.norm(image)
        above, pivot = cosine * near + sine * alpha, sine * near - cosine * alpha
        rotated = sine * beta, -cosine * beta
        # This is |A r| / |r|. Once r is in the null space, more steps only inflate the solution.
        useful = jnp.hypot(pivot, rotated[1]) > eps**0.5
        gamma = jnp.hypot(pivot, beta)
        cosine, sine = pivot / gamma, beta / gamma
        direction = (vector - far * old.directions[0] - above * old.directions[1]) / gamma
        solution = old.solution + jnp.where(useful, cosine * old.residual * direction, 0)
        residual = sine * old.residual
        going = useful & (residual > 2 * eps * jnp.maximum(jnp.linalg.norm(solution), 1))
        return _Lanczos(
            solution,
            (vector, unit(image, beta)),
            (old.directions[1], direction),
            beta,
            (cosine, sine),
            rotated,
            residual,
            old.steps + 1,
            going & (old.steps < most_steps),
        )

    zeros, zero, norm = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), jnp.linalg.norm(rhs)
    start = _Lanczos(
        zeros,
        (zeros, unit(rhs, norm)),
        (zeros, zeros),
        zero,
        (zero - 1, zero),
        (zero, zero),
        norm,
        jnp.zeros((), jnp.int32),
        norm > 0,
    )
    return lax.while_loop(lambda state: state.going, step, start).solution
