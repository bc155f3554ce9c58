"""The primal-dual Newton step, condensed to one Cholesky factorisation.

With W = H + Σ (the bounds' z / gap) + the primal regularisation, the step solves

    W dx - Jᵀ dy = -g
    J dx + E dy  = -r

where E is slack / z for an inequality, and zero for an equality. Adding a small ε to E lets dy be
eliminated, even if rows of J are dependent. W + Jᵀ (E + ε)⁻¹ J is then positive definite just when
the system has the inertia of a minimum, so that no pivoting is needed to tell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.algebra import Linearization
from jaxnlp.linalg.condensed import CondensedSystem
from jaxnlp.linalg.dense import Matrix
from jaxnlp.solvers.interior_point.barrier import Barrier, Variables


class Model(NamedTuple):
    """The subproblem whose Newton step is taken.

    Attributes:
        gradient: of the smooth part of its objective.
        mu: the barrier parameter.
        softness: a row's residual r costs r² / (2 softness); zero makes the row a constraint.
        damping: the primal regularisation of each variable.
        typical: the curvature to assume of a variable that shows less.
    """

    gradient: Array
    mu: Array
    softness: Array
    damping: Array
    typical: Array


class NewtonStep(NamedTuple):
    """A step; whether the inertia was right; and the slope of the barrier objective along it."""

    step: Variables
    positive: Array
    slope: Array


def newton_step(
    barrier: Barrier,
    point: Variables,
    linear: Linearization,
    hessian: Matrix,
    model: Model,
    escape: Array,
    probe: Array,
) -> NewtonStep:
    """The Newton step or, if `escape`, the response to the force `probe`.

    Just above the regularisation that cures the inertia, that response is dominated by a
    direction of negative curvature along which the active constraints hold.
    """
    num_eq, mu = barrier.problem.num_eq, model.mu
    gaps, z = barrier.gaps(point), point.duals[0]
    y = point.row_multipliers
    jacobian = linear.jacobian

    stiffness = model.damping
    for gap, dual in zip(gaps[1:], point.duals[1:], strict=True):
        stiffness += dual / gap
    compliance = model.softness + jnp.concatenate([jnp.zeros_like(point.y), point.slack / z])
    system = CondensedSystem.factor(
        barrier.problem.algebra.factor,
        hessian,
        jacobian,
        jnp.where(barrier.free, stiffness, 1),
        compliance,
        model.typical,
    )

    gradient = jnp.where(barrier.free, model.gradient + mu * barrier.bound_gradient(point), 0)
    targets = jnp.concatenate([jnp.zeros_like(point.y), mu / z])
    dx, dy = system.solve(
        jnp.where(escape, jnp.where(barrier.free, probe, 0), jacobian.transpose_dot(y) - gradient),
        jnp.where(escape, 0, targets - linear.constraints - model.softness * y),
    )
    dz = dy[num_eq:]
    d_slack = jnp.where(escape, 0, mu / z - point.slack) - point.slack / z * dz
    step = Variables(dx, d_slack, dy[:num_eq], (dz,))
    d_duals = [
        jnp.where(present, (mu - dual * d_gap) / gap - dual, 0)
        for present, gap, dual, d_gap in zip(
            barrier.present, gaps, point.duals, barrier.gap_steps(step), strict=True
        )
    ]
    slope = gradient @ dx - mu * jnp.sum(d_slack / point.slack)
    positive = system.positive & jnp.isfinite(slope + jnp.sum(dy))
    return NewtonStep(step._replace(duals=(dz, *d_duals[1:])), positive, slope)
