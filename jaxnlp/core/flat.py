"""The problem as a solver sees it: one vector of variables, always minimised."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.refusal import refused_tangent
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import joined


class Values(NamedTuple):
    """The objective and the constraints at one point."""

    objective: Array
    eq: Array
    ineq: Array

    @property
    def constraints(self) -> Array:
        """The equalities, then the inequalities."""
        return joined(self.eq, self.ineq)

    @property
    def violations(self) -> Array:
        """By how much each constraint is missed."""
        return joined(jnp.abs(self.eq), jnp.maximum(-self.ineq, 0))

    @property
    def violation(self) -> Array:
        """The Euclidean norm of the violations."""
        return jnp.sqrt(jnp.sum(self.violations**2))


@jax.jit  # Under its name, so that the search for linear rows can see through it.
def without_infinity(ineq: Array) -> Array:
    """Inequalities of the same signs, none infinite or so wide that its square overflows."""
    widest = float(jnp.finfo(ineq.dtype).max) ** 0.4
    return jnp.where(ineq == jnp.inf, 1, jnp.where(ineq > widest, widest, ineq))


class Squares(NamedTuple):
    """The vector of residuals as a function of x, and the name of their loss."""

    residuals: Callable[[Array], Array]
    loss: str


@dataclass(frozen=True, eq=False, kw_only=True)
class FlatProblem:
    """Minimise `evaluate(x).objective` over a vector x, with `eq == 0` and `ineq >= 0`.

    It is rebuilt around each batch member's data and is no pytree: keep it out of a state.

    Attributes:
        evaluate: the `Values` at x. An inequality that is +inf is given as the constant 1.
        lower: the bounds, -inf where there is none.
        upper: the bounds, +inf where there is none.
        tol: the tolerance of this solve: the solver's own, or its default for the dtype.
        num_eq: the number of equalities.
        num_ineq: the number of inequalities.
        integer: the mask of the integer variables, or None.
        has_lower: False if no lower bound can be finite.
        has_upper: False if no upper bound can be finite.
        algebra: how derivatives are evaluated and factorised.
        squares: what the objective is made of, if it is a least-squares one.
        primitives: the names of the JAX primitives in the functions, where they are known.
    """

    evaluate: Callable[[Array], Values]
    lower: Array
    upper: Array
    tol: float | Array
    num_eq: int = 0
    num_ineq: int = 0
    integer: np.ndarray | None = None
    has_lower: bool = True
    has_upper: bool = True
    algebra: Algebra = field(default_factory=Algebra)
    squares: Squares | None = None
    primitives: frozenset[str] = frozenset()

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.lower.shape[0]

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of everything in the solve."""
        return self.lower.dtype

    def objective(self, x: Array) -> Array:
        """The objective alone."""
        return self.evaluate(x).objective

    def functions(self, x: Array) -> tuple[Array, Array]:
        """The objective, and the equalities followed by the inequalities."""
        values = self.evaluate(x)
        return values.objective, values.constraints

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.lower, self.upper)

    def zero_multipliers(self) -> Multipliers:
        """Multipliers of the right shapes, all zero."""
        sizes = (self.num_eq, self.num_ineq, self.size, self.size)
        return Multipliers(*(jnp.zeros(size, self.dtype) for size in sizes))

    def zero_kinks(self) -> Array | None:
        """What an outcome says of kinks that hold nothing; None unless the method handles them."""
        size = getattr(self.algebra, "certificate", 0)
        return jnp.zeros(size, self.dtype) if size else None

    def outline(self) -> "Outline":
        """All but the functions, as a pytree."""
        # Their degree goes with their values, so that an edit which raises it compiles no method.
        general = replace(self, algebra=replace(self.algebra, quadratic=False))
        return _unflatten(*_flatten(general)[::-1])

    def subproblem(self, objective: Callable[[Array], Array], tol: float | Array) -> "FlatProblem":
        """Another objective under the same bounds, with no constraints: an inner solver's task."""
        none = jnp.zeros(0, self.dtype)
        return FlatProblem(
            evaluate=lambda x: Values(objective(x), none, none),
            lower=self.lower,
            upper=self.upper,
            tol=tol,
            has_lower=self.has_lower,
            has_upper=self.has_upper,
        )


class Outline(FlatProblem):
    """A problem as the method sees it. Its functions have shapes, and refuse to be evaluated."""


def _flatten(problem: FlatProblem) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    integer = None if problem.integer is None else problem.integer.tobytes()
    loss = None if problem.squares is None else problem.squares.loss
    counts = (problem.num_eq, problem.num_ineq, problem.has_lower, problem.has_upper)
    return (problem.lower, problem.upper, problem.tol), (*counts, integer, problem.algebra, loss)


def _unflatten(static: tuple[Any, ...], arrays: Any) -> Outline:
    (num_eq, num_ineq, has_lower, has_upper, integer, algebra, loss), (lower, upper, tol) = (
        static,
        arrays,
    )

    def refused(x: Array, *shape: int) -> Array:
        message = "The method evaluated the problem's functions, and may only request that."
        return refused_tangent(jnp.zeros(shape, x.dtype), 0.0, message) * jnp.sum(x)

    return Outline(
        evaluate=lambda x: Values(refused(x), refused(x, num_eq), refused(x, num_ineq)),
        lower=lower,
        upper=upper,
        tol=tol,
        num_eq=num_eq,
        num_ineq=num_ineq,
        integer=None if integer is None else np.frombuffer(integer, bool),
        has_lower=has_lower,
        has_upper=has_upper,
        algebra=algebra,
        squares=None if loss is None else Squares(lambda x: refused(x, 1), loss),
    )


jax.tree_util.register_pytree_node(Outline, _flatten, _unflatten)
