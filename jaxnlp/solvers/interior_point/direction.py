"""The primal-dual Newton step, (11) of Wächter and Biegler (2006), with the slacks eliminated.

With W the Hessian, and Σ = dual / gap for each slack and bound, the step solves

    (W + Σ_bounds + δw) dx - Jᵀ dy = -∇φ + Jᵀ y
    J dx + (Σ_slacks⁻¹ + δc) dy    = -c + ...

The same system, with other right-hand sides, gives every other step that the solver takes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import scales
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import joined, max_norm, over
from jaxnlp.linalg.regularised import RegularisedSystem
from jaxnlp.solvers.interior_point.barrier import Barrier, Point, Trial
from jaxnlp.solvers.interior_point.inertia_correction import LEAST_DELTA_W, InertiaCorrection
from jaxnlp.solvers.interior_point.restoration import Restoration

MEAN_CURVATURE = 5e-2  # its weight in δw, which so keeps up with a Hessian that outgrows the scale
WIDEST_OPENING = 1e3  # the most by which a gap counts as growing, in the slope of a step
DUAL_DROP = 0.9  # the most that an inexact step takes off the dual of a bound, as a share
ASYMMETRY = 1e-5  # the share of the force that is arbitrary where the curvature is negative
FIT_REACH = 3.0  # the longest step of a dense fit, in lengths


class Kind(NamedTuple):
    """Which step is wanted, if not the Newton step of the barrier problem.

    Attributes:
        correction: the shortest step back to the constraints; their section 2.4.
        fit: least-squares multipliers, their (36), with each dual weighted by its gap.
        escape: the response to an arbitrary force. Just above the δw that cures the inertia, it
            is dominated by a direction of negative curvature along which the active rows hold.
        final: the Newton step with μ = 0 and the constraints of `active` held as equalities.
        least_mu: if positive, Mehrotra's step, with a μ of its own choice but no less.
        quadratic: the model is exact, so that the step needs no trust region.
    """

    correction: Array
    fit: Array
    escape: Array
    final: Array
    active: Array
    sigma: Array
    least_mu: Array | None = None
    quadratic: Array | bool = False


class Direction(NamedTuple):
    """A step, which is rubbish unless the inertia was correct.

    Attributes:
        slope: of φ along the step.
        infeasibility: what it leaves of θ in the linearised constraints, as a share.
        dominant: a δw that makes the Hessian diagonally dominant.
        size: its largest entry, in lengths.
        curvature: the damping that would halve it.
        primal_rate: the largest share of a gap that it uses up.
        dual_rate: the same for the duals.
        mu: the barrier parameter that it aims at.
    """

    step: Point
    correct_inertia: Array
    slope: Array
    infeasibility: Array
    dominant: Array
    size: Array
    curvature: Array
    primal_rate: Array
    dual_rate: Array
    mu: Array


def search_direction(
    barrier: Barrier, trial: Trial, restoration: Restoration, shifts: InertiaCorrection, kind: Kind
) -> Direction:
    """Factorise the KKT system at the trial point, and solve it."""
    point, gaps, mu, hessian = trial.point, trial.gaps, trial.mu, trial.hessian
    (unit, rows, lengths, _), free, m = trial.scaling, barrier.free, barrier.rows
    jacobian = trial.linear.jacobian
    jacobian = jacobian.masked(None, free) if len(barrier.signs) == 2 else jacobian
    sigma, target = _complementarity(barrier, trial, kind)

    metric, diagonal = over(over(unit, lengths), lengths), hessian.diagonal()
    sums, scaled = over(trial.curvature.sizes.dot(lengths), lengths), over(lengths**2, unit)
    mean = jnp.exp(jnp.sum(jnp.log(1 + sums * scaled)) / jnp.maximum(jnp.sum(free), 1)) - 1
    weight = 1 + MEAN_CURVATURE * mean
    dominant = jnp.max((sums - jnp.abs(diagonal) - diagonal) * scaled, initial=0) / weight
    # Where the violation is not convex, Gauss and Newton's step does far better than a shifted one.
    shifted = shifts.delta_w > 1.01 * LEAST_DELTA_W
    gauss_newton = restoration.active & shifted & ~kind.escape
    trust = _fit_damping(barrier, trial, kind.final | kind.quadratic | restoration.active)
    shift = jnp.where(gauss_newton, LEAST_DELTA_W, shifts.delta_w * weight)
    shift += jnp.maximum(shifts.damping, trust)
    projecting = kind.correction | kind.fit
    primal = jnp.where(projecting, 1, shift) * metric + kind.correction * jnp.abs(diagonal)
    inverse_sigma = jnp.where(barrier.is_ineq, 1 / sigma[:m], 0)
    compliance = restoration.compliance(trial.scaling)
    system = RegularisedSystem.factor(
        barrier.problem.algebra.kkt,
        hessian.with_entries(jnp.where(projecting | gauss_newton, 0, hessian.entries)),
        jacobian,
        jnp.where(free, primal + sum(barrier.sides(sigma)), 1),
        inverse_sigma + compliance,
        shifts.delta_c,
        metric,
        over(rows**2, unit),
    )

    damping = jnp.where(kind.final | kind.fit, 0, mu) * barrier.damping(trial)
    probe = over(jnp.asarray(scales.probe_vector(point.x.size, point.x.dtype)), lengths)
    ignored = kind.fit | (kind.escape & ~kind.correction)
    residual = jnp.where(ignored, 0, trial.residual + compliance * point.y)

    def towards(target: Array, damping: Array, dy: Array | float | None) -> tuple[Array, ...]:
        force = barrier.force(target - damping - point.duals) - trial.dual_residual
        # On a line of symmetry, nothing else would ever lead down the negative curvature.
        force += (shifted & ~kind.final) * ASYMMETRY * max_norm(force * lengths) * probe
        force = jnp.where(kind.correction | ~free, 0, jnp.where(kind.escape, unit * probe, force))
        centring = inverse_sigma * (target[:m] - point.y)
        centring = jnp.where(kind.correction | kind.escape, 0, centring)
        dx, dy = system.solve(force, centring - residual, dy)
        d_slack = centring - inverse_sigma * dy
        return dx, dy, d_slack, barrier.gap_steps(dx, d_slack)

    dy = None
    if kind.least_mu is not None:  # The predictor stands in for the first of the two solves.
        monotone = kind.least_mu == 0
        _, dy, _, d_gaps = towards(monotone * target, monotone * damping, 0.0)
        chosen, products = _corrector(barrier, trial, over(d_gaps, gaps), kind)
        target = jnp.where(monotone | ~barrier.present, target, over(products, gaps))
        damping, mu = select(monotone, (damping, mu), (damping * (chosen / mu), chosen))
    dx, dy, d_slack, d_gaps = towards(target, damping, dy)
    d_duals = jnp.where(barrier.present, target - sigma * d_gaps - point.duals, 0)
    if barrier.problem.algebra.hessian.quasi_newton or barrier.projects:
        # Each is limited by itself, lest the worst guess hold back all the duals.
        least = jnp.where(kind.final | kind.fit, -jnp.inf, -DUAL_DROP * point.duals)
        d_duals = jnp.maximum(d_duals, least)
    d_duals = joined(dy, d_duals[m:])
    d_duals = jnp.where(kind.final & barrier.present & ~kind.active, -point.duals, d_duals)

    change = jacobian.dot(dx) - d_slack
    # A gap that opens a millionfold gains only the logarithm of what its slope promises.
    barrier_slope = damping * d_gaps - mu * jnp.minimum(over(d_gaps, gaps), WIDEST_OPENING)
    slope = trial.gradient @ dx + jnp.sum(barrier_slope)
    slope -= jnp.where(restoration.active, point.y @ change, 0)
    size = max_norm(over(dx, lengths))
    left = trial._replace(residual=trial.residual + change).theta
    # A step of many lengths meets the constraints only to its own rounding.
    left -= trial.theta_noise * jnp.maximum(size, 1)
    return Direction(
        Point(dx, d_slack, d_duals),
        # A start that lies on a bound has multipliers, though its barrier has no slope.
        system.correct_inertia & jnp.isfinite(jnp.where(kind.fit, 0, slope) + left),
        slope,
        left / jnp.maximum(trial.theta, barrier.problem.tol),
        dominant,
        size,
        jnp.abs(slope) / (unit * (jnp.sum(over(dx, lengths) ** 2) + barrier.eps**0.5)),
        -jnp.min(over(d_gaps, gaps), initial=0),
        -jnp.min(jnp.where(barrier.present, d_duals / (point.duals + barrier.tiny), 0), initial=0),
        mu,
    )


def _fit_damping(barrier: Barrier, trial: Trial, exempt: Array) -> Array | int:
    """A trust region for a dense fit, as damping in proportion to the slope that is left.

    A long step can take a parameter to where the residuals no longer feel it, and none leads back.
    """
    algebra, scaling = barrier.problem.algebra, trial.scaling
    if barrier.problem.squares is None or not algebra.dense or algebra.hessian.quasi_newton:
        return 0
    centred = jnp.where(barrier.present, over(trial.mu, trial.gaps) - trial.point.duals, 0)
    slope = max_norm((barrier.force(centred) - trial.dual_residual) * scaling.lengths)
    return jnp.where(exempt, 0, slope / (FIT_REACH * scaling.objective))


def _corrector(barrier: Barrier, trial: Trial, opening: Array, kind: Kind) -> tuple[Array, Array]:
    """Mehrotra's (1992) μ, and the products of gaps and duals to aim at.

    The step with μ = 0 adds the share `opening` to each gap, and so takes `fading` off its dual.
    """
    assert kind.least_mu is not None
    products, fading = barrier.products(trial), 1 + opening
    primal, dual = (1 / jnp.max(rates, initial=1) for rates in (-opening, fading))
    now = jnp.sum(products) / barrier.count
    predicted = jnp.sum(products * (1 + primal * opening) * (1 - dual * fading)) / barrier.count
    mu = jnp.fmax(now * jnp.minimum(predicted / now, 1) ** 3, kind.least_mu)
    # Unless the model is exact, only the part of the step that could be taken tells of its error.
    return mu, mu + jnp.where(kind.quadratic, 1, primal * dual) * products * opening * fading


def _complementarity(barrier: Barrier, trial: Trial, kind: Kind) -> tuple[Array, Array]:
    """Σ and a target, such that each new dual is the target less Σ times the change in its gap."""
    duals, gaps, scaling = trial.point.duals, trial.gaps, trial.scaling
    # How nearly a constraint that is held is imposed: any sharper, and rounding spoils the step.
    sharp = barrier.eps**0.3
    sigma = kind.sigma * jnp.where(kind.final, jnp.where(kind.active, 1 / sharp, sharp), 1)
    target = jnp.where(kind.final, kind.active * (duals - sigma * gaps), over(trial.mu, gaps))
    # Active constraints that depend on each other keep the duals given, or else positive ones.
    sizes = barrier.each(scaling.rows, scaling.lengths)
    guess = jnp.where(jnp.any(duals != 0), duals, 3 * barrier.unit_duals(scaling))
    weights = 1 / (gaps**2 + (sharp * sizes) ** 2)
    sigma = jnp.where(kind.fit, scaling.objective * weights, sigma)
    target = jnp.where(kind.fit, guess * (sharp * sizes) ** 2 * weights, target)
    return jnp.where(barrier.present, sigma, 0), jnp.where(barrier.present, target, 0)
