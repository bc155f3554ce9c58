"""The Hessian model for functions with kinks."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.nonsmooth import Site
from jaxnlp.core.derivatives import Derivatives, Linearization
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.hessians import HessianModel, Request
from jaxnlp.core.trees import select
from jaxnlp.kinks.memory import Findings, Memory, Seen
from jaxnlp.kinks.model import Model, flattened
from jaxnlp.kinks.rounding import rounding
from jaxnlp.kinks.stiffness import Stiffened
from jaxnlp.kinks.survey import crossed, stepped_slopes, survey


@dataclass(frozen=True, eq=False)
class RoundedKinks:
    """Another `HessianModel`, given functions whose kinks have the slopes that the method chooses.

    Until kinks obstruct the solve those are the functions' own, and the steps are as without it.

    Attributes:
        arguments: how the Jacobian of the kinks' arguments is evaluated.
    """

    inner: HessianModel
    groups: tuple[Site, ...]
    arguments: Derivatives
    quasi_newton = False

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def exact(self) -> bool:
        return self.inner.exact

    def init(self, problem: FlatProblem, x: Array) -> Memory:
        return Memory.first(self.groups, x, problem.num_ineq, self.inner.init(problem, x))

    def evaluate(self, problem: FlatProblem, request: Request) -> Any:
        model, memory = Model(problem), request.memory
        assert model.groups == self.groups
        stepped = _when(memory.stepping, functools.partial(stepped_slopes, model), memory)
        seen = survey(problem, model, request, stepped)
        own = request._replace(memory=memory.inner)
        values = self.inner.evaluate(_held(problem, model, memory, seen), own)

        engaged = functools.partial(self._engaged, problem, model)
        exact, (sizes, found, *terms) = _when(memory.engaged, engaged, request, seen)
        pairs = zip(seen, sizes, strict=True)
        seen = [a._replace(size=jnp.where(memory.engaged, size, a.size)) for a, size in pairs]
        pairs = zip(seen, self.groups, strict=True)
        tied = jnp.any(flattened([a.is_on(group, problem) & (a.weight < 0) for a, group in pairs]))
        return values, exact, *terms, Findings(seen, crossed(memory.seen, seen), tied, found)

    def update(
        self, problem: FlatProblem, request: Request, values: Any
    ) -> tuple[Linearization, Any, Memory]:
        (values, exact, *rest), memory = values, request.memory
        own = request._replace(memory=memory.inner)
        linear, hessian, inner = self.inner.update(problem, own, values)
        if exact is not None:
            linear, hessian = select(memory.engaged, exact, (linear, hessian))
        return linear, Stiffened(hessian, *rest), memory._replace(inner=inner)

    def _engaged(
        self, problem: FlatProblem, model: Model, request: Request, seen: list[Seen]
    ) -> tuple[Any, Any]:
        (x, weight, y, _, memory), held = request, [each.held for each in seen]
        arguments = lambda x: (jnp.zeros((), x.dtype), flattened(model.held(held, x)[1]))
        jacobian = self.arguments.linearize(arguments, x).jacobian
        exact = None
        if not self.exact:  # Gauss and Newton's model reads the residuals, with their true kinks.
            functions = _held(problem, model, memory, seen).functions
            exact = problem.algebra.expand(functions, x, weight, y)
        return exact, rounding(problem, model, request, seen, jacobian)


def _held(problem: FlatProblem, model: Model, memory: Memory, seen: list[Seen]) -> FlatProblem:
    def evaluate(x: Array) -> Values:
        values = model.held([each.held for each in seen], x)[0]
        return values._replace(ineq=values.ineq + memory.widths.relaxation)

    return replace(problem, evaluate=evaluate)


def _when(due: Array, function: Callable[..., Any], *inputs: Any) -> Any:
    """The function's result, or zeros. Unlike a `cond`, it is skipped if no lane is due."""
    traced = jax.jit(function)

    def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # XLA would otherwise move the work out of the loop.
        going, tied = lax.optimization_barrier((state[0], inputs))
        return ~going, traced(*tied)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, *inputs))
    return lax.while_loop(lambda state: state[0], once, (due, zeros))[1]
