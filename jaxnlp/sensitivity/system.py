"""The KKT system at a point, solved with its regularisation taken back out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import Matrix, joined, max_norm
from jaxnlp.linalg.kkt import KKTFactor
from jaxnlp.sensitivity.krylov import conjugate_residuals, minres
from jaxnlp.sensitivity.products import HessianProducts
from jaxnlp.sensitivity.scales import Metric, Tolerances

Hessian = Matrix | HessianProducts

SHIFT_GROWTH = 30  # coarse, since the refinement takes the shift back out
FEW_ROWS = 20  # too few to hide more modes than refinement soon mends
SLOW_REFINEMENT = 20  # steps: about the cost of another factorisation
# In exact arithmetic MINRES ends within the system's order, and rounding delays it a few times.
MINRES_STEPS_PER_UNKNOWN, MOST_MINRES_STEPS = 5, 5000


class Step(NamedTuple):
    """A solution of the system."""

    dx: Array
    dy: Array
    dz: Array
    residual: Array  # of the variables' equations and then the rows', relative to `size`
    size: Array  # that of the right-hand side, in the variables' lengths
    refinements: Array  # the solves with the factorisation that it took


class Shifts(NamedTuple):
    """The regularisation, relative to the metric's diagonals."""

    primal: Array
    dual: Array

    @classmethod
    def least(cls, x: Array) -> "Shifts":
        """A flat direction shows above the rounding; √eps balances error against rounding."""
        eps = Tolerances.of(x).eps
        return cls(jnp.asarray(eps**0.6, x.dtype), jnp.asarray(eps**0.5, x.dtype))

    def following(self, indefinite: Array, factor: Any, steps: Step) -> "Shifts":
        """The primal one rises until the inertia is right, and otherwise falls by `factor`.

        The dual one falls if refinement was slow, as far as a chain of m rows needs: along a chain,
        the least eigenvalue of J W⁻¹ Jᵀ falls as m⁻² or faster.
        """
        eps, rows = Tolerances.of(self.dual).eps, max(steps.dy.shape[-1], FEW_ROWS)
        primal = jnp.where(indefinite, self.primal * SHIFT_GROWTH, self.primal / factor)
        slow = ~indefinite & (jnp.max(steps.refinements) > SLOW_REFINEMENT) & (rows > FEW_ROWS)
        least = max(eps**0.5 * (FEW_ROWS / rows) ** 2, eps**0.8)
        dual = jnp.maximum(self.dual / SHIFT_GROWTH, least)
        return Shifts(jnp.maximum(primal, eps**0.6), jnp.where(slow, dual, self.dual))


class KKTSystem(NamedTuple):
    """For some rows, and some variables that are not free but pinned, the system

        (H + diag(primal)) dx - Jᵀ dy - dz = a
        J dx + diag(dual) dy               = b    on those rows, and dy = 0 on the others
        dx                                 = t    on those variables, and dz = 0 on the others

    `primal` and `dual` are a barrier's, or None. `factor` is None if the algebra is matrix-free.
    """

    hessian: Hessian
    jacobian: Matrix
    rows: Array
    free: Array
    metric: Metric
    primal: Array | None = None
    dual: Array | None = None
    regularisation: Any = None
    factor: KKTFactor | None = None

    def factorised(self, problem: FlatProblem, shifts: Shifts) -> tuple["KKTSystem", Array, Array]:
        """The system, whether it is finite, and whether the shifts gave it a minimum's inertia."""
        small = shifts.primal * self.metric.curvature, shifts.dual * self.compliance
        jacobian, free = self.jacobian.masked(self.rows, None), self.free
        system = self._replace(jacobian=jacobian, regularisation=joined(*small))
        inner = jacobian.masked(None, free)
        finite = lambda array: jnp.all(jnp.isfinite(joined(array.ravel(), inner.entries.ravel())))
        if isinstance(self.hessian, HessianProducts):
            bend = self.hessian.dot(jnp.where(free, self.metric.lengths, 0))
            return system, finite(jnp.where(free, bend, 0)), jnp.asarray(True)
        hessian = self.hessian.masked(free, free)
        diagonals = _plus(small[0], self.primal), _plus(small[1], self.dual)
        factor = problem.algebra.kkt.factor(hessian, inner, *diagonals)
        return system._replace(factor=factor), finite(hessian.entries), factor.correct_inertia

    def solve(self, a: Array, b: Array, t: Array, least: float = 0, rough: Any = False) -> Step:
        """The step of least residual, solved only to the rounding of `least` if it is smaller.

        With `rough` the regularisation stays in, and with None no loop is compiled to take it out.
        """
        least = max(least, float(jnp.finfo(a.dtype).tiny) ** 0.9)
        # A factorised system is all arrays, so that one trace serves every call.
        solve = _solve if self.factor is None else _traced_solve
        return solve(self, a, b, t, least, rough)

    def accepts(self, step: Step) -> Array:
        """Whether a step solves the true system, and that is not too near singular to tell."""
        tolerances, size = Tolerances.of(step.dx), step.dx.size
        growth = jnp.maximum(max_norm(step.dx / self.metric.lengths) / step.size, 1)
        # Refinement reaches the rounding. MINRES, with no factorisation behind it, stops short.
        loose = tolerances.eps**0.4
        forces = jnp.maximum(loose, 8 * tolerances.eps * growth)
        rows = (loose if self.factor is None else tolerances.noise) * growth
        limits = jnp.where(jnp.arange(step.residual.size) < size, forces, rows)
        well_conditioned = tolerances.eps * growth <= tolerances.coarse
        return jnp.all(jnp.abs(step.residual) <= limits) & well_conditioned

    def flat_variables(self, dx: Array, residual: Array) -> Array:
        """Those that move along a direction of no curvature, from the step for a random force."""
        tolerances = Tolerances.of(dx)
        growth = jnp.abs(dx) / self.metric.lengths
        left = jnp.maximum(jnp.abs(residual[: dx.size]), tolerances.eps * growth)
        return (left > tolerances.coarse * jnp.max(left)) & (jnp.max(left) > tolerances.eps**0.3)

    @property
    def compliance(self) -> Array:
        """The diagonal of the Schur complement; a row with no gradient has that of a unit one."""
        schur = _plus(self.metric.schur, self.dual)
        return jnp.where(schur > Tolerances.of(schur).tiny, schur, 1 / self.metric.objective)

    @property
    def units(self) -> Array:
        """The size of each of the variables' equations, and then of the rows'."""
        metric, rows = self.metric, self.metric.row_sizes
        if self.dual is not None:
            # A row that the barrier hardly feels may be missed by as much more.
            rows *= jnp.where(metric.schur > 0, 1 + self.dual / metric.schur, 1)
        return joined(metric.curvature * metric.lengths, rows)


def _solve(system: KKTSystem, a: Array, b: Array, t: Array, least: Any, rough: Any) -> Step:
    hessian, jacobian, rows, free, metric = system[:5]
    lengths, units, n = metric.lengths, system.units, a.size
    times = hessian.operator() if isinstance(hessian, HessianProducts) else hessian.dot
    inner = jacobian.masked(rows, free)

    def product(step: Array) -> Array:
        dx, dy = step[:n], step[n:]
        forces, changes = times(dx) - inner.transpose_dot(dy), inner.dot(dx)
        if system.primal is not None and system.dual is not None:
            forces, changes = forces + system.primal * dx, changes + system.dual * dy
        return joined(jnp.where(free, forces, 0), changes)

    carried = jnp.where(free, 0, t)
    forces, changes = a - times(carried), b - jacobian.dot(carried)
    rhs = joined(jnp.where(free, forces, 0), jnp.where(rows, changes, 0))
    size = jnp.maximum(max_norm(joined(rhs / units, carried / lengths)), least)
    rhs, scale = rhs / size, lax.rsqrt(metric.objective)

    if (factor := system.factor) is None:
        # The matrix is symmetric in (dx, -dy).
        roots = lax.rsqrt(joined(metric.curvature, system.compliance))
        signed = jnp.where(jnp.arange(rhs.size) < n, roots, -roots)
        steps = min(MINRES_STEPS_PER_UNKNOWN * rhs.size + 20, MOST_MINRES_STEPS)
        scaled = minres(lambda v: roots * product(signed * v), scale * roots * rhs, steps)
        solution = signed * scaled / scale
        residual, refinements = rhs - product(solution), jnp.zeros((), jnp.int32)
    else:
        precondition = lambda residual: joined(*factor.solve(residual[:n], residual[n:]))
        weights = lax.rsqrt(system.regularisation) * scale
        step_units = joined(lengths, jnp.full_like(b, jnp.inf))
        solution, residual, refinements = conjugate_residuals(
            product, precondition, rhs, weights, units, step_units, rough
        )
    dx, dy = carried + size * solution[:n], size * solution[n:]
    dz = jnp.where(free, 0, times(dx) - jacobian.transpose_dot(dy) - a)
    return Step(dx, dy, dz, residual / units, size, refinements)


_traced_solve = jax.jit(_solve)


def _plus(values: Array, more: Array | None) -> Array:
    return values if more is None else values + more
