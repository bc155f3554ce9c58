"""What the gradient minimisers share: the free variables, the stopping test and the report."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt, scales
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solver import Iterate
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.linalg.dense import DenseMatrix, max_norm
from jaxnlp.solvers.minimizers.line_search import Sample, Search, resolution, sample_at


@runtime_checkable
class KeepsInverseHessian(Protocol):
    """A minimiser whose inverse Hessian can be carried from one solve to the next."""

    def inverse_hessian(self, state: Any) -> Array:
        """The n × n estimate that a state holds."""
        ...

    def with_inverse_hessian(self, state: Any, inverse_hessian: Array) -> Any:
        """A first state that starts from this estimate."""
        ...


class Descent(NamedTuple):
    """The current point of a descent method, and whether to go on.

    Attributes:
        sample: the point.
        reference: the sizes at the start, for the shared check.
        status: `RUNNING`, or the status to stop with.
        evaluations: the points evaluated so far.
        least_value: the record that the objective must beat to count as progress.
        least_slope: the same for the projected gradient.
        idle: grows with each iteration that beats neither record.
    """

    sample: Sample
    reference: kkt.Reference
    status: Array
    evaluations: Array
    least_value: Array
    least_slope: Array
    idle: Array

    @classmethod
    def begin(cls, problem: FlatProblem, x0: Array) -> "Descent":
        """Evaluate the start."""
        sample = sample_at(problem, x0)
        reference = kkt.Reference.at(problem, _linearization(sample))
        status = _status(problem, sample, reference, jnp.asarray(False))
        slope = max_norm(projected_gradient(problem, sample))
        zero = jnp.zeros((), jnp.int32)
        return cls(sample, reference, status, zero + 1, sample.value, slope, zero)

    def advance(
        self, problem: FlatProblem, search: Search, stuck: Array, patience: int | None = None
    ) -> "Descent":
        """Move to the point that a search found.

        Args:
            problem: the problem.
            search: the new point, and what it cost.
            stuck: whether the method has nothing left to try.
            patience: how many iterations without progress make a stall. By default, enough for
                a quasi-Newton method to learn the curvature.
        """
        sample = search.sample
        slope = max_norm(projected_gradient(problem, sample))
        rounding = scales.rounding(problem.dtype)
        lower = sample.value < self.least_value - rounding * jnp.abs(self.least_value)
        flatter = slope < 0.9 * self.least_slope
        move = jnp.abs(sample.x - self.sample.x)
        still = jnp.all(move <= scales.ROUNDING_ULPS * resolution(sample.x))
        idle = jnp.where(lower | flatter, 0, self.idle + 1 + 3 * still.astype(jnp.int32))
        patience = 10 + 2 * min(problem.size, 50) if patience is None else patience
        return Descent(
            sample,
            self.reference,
            _status(problem, sample, self.reference, stuck | (idle >= patience)),
            self.evaluations + search.evaluations,
            jnp.where(lower, sample.value, self.least_value),
            jnp.where(lower | flatter, slope, self.least_slope),
            idle,
        )

    def report(self) -> Iterate:
        """What `Solver.report` returns."""
        x, value, _ = self.sample
        violation = jnp.zeros_like(value)
        return Iterate(x, None, value, violation, self.status, evaluations=self.evaluations)


def free_variables(problem: FlatProblem, sample: Sample) -> Array:
    """The mask of the variables that the gradient does not press against a bound."""
    x, _, gradient = sample
    return ~((x <= problem.lower) & (gradient >= 0) | (x >= problem.upper) & (gradient <= 0))


def projected_gradient(problem: FlatProblem, sample: Sample) -> Array:
    """The gradient in the free variables, and zero in the others."""
    return jnp.where(free_variables(problem, sample), sample.gradient, 0)


def secant_pair(problem: FlatProblem, before: Sample, after: Sample) -> tuple[Array, Array]:
    """The changes s in x and y in the gradient, without the variables that stayed on a bound.

    A quasi-Newton update with them learns the curvature of the face on which x moves.
    """
    s = after.x - before.x
    held = (s == 0) & ((after.x <= problem.lower) | (after.x >= problem.upper))
    return s, jnp.where(held, 0, after.gradient - before.gradient)


def cautious_step(x: Array, direction: Array) -> Array:
    """A first trial for a direction of unknown scale: 1, or less if that would move x far."""
    return jnp.minimum(1, jnp.maximum(max_norm(x), 1) / max_norm(direction))


def _linearization(sample: Sample) -> Linearization:
    x, value, gradient = sample
    no_rows = jnp.zeros((0, x.size), x.dtype)
    return Linearization(x, value, no_rows[:, 0], gradient, DenseMatrix(no_rows))


def _status(problem: FlatProblem, sample: Sample, start: kkt.Reference, stuck: Array) -> Array:
    point = _linearization(sample)
    multipliers = kkt.complete_multipliers(problem, point, None)
    optimal = kkt.check(problem, point, multipliers, start).optimal
    status = jnp.where(optimal, Status.CONVERGED, jnp.where(stuck, Status.STALLED, RUNNING))
    return jnp.where(sample.finite, status, Status.NOT_FINITE).astype(jnp.int32)
