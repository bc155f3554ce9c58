"""The Gauss-Newton Hessian Jᵀ W J of a least-squares objective, for the residuals' Jacobian J.

The curvature of the residuals is left out. That of the constraints is kept, where JAX has it. Over
short steps a dense matrix is not formed again but updated by the BFGS formula.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.pruning import Separable
from jaxnlp.core.derivatives import DenseDerivatives, Linearization
from jaxnlp.core.first_order import is_forward, value_and_jacobian
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.hessians import Request
from jaxnlp.core.least_squares import total_loss
from jaxnlp.core.one_mode import ONE_MODE_PRIMITIVES, is_plain, traces
from jaxnlp.linalg.dense import DenseMatrix, Matrix, finite_part, max_norm

# The least weight of a residual, as a share of its weight ρ' in reweighted least squares. A robust
# loss is flat or concave at an outlier, and a start may see nothing else.
LEAST_WEIGHT = 0.1
# A dense Jᵀ W J costs many gradients, and near a solution it hardly changes. So it is updated
NEAR = 0.1  # within this distance, relative to the variables,
MISFIT = 0.3  # unless it overstates the curvature along the last step by this share


class Memory(NamedTuple):
    """The last accepted point and the objective's gradient there; Jᵀ W J, and where it is from."""

    x: Array
    gradient: Array
    gram: Array
    formed_at: Array


class GaussNewton:
    """The `HessianModel` of a problem made by `Problem.least_squares`."""

    name = "Gauss-Newton"
    exact = quasi_newton = False

    def init(self, problem: FlatProblem, x: Array) -> Memory | None:
        if not problem.algebra.dense:
            return None
        nowhere = jnp.full_like(x, jnp.nan)
        return Memory(nowhere, nowhere, jnp.zeros((x.size, x.size), x.dtype), nowhere)

    def update(self, problem: FlatProblem, request: Request, values: Any) -> Any:
        return values

    def evaluate(
        self, problem: FlatProblem, request: Request
    ) -> tuple[Linearization, Matrix, Memory | None]:
        x, weight, y, lengths, memory = request
        if not problem.algebra.dense:
            return *_sparse(problem, x, weight, y), None
        parts = Separable(problem.functions, x)
        both_modes = ONE_MODE_PRIMITIVES.isdisjoint(parts.primitives)
        near = max_norm((x - memory.formed_at) / lengths) <= NEAR
        # Where the residuals' Jacobian is formed, it gives the gradient too.
        objective, gradient = lax.cond(
            near,
            lambda: value_and_jacobian(parts.only(0), x, both_modes),
            lambda: (jnp.zeros((), x.dtype), jnp.zeros_like(x)),
        )
        objective, gradient, gram, formed_at = lax.cond(
            near & _can_update(memory, x, gradient),
            lambda: (objective, gradient, _updated(memory, x, gradient), memory.formed_at),
            lambda: (*_expand(problem, x, both_modes), x),
        )
        constraints, jacobian, curvature = _rows(parts, x, y, both_modes)
        linear = Linearization(x, objective, constraints, gradient, DenseMatrix(jacobian))
        return linear, DenseMatrix(weight * gram + curvature), Memory(x, gradient, gram, formed_at)


def _can_update(memory: Memory, x: Array, gradient: Array) -> Array:
    """Curvature beyond what was foreseen is that of large residuals, which a new matrix lacks."""
    step = x - memory.x
    return step @ (gradient - memory.gradient) >= (1 - MISFIT) * (step @ memory.gram @ step)


def _updated(memory: Memory, x: Array, gradient: Array) -> Array:
    """The BFGS update, which also learns the curvature of the residuals."""
    step, change = x - memory.x, gradient - memory.gradient
    foreseen = memory.gram @ step
    term = lambda vector: finite_part(jnp.outer(vector, vector / (vector @ step)))
    return memory.gram + term(change) - term(foreseen)


def _expand(problem: FlatProblem, x: Array, both_modes: bool) -> tuple[Array, Array, Array]:
    """The objective, its gradient, and Jᵀ W J."""
    assert problem.squares is not None
    residuals, loss = problem.squares
    if is_forward(residuals, x, both_modes):
        push = lambda seed: jax.jvp(residuals, (x,), (seed,))
        values, columns = jax.vmap(push, out_axes=(None, 0))(jnp.eye(x.size, dtype=x.dtype))
    else:
        values, jacobian = value_and_jacobian(residuals, x, both_modes)
        columns = jacobian.T
    objective, forces, weights = _loss_terms(loss, values)
    weighted = columns if loss == "linear" else columns * jnp.sqrt(weights)
    return objective, columns @ forces, weighted @ weighted.T


def _rows(parts: Separable, x: Array, y: Array, both_modes: bool) -> tuple[Array, Array, Any]:
    """The constraints, their Jacobian, and their part of the Hessian."""
    rows, zero = parts.only(1), jnp.zeros((), x.dtype)
    expand = lambda x: DenseDerivatives().expand(lambda x: (zero, rows(x)), x, zero, y)
    if y.size and (is_plain(parts.primitives) or traces(expand, [x])):
        linear, curvature = expand(x)
        return linear.constraints, linear.jacobian.entries, curvature.entries
    return *value_and_jacobian(rows, x, both_modes), 0


def _sparse(
    problem: FlatProblem, x: Array, weight: Array, y: Array
) -> tuple[Linearization, Matrix]:
    """The exact derivatives of the problem with linearised residuals, whose pattern is no wider."""
    assert problem.squares is not None
    residuals, loss = problem.squares
    values, along = jax.linearize(residuals, x)
    objective, forces, weights = _loss_terms(loss, values)

    def functions(moved: Array) -> tuple[Array, Array]:
        change = along(moved - x)
        return objective + change @ (forces + weights * change / 2), problem.functions(moved)[1]

    return problem.algebra.expand(functions, x, weight, y)


def _loss_terms(loss: str, residuals: Array) -> tuple[Array, Array, Array]:
    """The objective, its slope in each residual, and the curvature to assume there."""
    total = jax.value_and_grad(lambda residuals: total_loss(loss, residuals))
    (value, forces), (_, bends) = jax.jvp(total, (residuals,), (jnp.ones_like(residuals),))
    reweighted = jnp.where(residuals == 0, 1, forces / residuals)
    return value, forces, jnp.maximum(bends, LEAST_WEIGHT * reweighted)
