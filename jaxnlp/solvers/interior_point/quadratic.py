"""Linear and quadratic programmes: how they are recognised, and their constant derivatives."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp._jax.degree import degrees
from jaxnlp._jax.work import work
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.hessians import Request
from jaxnlp.linalg.dense import Matrix
from jaxnlp.solvers.common.branching import when

WORTH_KEEPING = 1e5  # `work` for all the variables: less is quicker to repeat than to carry along


class Matrices(NamedTuple):
    """The rows' Jacobian and the objective's Hessian, once they are `known`."""

    jacobian: Matrix
    hessian: Matrix
    known: Array


class ConstantHessian:
    """The `HessianModel` that evaluates its matrices in the first pass alone."""

    name = "exact, constant"
    exact, quasi_newton = True, False

    def init(self, problem: FlatProblem, x: Array) -> Matrices:
        shapes = jax.eval_shape(lambda x: _matrices(problem, x), x)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def evaluate(self, problem: FlatProblem, request: Request) -> tuple[Linearization, Matrix]:
        x, memory = request.x, request.memory
        jacobian, hessian, _ = when(~memory.known, lambda _: _matrices(problem, x), memory)
        (objective, constraints), gradient = jax.value_and_grad(problem.functions, has_aux=True)(x)
        return Linearization(x, objective, constraints, gradient, jacobian), hessian

    def update(
        self, problem: FlatProblem, request: Request, values: tuple[Linearization, Matrix]
    ) -> tuple[Linearization, Matrix, Matrices]:
        linear, hessian = values
        memory = Matrices(linear.jacobian, hessian, jnp.asarray(True))
        return linear, hessian.with_entries(request.weight * hessian.entries), memory


def if_quadratic(problem: FlatProblem, algebra: Algebra) -> Algebra:
    """The algebra, with constant derivatives if the jaxpr shows that the problem has them."""
    x = jax.ShapeDtypeStruct((problem.size,), problem.dtype)
    if not algebra.hessian.exact:
        return algebra
    objective, rows = degrees(problem.functions, x, ["without_infinity"])
    if objective > 2 or rows > 1:
        return algebra
    kept = problem.size * work(problem.functions, x) >= WORTH_KEEPING
    return replace(algebra, quadratic=True, hessian=ConstantHessian() if kept else algebra.hessian)


def _matrices(problem: FlatProblem, x: Array) -> Matrices:
    y = jnp.zeros(problem.num_eq + problem.num_ineq, x.dtype)
    linear, hessian = problem.algebra.expand(problem.functions, x, jnp.ones((), x.dtype), y)
    return Matrices(linear.jacobian, hessian, jnp.asarray(True))
