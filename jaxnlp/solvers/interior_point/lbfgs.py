"""The limited-memory BFGS Hessian, in the compact form of Byrd, Nocedal and Schnabel (1994).

With the steps S and the changes U in the Lagrangian's gradient as rows, oldest first, and each
pair scaled so that s · u = 1,

    B = B₀ + Uᵀ U - Vᵀ V,    V = chol(S B₀ Sᵀ + L Lᵀ)⁻¹ (S B₀ + L U),

where L is the part of S Uᵀ below the diagonal, and B₀ = σ / lengths².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxnlp.core import scales
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.hessians import Request
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part, joined, max_norm
from jaxnlp.linalg.low_rank import LowRankMatrix

FIRST_STEP = 0.1  # in lengths, for a step made with no curvature known
DAMPED = 0.2  # Powell's (1978) least share of the model's curvature that a pair may show
STIFFNESS = 0.5  # σ lies this far, in logarithm, from s·u / s·s to u·u / s·u
FADING = 10.0  # a step of the inverse of this, relative to the variables, halves the sizes seen
SKEW = (
    1e-4  # the cosine of s and u below which a damped pair is skipped: it would ruin the condition
)


class Memory(NamedTuple):
    """The last accepted point, and what the steps up to it showed.

    Attributes:
        weight: of the objective in the Lagrangian; NaN before the first point.
        paired: whether a step has shown anything of σ yet.
    """

    last: Linearization
    weight: Array
    steps: Array
    paired: Array
    matrix: LowRankMatrix


class LimitedMemoryBFGS:
    """The `HessianModel` that keeps so many pairs of a step and a change in the gradient."""

    exact, quasi_newton = False, True

    def __init__(self, pairs: int) -> None:
        self.pairs, self.name = pairs, f"L-BFGS ({pairs} pairs)"

    def init(self, problem: FlatProblem, x: Array) -> Memory:
        shapes = jax.eval_shape(lambda x: problem.algebra.linearize(problem.functions, x), x)
        last = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        rows = lambda count: jnp.zeros((count, x.size), x.dtype)
        matrix = LowRankMatrix(rows(2 * self.pairs + 1), jnp.zeros_like(x))
        zero = jnp.zeros((), x.dtype)
        return Memory(last, zero + jnp.nan, rows(self.pairs), jnp.asarray(False), matrix)

    def evaluate(self, problem: FlatProblem, request: Request) -> Linearization:
        return problem.algebra.linearize(problem.functions, request.x)

    def update(
        self, problem: FlatProblem, request: Request, values: Linearization
    ) -> tuple[Linearization, LowRankMatrix, Memory]:
        linear, (x, weight, y, lengths, memory) = values, request
        last, old, free = memory.last, memory.matrix, problem.lower < problem.upper
        slope = lambda at: jnp.where(free, weight * at.gradient - at.jacobian.transpose_dot(y), 0)
        gradient, step = slope(linear), x - last.x
        change, reach = gradient - slope(last), max_norm(step / lengths)

        # The pairs of another weight describe another function.
        same = weight == memory.weight
        new = same & (reach > scales.rounding(x.dtype)) & jnp.isfinite(jnp.sum(change))
        sizes = jnp.maximum(old.sizes / (1 + FADING * reach), jnp.abs(change) / (reach * lengths))
        sizes = jnp.where(new, sizes, jnp.where(same, old.sizes, 0))

        step, change, sigma = _pair(old, step, change, lengths)
        # The lengths change, and the last σ is what the last base comes to in today's.
        before = jnp.min(jnp.where(free, old.base * lengths**2, jnp.inf))
        # A step that is lost in the rounding of x shows a model that is too stiff.
        unmoved = jnp.all(x == last.x)
        before = jnp.where(same & (memory.paired | unmoved), before, 0)
        sigma = jnp.where(sigma > 0, jnp.maximum(sigma, DAMPED * before), 0)
        new &= jnp.isfinite(sigma) & (sigma > 0)
        sigma = jnp.where(new, sigma, jnp.where(unmoved, DAMPED, 1) * before)
        steps, changes = (
            select(new, joined(rows[1:], row[None]), jnp.where(same, rows, 0))
            for rows, row in ((memory.steps, step), (old.entries[: self.pairs], change))
        )
        steepest = max_norm(finite_part(jnp.where(free, linear.gradient, 0)) * lengths)
        guess = jnp.where(weight > 0, steepest, max_norm(gradient * lengths)) / FIRST_STEP
        base = jnp.where(sigma > 0, sigma, jnp.where(guess > 0, guess, 1)) / lengths**2
        matrix = LowRankMatrix(joined(changes, _removed(steps, changes, base), base[None]), sizes)
        return linear, matrix, Memory(linear, weight, steps, sigma > 0, matrix)


def _pair(
    model: LowRankMatrix, step: Array, change: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    """The pair, damped to keep B positive definite and scaled; and the σ that it suggests."""
    foreseen = model.dot(step)
    seen, expected = step @ change, step @ foreseen
    share = (1 - DAMPED) * expected / (expected - seen)
    damped = seen < DAMPED * expected
    change = jnp.where(damped, foreseen + share * (change - foreseen), change)
    root = lax.rsqrt(jnp.where(damped, DAMPED * expected, seen))
    step, change = root * step, root * change
    least, most = 1 / jnp.sum((step / lengths) ** 2), jnp.sum((change * lengths) ** 2)
    sigma = least * (most / least) ** jnp.where(damped, 0, STIFFNESS)
    return step, change, jnp.where(damped & (least < SKEW**2 * most), 0, sigma)


def _removed(steps: Array, changes: Array, base: Array) -> Array:
    """V, the curvature that the pairs replace. A pair not yet made has a row of zeros."""
    lower, pressed = jnp.tril(steps @ changes.T, -1), steps * base
    gram = pressed @ steps.T + lower @ lower.T
    # Steps that repeat one another leave it singular but for rounding.
    own = jnp.diagonal(gram)
    gram += jnp.diag(jnp.where(own > 0, scales.rounding(base.dtype) * own, 1))
    factor = lax.linalg.cholesky(gram, symmetrize_input=False)
    inverse = finite_part(
        solve_triangular(factor, jnp.eye(len(gram), dtype=base.dtype), lower=True)
    )
    return inverse @ pressed + (inverse @ lower) @ changes
