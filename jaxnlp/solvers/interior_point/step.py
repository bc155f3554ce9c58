"""One pass."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.solution import Multipliers, Residuals
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.barrier import Barrier, Merit, Scales, Variables, measure_scales
from jaxnlp.solvers.interior_point.filter import MARGIN, Filter
from jaxnlp.solvers.interior_point.newton import Model, newton_step

T = SimpleNamespace(mu0=0.1, push=1e-2, metric=1, reset=0.5, soc=1, sticky=0, ceiling=1e4, amin=1e-4,
    d0=1e-4, trust=1, short=1e-2, nshort=8, exit=0.5, keps=10., kmu=0.2, pmu=1.5, rounds=3, z0=1., tau=0.99, adaptive=0,
    ydual=0, soft=1, up=8., down=3., nback=2, spush=1e-2, lin=0.9, murest=0.01, ymax=1e10, wmu=1e-2, ls=0)
START, REFRESH, TRIAL, CORRECTED, KICK = range(5)


class State(NamedTuple):
    point: Variables
    step: Variables
    primal: Array
    dual: Array
    phase: Array
    backtracks: Array
    slope: Array
    merit: Merit
    filter: Filter
    mu: Array
    error: Array
    delta: Array
    last_delta: Array
    damping: Array
    curvature: Array
    restoring: Array
    entry: Array
    saved_mu: Array
    short: Array
    stalls: Array
    kicks: Array
    saddle: Array
    scales: Scales
    reference: kkt.Reference
    multipliers: Multipliers
    violation: Array
    assessment: kkt.Assessment
    status: Array
    iterations: Array
    evaluations: Array
    warm: None | tuple


def init(problem, x0, multipliers):
    barrier = Barrier(problem)
    dtype = problem.dtype
    given = multipliers or problem.zero_multipliers()
    x = barrier.inside(x0, T.push if multipliers is None else 1e-6)
    duals = (given.ineq, *(jnp.where(s.present, given.lower if s.sign > 0 else given.upper, 0) for s in barrier.sides))
    point = Variables(x, jnp.ones(problem.num_ineq, dtype), given.eq, tuple(jnp.maximum(z, 0) for z in duals))
    zero, one, inf = (jnp.full((), v, dtype) for v in (0, 1, jnp.inf))
    count, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
    rows = jnp.ones(problem.num_eq + problem.num_ineq, dtype)
    return State(point, jax.tree.map(jnp.zeros_like, point), zero, zero, count + START, count, zero, Merit(inf, zero, zero),
        Filter.empty(inf), one, inf, zero, zero, zero, zero, no, one, one, count, count, count, no, Scales(one, rows), kkt.Reference(one, rows),
        problem.zero_multipliers(), inf, kkt.Assessment(Residuals(inf, inf, inf), no, no), count + RUNNING, count, count,
        None if multipliers is None else ())


def step(problem, s):
    B = Barrier(problem)
    eps, ne = B.eps, problem.num_eq
    dtype = problem.dtype
    first = s.phase == START
    trial = B.move(s.point, s.step, s.primal, s.dual)
    weight = (~s.restoring).astype(dtype)
    lin, H = problem.algebra.expand(problem.functions, trial.x, weight, trial.row_multipliers)
    raw = lin
    H = H.with_entries(jnp.where(jnp.isfinite(H.entries), H.entries, 0))
    if problem.has_lower and problem.has_upper:
        H = H.masked(B.free, B.free)
        lin = lin._replace(gradient=jnp.where(B.free, lin.gradient, 0), jacobian=lin.jacobian.masked(None, B.free))
    c, J = lin.constraints, lin.jacobian
    curvature_norm = max_norm(H.diagonal())
    reference = select(first, kkt.reference(lin), s.reference)
    scales = select(first, measure_scales(reference.gradient, curvature_norm, J.row_norms(), reference.rows), s.scales)
    unit, rows = scales
    lengths = jnp.maximum(jnp.abs(trial.x), 1)
    metric = unit / lengths**2 if T.metric else unit + 0 * lengths

    # start
    ci, ri = c[ne:], rows[ne:]
    if s.warm is None:
        mu0 = T.mu0 * unit
        begun = trial._replace(slack=jnp.maximum(ci, T.spush / ri))
        begun = begun._replace(duals=(T.z0 * unit * ri, *(jnp.where(p, T.z0 * unit, 0) for p in B.present[1:])))
        if T.ls:
            begun = begun._replace(duals=tuple(jnp.minimum(a, T.ls*b) for a, b in zip(begun.duals, B.central_duals(begun, mu0))))
    else:
        miss = jnp.maximum(max_norm(lin.gradient - J.transpose_dot(trial.row_multipliers) - B.bound_force(trial)) / unit,
            max_norm(rows * Values(lin.objective, c[:ne], ci).violations))
        mu0 = unit * jnp.clip(T.wmu * miss**2, problem.tol / 10, T.mu0)
        root = jnp.sqrt(mu0 / unit)
        begun = trial._replace(slack=jnp.maximum(ci, mu0 / jnp.maximum(trial.duals[0], root * unit * ri)))
        begun = begun._replace(duals=tuple(jnp.maximum(z, jnp.minimum(zc, unit * k)) for z, zc, k in zip(begun.duals, B.central_duals(begun, mu0), (ri, 1, 1))))
    mu = jnp.where(first, mu0, s.mu)
    trial = select(first, begun, trial)

    softness = jnp.where(s.restoring, s.entry / (unit * rows**2), 0)

    def settle(point, mu):
        soft = softness[ne:]
        root = jnp.sqrt(ci**2 + 4 * mu * soft)
        slack = jnp.where(ci > 0, (ci + root) / 2, 2 * mu * soft / (root - ci))
        return point._replace(slack=slack, y=-c[:ne] / softness[:ne], duals=(mu / slack, *point.duals[1:]))

    normal = trial._replace(slack=jnp.where(ci > T.reset * trial.slack, ci, trial.slack))
    trial = B.safeguard(select(s.restoring, settle(trial, mu), normal), mu)
    merit = B.merit(trial, lin, scales)
    y = trial.row_multipliers
    pull = J.transpose_dot(y)
    gradient = weight * lin.gradient
    imbalance = gradient - pull - B.bound_force(trial)
    values_finite = jnp.isfinite(lin.objective + jnp.sum(c))
    finite = values_finite & jnp.isfinite(jnp.sum(imbalance) + jnp.sum(lin.gradient) + merit.barrier + merit.residual)

    dual_size = jnp.maximum(1, jnp.maximum(max_norm(y / rows), max_norm(B.bound_force(trial))) / (100 * unit))
    dual_error = max_norm(imbalance) / (unit * dual_size)
    primal_error = jnp.where(s.restoring, 0, max_norm(rows * B.residuals(trial, c)))
    error_at = lambda mu: jnp.maximum(jnp.maximum(dual_error, primal_error), B.off_centre(trial, mu) / (unit * dual_size))
    error = error_at(mu)

    # acceptance
    def phi(m):
        return jnp.where(s.restoring, unit * m.residual**2 / (2 * s.entry), m.objective) + mu * m.barrier
    old, new = phi(s.merit), phi(merit)
    th0, th = s.merit.residual, merit.residual
    size = jnp.abs(old) + jnp.sum(jnp.abs(trial.x * jnp.where(s.restoring, pull, lin.gradient)))
    noise = 10 * eps * size
    th_noise = 4 * eps * jnp.sum(rows * (J.with_entries(jnp.abs(J.entries)).dot(jnp.abs(trial.x))))
    predicted = jnp.where(s.phase == CORRECTED, 1, s.primal) * s.slope
    armijo = new <= old + 1e-4 * predicted + noise
    switching = (th0 <= 1e-4 + th_noise) & (s.slope < 0) & (-predicted / unit > (th0 - th_noise) ** 1) & (-predicted / unit > 0)
    improves = (th <= (1 - MARGIN) * th0) | (new <= old - MARGIN * unit * th0 + noise)
    ok = s.filter.admits(th - th_noise, new - noise) & jnp.where(switching, armijo, improves)
    ok = jnp.where(s.restoring, armijo, ok)
    soft = (error <= 0.5 * s.error) & (new <= old + eps**0.5 * (size + unit)) & (th <= jnp.maximum(th0, 1e-4)) & bool(T.soft)
    searching = (s.phase == TRIAL) | (s.phase == CORRECTED)
    accepted = finite & (~searching | ok | soft)
    moved = accepted & (searching | (s.phase == KICK))
    filt = select(moved & ~s.restoring & ~(switching & armijo), s.filter.including((1 - MARGIN) * th0, old - MARGIN * unit * th0, jnp.maximum(th, 1e-2)), s.filter)
    filt = select(first, Filter.empty(T.ceiling * jnp.maximum(th, 1)), filt)

    multipliers = B.multipliers(trial, raw.gradient - raw.jacobian.transpose_dot(y))
    curvature = kkt.Curvature(curvature_norm, H.with_entries(jnp.abs(H.entries)).dot(jnp.abs(trial.x)))
    assessment = kkt.check(problem, raw, multipliers, reference, curvature)
    violation = Values(lin.objective, c[:ne], ci).violation

    # barrier parameter
    mu_min = 0.1 * kkt.gap_tolerance(problem, lin, reference, curvature)
    mu_min = jnp.minimum(mu_min, 0.1 * problem.tol * unit)
    tiny_step = moved & (jnp.abs(predicted) <= noise) & (th0 <= th_noise + problem.tol) & (s.primal > 0.5)
    new_mu = mu
    for k in range(T.rounds):
        lower = jnp.maximum(mu_min, new_mu * jnp.minimum(T.kmu, (new_mu / unit) ** (T.pmu - 1)))
        ready = error_at(new_mu) <= T.keps * new_mu / unit
        if k == 0:
            ready |= tiny_step
        new_mu = jnp.where(moved & ready, jnp.minimum(lower, new_mu), new_mu)
    if T.adaptive:
        new_mu = jnp.where(s.restoring, new_mu, jnp.minimum(new_mu, T.rule(B, trial, s, mu, mu_min, unit, dual_error, primal_error, moved)))
    changed = new_mu < mu
    filt = select(changed, Filter.empty(filt.ceiling), filt)
    trial = select(s.restoring, settle(trial, new_mu), trial)

    # damping
    damping = jnp.where(moved, jnp.where(s.backtracks >= T.nback, jnp.maximum(s.damping * 2, s.curvature * jnp.minimum(2.0 ** (s.backtracks - 1), 1e3)),
        jnp.where(s.backtracks == 0, s.damping / 10, s.damping)), s.damping) * T.trust
    delta = s.delta
    used = jnp.maximum(delta, damping)
    model = Model(gradient, new_mu, softness, used * metric, metric)
    probe = kkt.probe_vector(problem.size, dtype) / lengths
    newton = newton_step(B, trial, lin, H, model, s.saddle, probe)
    d = newton.step
    fraction = jnp.clip(1 - new_mu / unit, T.tau, 1 - 100 * eps)
    reach = max_norm(d.x / lengths)
    d = jax.tree.map(lambda v: jnp.where(newton.positive, v, 0), d)
    primal, dual = B.longest_steps(trial, d, fraction)
    step_curvature = jnp.abs(d.x @ H.dot(d.x)) / (jnp.sum(metric * d.x**2) + B.tiny) + used
    step_curvature = jnp.maximum(jnp.abs(newton.slope) / (jnp.sum(metric * d.x**2) + B.tiny), used)
    step_curvature = jnp.minimum(step_curvature, 1e20)

    # what has been found
    stuck_error = jnp.maximum(max_norm(imbalance * lengths) / unit, B.off_centre(trial, 0 * mu) / unit)
    infeasible = s.restoring & ~assessment.feasible & (stuck_error <= 100 * problem.tol * jnp.minimum(1, th / s.entry) )
    optimal = assessment.optimal
    stationary = accepted & (optimal | infeasible) & ~s.saddle
    flat = T.d0 * jnp.maximum(1, 1e-2 * curvature_norm / unit)
    confirmed = stationary & ((newton.positive & (used <= flat * 1.01)) | (s.kicks >= 3))
    saddle = stationary & ~confirmed & ~newton.positive & (used >= flat * 0.99) & (s.phase == REFRESH)
    retest = stationary & ~confirmed & ~saddle
    far = max_norm(trial.x) > (1e20 if eps < 1e-10 else 1e10)
    nearly = jnp.all(Values(lin.objective, c[:ne], ci).violations <= problem.tol * (1 + J.with_entries(jnp.abs(J.entries)).dot(jnp.abs(trial.x))))
    unbounded = moved & nearly & (far | (lin.objective < -1e20)) & (lin.objective < s.merit.objective) & ~optimal

    base = s._replace(evaluations=s.evaluations + (s.phase != REFRESH), scales=scales, reference=reference)
    # accepted
    grown = jnp.where(used > 0, jnp.maximum(used * jnp.where(s.last_delta == 0, 100., T.up), s.last_delta / T.down), jnp.where(s.last_delta == 0, T.d0, s.last_delta / T.down))
    kick = s.saddle & newton.positive
    start_short = jnp.where(moved, 0, s.backtracks)
    length = jnp.where(kick, jnp.minimum(primal * 0.5, 0.1 / (reach + B.tiny)), primal * 0.5**start_short.astype(dtype))
    here = base._replace(point=trial, step=d, merit=merit, filter=filt, mu=new_mu, multipliers=multipliers, violation=violation,
        error=jnp.where(changed | ~moved, error_at(new_mu), jnp.minimum(s.error, error)),
        assessment=assessment, iterations=s.iterations + moved, slope=newton.slope, curvature=step_curvature, damping=damping,
        primal=length, dual=jnp.where(kick, 0, dual), backtracks=start_short,
        phase=jnp.where(kick, KICK, jnp.where(newton.positive, TRIAL, REFRESH)),
        delta=jnp.where(newton.positive, delta / T.down * T.sticky, grown),
        last_delta=jnp.where(newton.positive & (delta > 0), jnp.maximum(delta, 1e-30), s.last_delta),
        saddle=(s.saddle | saddle) & ~kick, kicks=s.kicks + kick,
        short=jnp.where(moved, jnp.where((th > 0.99 * th0) & (s.primal < T.short), s.short + 1, 0), s.short),
        stalls=jnp.where(moved, jnp.where(tiny_step & ~changed & (error > 0.9 * s.error), s.stalls + 1, s.stalls), s.stalls))
    here = select(kick, here._replace(filter=Filter.empty(filt.ceiling), delta=used), here)
    here = select(retest, here._replace(phase=here.phase * 0 + REFRESH, primal=0 * mu, dual=0 * mu, delta=flat, damping=0 * mu), here)

    # rejected
    correct = (s.phase == TRIAL) & (s.backtracks == 0) & finite & newton.positive & (th >= th0) & ~s.restoring & bool(T.soc) & (y.size > 0)
    target = B.move(trial, d, primal, dual)
    corrected = base._replace(step=jax.tree.map(jnp.subtract, target, s.point), primal=1 + 0 * mu, dual=1 + 0 * mu, slope=predicted, phase=s.phase * 0 + CORRECTED)
    again = base._replace(phase=s.phase * 0 + REFRESH, primal=0 * mu, dual=0 * mu, backtracks=s.backtracks + 1, delta=s.delta)
    wild = ~finite | (th > 100 * (th0 + 1)) | (new - old > 100 * jnp.abs(predicted)) & (th > th0)
    shorter = base._replace(primal=s.primal * jnp.where(wild, 0.25, 0.5), backtracks=s.backtracks + 1 + wild)
    nxt = select(accepted, here, select(correct, corrected, select(s.phase == CORRECTED, again, shorter)))

    # trouble
    linear_residual = jnp.sqrt(jnp.sum((rows * (B.residuals(trial, c) + J.dot(d.x) - jnp.concatenate([0 * d.y, d.slack]))) ** 2))
    inconsistent = accepted & newton.positive & ~stationary & ~s.saddle & (linear_residual > T.lin * th + th_noise)
    step_size = nxt.primal * max_norm(s.step.x / lengths)
    exhausted = ~accepted & (nxt.phase == TRIAL) & (nxt.primal < T.amin) & (step_size < T.amin) & (nxt.backtracks > 3)
    hopeless = nxt.delta > 1e30
    off = ~nxt.assessment.feasible | (nxt.merit.residual > 1e-4 + th_noise)
    restore = ~s.restoring & ((off & (exhausted | hopeless | (nxt.short >= T.nshort))) | (inconsistent & ~assessment.feasible)) & ~first | (first & inconsistent & ~assessment.feasible)
    stall = (exhausted | hopeless) & ~restore
    refreshed = nxt._replace(phase=s.phase * 0 + REFRESH, primal=0 * mu, dual=0 * mu, backtracks=0 * s.backtracks, short=0 * s.short, delta=0 * mu, last_delta=0 * mu, saddle=s.saddle & False)
    entry = nxt.merit.residual
    mu_rest = T.murest * unit * jnp.minimum(entry, 1)
    leave = s.restoring & moved & ((th <= T.exit * s.entry) | assessment.feasible)
    fresh_mu = jnp.where(restore, mu_rest, jnp.where(leave, s.saved_mu, nxt.mu))
    centred = nxt.point._replace(y=0 * nxt.point.y, duals=B.central_duals(nxt.point, fresh_mu))
    entered = refreshed._replace(point=centred, restoring=s.restoring | True, entry=entry, saved_mu=nxt.mu, mu=mu_rest, damping=0 * mu + T.d0)
    left = refreshed._replace(point=centred, restoring=s.restoring & False, mu=s.saved_mu, damping=0 * mu,
        filter=Filter.empty(jnp.maximum(jnp.minimum(filt.ceiling, jnp.maximum(0.9 * s.entry, T.keep * filt.ceiling)), 2 * th)))
    stalled = refreshed._replace(stalls=nxt.stalls + 2, filter=Filter.empty(filt.ceiling), damping=jnp.maximum(nxt.damping * 10, nxt.curvature * 100),
        mu=jnp.maximum(jnp.minimum(mu_min, nxt.mu), nxt.mu * T.kmu))
    nxt = select(leave & ~confirmed, left, select(restore & ~confirmed, entered, select(stall, stalled, nxt)))

    retry = first & values_finite & ~finite & (s.evaluations == 0)
    nudged = base._replace(step=s.step._replace(x=1e-3 * probe * lengths**2), primal=1 + 0 * mu, merit=s.merit._replace(objective=lin.objective), violation=violation)
    nxt = select(first & ~finite, nudged, nxt)
    status = jnp.where(nxt.stalls >= 12, jnp.where(s.restoring & ~nxt.assessment.feasible & (s.error < 1e-3), Status.INFEASIBLE, Status.STALLED), RUNNING)
    status = jnp.where(unbounded, Status.UNBOUNDED, status)
    status = jnp.where(confirmed, jnp.where(optimal, Status.CONVERGED, Status.INFEASIBLE), status)
    status = jnp.where(~finite & ((first & ~retry) | (s.phase == REFRESH)), Status.NOT_FINITE, status)
    if getattr(T, "log", 0):
        print(f"{int(s.iterations):3d} {'SRTCK'[s.phase]}{'r' if s.restoring else ' '}{'+' if accepted else '-'} f={lin.objective:.8g} th={th:.1e} du={dual_error:.1e} mu={new_mu/unit:.1e} a={s.primal:.1e} ad={s.dual:.1e} del={used:.1e}{'' if newton.positive else '!'} |d|={reach:.1e} y={max_norm(y):.1e} x={max_norm(trial.x):.1e} lr={linear_residual/th:.0e} {'OPT' if optimal else ''} {'stall' if stall else ''}")
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), nxt._replace(status=status), s)
T.keep = 0.1
