"""Derivatives and a KKT solver, chosen together for the structure of a problem."""

from dataclasses import dataclass, field

from jax import Array

from jaxnlp.core.derivatives import DenseDerivatives, Derivatives, Functions, Linearization
from jaxnlp.core.hessians import ExactHessian, HessianModel
from jaxnlp.linalg.dense import Matrix
from jaxnlp.linalg.kkt import DenseKKT, KKTSolver


@dataclass(frozen=True, eq=False)
class Algebra:
    """A way to evaluate derivatives, and the KKT solver that takes the matrices it gives."""

    derivatives: Derivatives = field(default_factory=DenseDerivatives)
    kkt: KKTSolver = field(default_factory=DenseKKT)
    # There is no exact Hessian matrix, so the derivative rule may use only `linearize`.
    matrix_free: bool = False
    # The functions use an operation such as a maximum, and so may have kinks.
    kinked: bool = False
    hessian: HessianModel = field(default_factory=ExactHessian)
    # The length of what a solve tells of the kinks that it handles: see `kinks/certificate.py`.
    certificate: int = 0
    # The objective is at most quadratic and the rows are linear.
    quadratic: bool = False

    @property
    def dense(self) -> bool:
        """Whether it holds n × n matrices."""
        return isinstance(self.kkt, DenseKKT)

    def linearize(self, functions: Functions, x: Array) -> Linearization:
        return self.derivatives.linearize(functions, x)

    def expand(
        self, functions: Functions, x: Array, weight: Array, multipliers: Array
    ) -> tuple[Linearization, Matrix]:
        """The linearisation, and the Hessian of weight f - multipliers · constraints."""
        return self.derivatives.expand(functions, x, weight, multipliers)

    def footprint(self, size: int, rows: int) -> int:
        """Roughly how many numbers one problem's matrices hold."""
        return self.kkt.footprint(size, rows)
