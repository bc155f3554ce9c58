"""The Hessian model: the curvature that a Newton step assumes."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxnlp.core.derivatives import Linearization
from jaxnlp.linalg.dense import Matrix

# The `FlatProblem`, which holds the Hessian model and so is defined after it.
Owner = Any


class Request(NamedTuple):
    """The point at which the derivatives of weight f - y · constraints are wanted.

    It may be the last accepted point again.

    Attributes:
        lengths: the scale of each variable.
        memory: the Hessian model's, as of the last accepted point.
    """

    x: Array
    weight: Array
    y: Array
    lengths: Array
    memory: Any


class HessianModel(Protocol):
    """The Hessian of the Lagrangian, or an approximation that may keep a memory of past points."""

    @property
    def name(self) -> str:
        """What `verbose=True` calls it."""
        ...

    @property
    def exact(self) -> bool:
        """Whether it is the Hessian itself."""
        ...

    @property
    def quasi_newton(self) -> bool:
        """Whether it knows the curvature only along its last steps."""
        ...

    def init(self, problem: Owner, x: Array) -> Any:
        """The memory before any point is seen: a pytree of arrays. It evaluates nothing."""
        ...

    def evaluate(self, problem: Owner, request: Request) -> Any:
        """All that the model needs of the problem's functions: a pytree of arrays."""
        ...

    def update(
        self, problem: Owner, request: Request, values: Any
    ) -> tuple[Linearization, Matrix, Any]:
        """The linearisation, the model's Hessian, and the memory to keep if the point is accepted.

        It calls none of the problem's functions.
        """
        ...


class ExactHessian:
    """Second derivatives, evaluated afresh at each point."""

    name = "exact"
    exact, quasi_newton = True, False

    def init(self, problem: Owner, x: Array) -> None:
        return None

    def evaluate(self, problem: Owner, request: Request) -> tuple[Linearization, Matrix]:
        return problem.algebra.expand(problem.functions, request.x, request.weight, request.y)

    def update(
        self, problem: Owner, request: Request, values: tuple[Linearization, Matrix]
    ) -> tuple[Linearization, Matrix, None]:
        return *values, None
