"""A KKT system with the dual regularisation δc, and the step that takes its error back out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.linalg.dense import Matrix
from jaxnlp.linalg.kkt import KKTFactor, KKTSolver


class RegularisedSystem(NamedTuple):
    """The factorised system

        (H + diag(primal)) dx - Jᵀ dy = a
        J dx + diag(dual) dy          = b

    for dual >= 0. `regularisation` is added to `dual`, so that the factorisation needs no pivoting
    and copes with dependent rows.
    """

    factored: KKTFactor
    regularisation: Array

    @classmethod
    def factor(
        cls,
        kkt: KKTSolver,
        hessian: Matrix,
        jacobian: Matrix,
        primal: Array,
        dual: Array,
        delta_c: Array,
        least_curvature: Array,
        flat_rows: Array,
    ) -> "RegularisedSystem":
        """Regularise by δc times the diagonal of J W⁻¹ Jᵀ, which no change of units alters.

        W is the diagonal of H, raised to `least_curvature`, plus `primal`. `flat_rows` stands in
        for the entry of a row that has no gradient.
        """
        curvature = jnp.maximum(jnp.abs(hessian.diagonal()), least_curvature) + primal
        schur = jacobian.with_entries(jacobian.entries**2).dot(1 / curvature)
        sloped = schur > float(jnp.finfo(primal.dtype).tiny) ** 0.75
        regularisation = delta_c * jnp.where(sloped, schur, flat_rows)
        return cls(kkt.factor(hessian, jacobian, primal, dual + regularisation), regularisation)

    @property
    def correct_inertia(self) -> Array:
        """Whether it is that of a strict minimum."""
        return self.factored.correct_inertia

    def solve(self, a: Array, b: Array, dy: Array | float | None = None) -> tuple[Array, Array]:
        """(dx, dy) after a proximal step from `dy`, or else from the regularised solution.

        That squares the error of the regularisation.
        """
        dy = self.factored.solve(a, b)[1] if dy is None else dy
        return self.factored.solve(a, b + self.regularisation * dy)
