"""Each part of the interior point alone, against formulas worked by hand or dense algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnlp import FlatProblem, InteriorPoint, Status
from jaxnlp.core import kkt
from jaxnlp.core.flat import Values
from jaxnlp.core.status import RUNNING
from jaxnlp.solvers.interior_point.active_set import active_set
from jaxnlp.solvers.interior_point.barrier import Barrier, Point
from jaxnlp.solvers.interior_point.barrier_update import MOST_ITERATIONS, BarrierUpdate, Step
from jaxnlp.solvers.interior_point.direction import Kind, search_direction
from jaxnlp.solvers.interior_point.filter import ENTRIES, Filter
from jaxnlp.solvers.interior_point.inertia_correction import (
    GROWTH,
    LEAST_DELTA_W,
    InertiaCorrection,
)
from jaxnlp.solvers.interior_point.line_search import LineSearch, Merit
from jaxnlp.solvers.interior_point.restoration import Restoration
from jaxnlp.solvers.interior_point.scaling import Scaling
from jaxnlp.solvers.interior_point.state import Phase, State
from jaxnlp.solvers.interior_point.termination import MOST_STALLS, Termination
from jaxnlp.solvers.interior_point.trial import examine
from jaxnlp.solvers.interior_point.watchdog import MOST_IDLE, PATIENCE, Watchdog

X, ZERO = np.array([1.0, 2.0, 0.5]), np.zeros(())
YES, NO = np.asarray(True), np.asarray(False)
PROBLEM = FlatProblem(
    evaluate=lambda x: Values(x @ x, x[:1] + x[1:2] - 2, 4 - x[1:2] * x[2:]),
    lower=np.array([0, -np.inf, 0]),
    upper=np.array([3, np.inf, np.inf]),
    tol=1e-8,
    num_eq=1,
    num_ineq=1,
)
# The duals of the inequality and of the three bounds are 1, and their gaps 3, 1, 0.5 and 2.
DUALS = np.array([0.0, 1, 1, 0, 1, 1, 0, 0])


@functools.cache
def first_trial():
    """At X, in unit scaling, with μ = 0.1."""

    @jax.jit
    def trial():
        state, solver = State.first(PROBLEM, jnp.asarray(X), None), InteriorPoint()
        values, _ = solver._evaluate(PROBLEM, solver._request(PROBLEM, state))
        state = state._replace(phase=jnp.int32(Phase.START))
        return examine(Barrier(PROBLEM), state, state.point, values)[0], Scaling.none(PROBLEM)

    found, scaling = trial()
    slope = 2 * X - np.array([0, -0.5, -2]) - np.array([0, 0, 1])
    point = found.point._replace(duals=DUALS)
    return found._replace(point=point, dual_residual=slope, scaling=scaling, mu=ZERO + 0.1)


def test_the_barrier_has_a_gap_for_each_inequality_and_finite_bound():
    @jax.jit
    def geometry():
        barrier = Barrier(PROBLEM)
        gaps = barrier.gaps(Point(X, np.array([0, 7.0]), np.zeros(8)))
        steps = barrier.gap_steps(np.array([4.0, 9, -0.1]), np.array([5.0, -7]))
        pushed = barrier.clear(np.array([3.0, -5, 0]), np.array([0.03, 1, 1e-8]))
        return barrier.present, gaps, steps, pushed

    present, gaps, steps, pushed = geometry()
    assert present.tolist() == [False, True, True, False, True, True, False, False]
    assert_allclose(gaps, [1, 7, 1, 1, 0.5, 2, 1, 1])
    assert_allclose(steps, [0, -7, 4, 0, -0.1, -4, 0, 0])
    assert_allclose(pushed, [2.97, -5, 1e-8])


@jax.jit
def _direction(trial, least_mu):
    barrier, sigma = Barrier(PROBLEM), trial.point.duals / trial.gaps
    kind = Kind(*[jnp.asarray(False)] * 4, barrier.present & NO, sigma, least_mu)
    shifts = InertiaCorrection.first(jnp.zeros(()))
    return search_direction(barrier, trial, Restoration(ZERO, ZERO), shifts, kind)


@pytest.mark.parametrize("free", [False, True])
def test_the_direction_solves_the_unreduced_primal_dual_system(free):
    found = _direction(first_trial(), ZERO + 1e-9 * free)
    assert found.correct_inertia
    # The unknowns are dx, dy, and the steps of the four duals.
    normals = np.array([[0, -0.5, -2], [1, 0, 0], [0, 0, 1], [-1, 0, 0]])
    gaps, equality = np.array([3, 1, 0.5, 2]), np.array([1, 1, 0])
    matrix = np.zeros((8, 8))
    matrix[:3] = np.c_[2 * np.eye(3), -equality, -normals.T]
    matrix[3, :3], matrix[4:] = equality, np.c_[normals, np.zeros(4), np.diag(gaps)]
    gradient = 2 * X - normals.sum(axis=0)
    towards = lambda products: np.linalg.solve(matrix, np.r_[-gradient, -1, products - gaps])
    mu = products = 0.1
    if free:
        d_gaps, d_duals = normals @ towards(0)[:3], towards(0)[4:]
        primal, dual = 1 / max(1, *(-d_gaps / gaps)), 1 / max(1, *-d_duals)
        predicted = np.mean((gaps + primal * d_gaps) * (1 + dual * d_duals))
        mu = predicted**3 / gaps.mean() ** 2
        products = mu - primal * dual * d_gaps * d_duals
    assert_allclose(found.mu, mu, rtol=1e-5)
    expected = towards(products)
    steps = np.r_[found.step.x, found.step.duals[np.r_[0, 1, 2, 4, 5]]]
    assert_allclose(steps, expected, atol=1e-5)


@jax.jit
def _passes(trial, current, x):
    merit = Merit.of(Barrier(PROBLEM), trial)
    search = LineSearch.first(trial.point).afresh(True, ZERO + 1e4)
    search = search._replace(merit=merit._replace(**current), alpha=ZERO + 1)
    return search.judge(trial.point._replace(x=x), trial, merit, ZERO).passes


@pytest.mark.parametrize(
    ("objective", "theta", "accepted"),
    [(9.0, 0.5, True), (5.0, 2.0, True), (5.0, 0.5, False), (5.25, 1.0 - 1e-6, False)],
)
def test_a_trial_must_improve_on_the_current_point_in_one_measure(objective, theta, accepted):
    # The trial has f = 5.25 and θ = 1; the arguments are those of the current point.
    assert _passes(first_trial(), {"objective": objective, "theta": theta}, X) == accepted


@pytest.mark.parametrize(("before", "accepted"), [(1.1, True), (0.9, False)])
def test_the_slopes_judge_a_step_whose_change_is_lost_in_a_constant(before, accepted):
    trial = first_trial()
    trial = trial._replace(linear=trial.linear._replace(objective=ZERO + 1e18), residual=0 * X[:2])
    current = {"objective": 1e18, "gradient": 2 * before * X, "theta": 0.0}
    assert _passes(trial, current, before * X) == accepted


def test_the_filter_refuses_what_an_entry_dominates_and_remembers_what_it_drops():
    filter = Filter.empty(jnp.asarray(1e4)).augmented(jnp.asarray(1.0), jnp.asarray(5.0), 0.1)
    verdicts = [filter.accepts(*pair) for pair in [(0.9, 9), (2, 4), (2, 6), (2e4, 0)]]
    assert verdicts == [True, True, False, False]
    assert not filter.lowered(2.0).accepts(2, 4)
    for _ in range(ENTRIES + 20):
        filter = filter.augmented(jnp.asarray(0.01), jnp.asarray(50.0), 0.1)
    assert not filter.accepts(2, 6)


@jax.jit
def _next_mu(update, trial, step):
    return update.after(Barrier(PROBLEM), trial, step, ZERO + 1e-9, jnp.asarray(False))[0]


def test_mu_falls_superlinearly_on_the_central_path_and_stays_off_it():
    trial, full = first_trial(), Step(YES, NO, ZERO + 1, ZERO, ZERO)
    first = BarrierUpdate.first(jnp.zeros(()))
    assert _next_mu(first, trial, full).mu == 0.1
    point = trial.point._replace(duals=DUALS * 1e-4 / trial.gaps)
    central = trial._replace(point=point, mu=ZERO + 1e-4, dual_residual=0 * X, residual=0 * X[:2])
    assert_allclose(_next_mu(first, central, full).mu, 1e-6)


def test_mu_rises_to_what_steps_gain_when_the_boundary_keeps_cutting_them():
    update, cut = BarrierUpdate.first(jnp.zeros(())), Step(YES, NO, ZERO + 0.1, ZERO + 40, ZERO)
    history = [(update := _next_mu(update, first_trial(), cut)).mu for _ in range(3)]
    assert_allclose(history, [0.1, 0.1, 10])


def test_free_steps_are_given_up_once_the_error_stops_falling():
    update = BarrierUpdate.first(jnp.zeros(()))._replace(free=YES)
    full = Step(YES, NO, ZERO + 1, ZERO, ZERO)
    history = [update := _next_mu(update, first_trial(), full) for _ in range(MOST_ITERATIONS + 1)]
    assert [bool(each.trusted) for each in history] == [True] * MOST_ITERATIONS + [False]
    assert_allclose(update.mu, np.mean([3, 1, 0.5, 2]))


def test_the_inertia_correction_grows_until_it_works_and_then_starts_lower():
    correction, tried = InertiaCorrection.first(jnp.zeros(())), []
    for correct in (False, False, False, True):
        correction = correction.after_factor(jnp.asarray(correct), ZERO, ZERO)
        tried.append(float(correction.delta_w))
    assert_allclose(tried[:3], LEAST_DELTA_W * GROWTH ** np.arange(3))
    assert tried[3] < tried[2] == correction.last_delta_w


def test_restoration_minimises_over_the_slacks_and_gives_mu_back():
    barrier, scaling, trial = Barrier(PROBLEM), Scaling.none(PROBLEM), first_trial()
    restoration, mu = Restoration(ZERO, ZERO).switched(ZERO + 2, ZERO + 0.3, scaling)
    values = np.array([1.0, -0.5])
    point = restoration.completed(barrier, trial.point, values, scaling, mu)
    # The slope of (value - slack)² / (2 θ) - μ log slack vanishes.
    assert_allclose((point.slack[1] - values[1]) / 2, mu / point.slack[1])
    assert_allclose(point.y, (point.slack - values) / 2)
    assert restoration.is_done(0.9, NO) and not restoration.is_done(1.1, NO)
    ended, mu = restoration.switched(ZERO + 0.9, mu, scaling)
    assert not ended.active and mu == 0.3


def test_a_stationary_point_is_a_saddle_only_after_the_test_of_its_curvature():
    first = Termination.first()
    assert first.second_order(YES, YES, YES, NO)[1]
    _, minimum, undecided = first.second_order(YES, YES, NO, NO)
    assert undecided and not minimum
    saddle, minimum, undecided = first.second_order(YES, NO, YES, YES)
    assert saddle.at_saddle and not (minimum or undecided)
    left = saddle.second_order(YES, YES, NO, NO)[0]
    assert left.escapes == 1 and not left.at_saddle


def test_a_solve_that_stalls_is_infeasible_only_at_a_least_violation():
    failing = kkt.Assessment.blank(np.dtype(float))
    status = lambda stalls, error: Termination(NO, 0, stalls).status(failing, NO, YES, error)
    assert status(0, 0.0) == RUNNING
    assert status(MOST_STALLS, 1.0) == Status.STALLED
    assert status(MOST_STALLS, 1e-6) == Status.INFEASIBLE


def test_only_a_strongly_active_constraint_is_held_at_first():
    trial = first_trial()
    # For μ = 1e-8: the row is slack, the first bound is strongly active, the second weakly.
    gaps = np.array([1, 3, 1e-8, 1, 1e-4, 3, 1, 1])
    trial = trial._replace(gaps=gaps, point=trial.point._replace(duals=DUALS * 1e-8 / gaps))
    active, _ = jax.jit(lambda t: active_set(Barrier(PROBLEM), t, t.point, DUALS, NO))(trial)
    assert np.flatnonzero(active).tolist() == [2]


def test_the_watchdog_turns_strict_and_then_gives_up_only_without_progress():
    def watch(objectives):
        def visit(dog, objective):
            dog = dog.after(objective, 0.0, 1.0, 1.0, False)
            return dog, (dog.strict, dog.spent)

        watchdog = Watchdog(jnp.asarray(np.inf), jnp.zeros(()), jnp.int32(0), jnp.asarray(False))
        return jax.lax.scan(visit, watchdog, objectives)[1]

    strict, spent = watch(np.ones(40))
    assert (strict.argmax(), spent.argmax()) == (PATIENCE, PATIENCE + MOST_IDLE)
    assert not np.any(watch(0.99 ** np.arange(40.0)))
