"""Each example, at a small size and in the precision of its script, against independent truth."""

import itertools

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize

import jaxnlp
from examples import (
    batch_plant,
    constrained_network,
    fit_ode,
    inverse_kinematics,
    lasso_weight,
    learn_constraint,
    learn_costs,
    minimax_fit,
    own_solver,
    power_prices,
    predictive_control,
    quickstart,
)

matplotlib.use("Agg")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example's `main` in float32 and in an empty folder, and look for its picture."""
    monkeypatch.chdir(tmp_path)

    def run(example, picture=True, **sizes):
        with jax.enable_x64(False):
            results = jax.device_get(example.main(**sizes))
        pyplot.close("all")
        name = example.__name__.removeprefix("examples.")
        assert (tmp_path / "results" / f"{name}.png").exists() == picture
        return results

    return run


@pytest.mark.exhaustive
def test_quickstart(run):
    def on_the_rim(radius):
        point = lambda angle: radius * np.array([np.cos(angle), np.sin(angle)])
        height = lambda angle: optimize.rosen(point(angle))
        return point(optimize.minimize_scalar(height, (0.2, 0.7), tol=1e-12).x)

    solution, batch, slope = run(quickstart, picture=False, count=5)
    assert solution.success and batch.success.all()
    np.testing.assert_allclose(solution.x, on_the_rim(1), atol=1e-4)
    np.testing.assert_allclose(batch.x, list(map(on_the_rim, np.linspace(0.5, 1.3, 5))), atol=1e-3)
    assert slope == pytest.approx((on_the_rim(1.001) - on_the_rim(0.999))[0] / 0.002, rel=1e-3)


@pytest.mark.exhaustive
def test_inverse_kinematics(run):
    targets, poses = run(inverse_kinematics, side=6)
    wanted, obstacle = targets @ [1, 1j], inverse_kinematics.OBSTACLE @ [1, 1j]
    joints = np.cumsum(np.exp(1j * np.cumsum(poses.x, axis=1)), axis=1)
    assert np.abs(joints[:, -1] - wanted)[poses.success].max() < 1e-4
    assert np.abs(joints - obstacle)[poses.success].min() > inverse_kinematics.RADIUS - 1e-4
    assert poses.success[(np.abs(wanted) < 5.9) & (targets[:, 1] > 1)].all()
    assert (poses.status[np.abs(wanted) > 6.01] == jaxnlp.Status.INFEASIBLE).all()


@pytest.mark.exhaustive
def test_predictive_control(run):
    poses, warm, cold = run(predictive_control, steps=40)
    assert warm.success.all()
    assert np.hypot(*poses[-1, :2]) < 0.2
    clearance = np.hypot(*(poses[:, :2] - predictive_control.OBSTACLE).T).min()
    assert clearance == pytest.approx(predictive_control.RADIUS, abs=1e-3)
    assert np.abs(warm.x["controls"]).max() <= 1
    assert warm.stats.iterations.sum() < 0.7 * cold.sum()


@pytest.mark.exhaustive
def test_learn_constraint(run):
    learnt, losses = run(learn_constraint, count=32, steps=200)
    truth = learn_constraint.TRUTH
    assert losses[-1] < 2 * (2 * 0.02**2) < losses[0] / 100, "down to the noise"
    np.testing.assert_allclose(learnt["centre"], truth["centre"], atol=0.03)
    # A rotation of `shape` leaves the ellipse as it is.
    form = lambda ellipse: ellipse["shape"].T @ ellipse["shape"]
    np.testing.assert_allclose(form(learnt), form(truth), atol=0.08)


@pytest.mark.exhaustive
def test_learn_costs(run):
    losses = run(learn_costs, picture=False, days=32, steps=150)
    assert losses[-1] < losses[0] / 20


@pytest.mark.exhaustive
def test_lasso_weight(run):
    truth, fit, errors = run(lasso_weight, picture=False)
    assert fit.success and errors[-1] < 0.7 * errors[0]
    kept = np.abs(fit.x) > 1e-4
    assert kept[truth != 0].all() and kept.sum() < truth.size / 2


def test_minimax_fit(run):
    basis, values, fit = run(minimax_fit, degree=3, points=41)
    level = -np.ones((len(basis), 1))
    rows, limits = np.block([[basis, level], [-basis, level]]), np.concatenate([values, -values])
    exact = optimize.linprog([0, 0, 0, 0, 1], rows, limits, bounds=(None, None))
    assert fit.success and fit.value == pytest.approx(exact.fun, abs=1e-4)
    np.testing.assert_allclose(fit.x, exact.x[:-1], atol=1e-3)


@pytest.mark.exhaustive
def test_batch_plant():
    litres, hours = batch_plant.LITRES_PER_KG[:, :2], batch_plant.HOURS_PER_BATCH[:, :2]

    def least_cost(units):
        """With the shortest cycles and the largest batches, only the volumes are left to choose."""
        cycles = (hours / units).max(axis=1)
        # For a given shape of plant, the hours needed fall in proportion to its size.
        shapes = np.stack([np.ones(4001), np.geomspace(0.2, 5, 4001)], axis=1)
        needed = (litres / shapes[:, None]).max(axis=2) @ (batch_plant.DEMAND * cycles)
        volumes = shapes * needed[:, None] / batch_plant.HOURS
        allowed = volumes[((volumes >= 300) & (volumes <= 3000)).all(axis=1)]
        return np.min(250 * allowed**0.6 @ units, initial=np.inf)

    costs = {units: least_cost(units) for units in itertools.product(range(1, 5), repeat=2)}
    best = min(costs, key=costs.get)
    design = batch_plant.main(stages=2)
    assert design.success and tuple(design.x["units"].tolist()) == best
    assert design.value == pytest.approx(costs[best], rel=1e-3)


@pytest.mark.exhaustive
def test_own_solver(run):
    points, batch, jacobian = run(own_solver, count=20)
    above = np.maximum(points, [-np.inf, 0])
    assert batch.success.all()
    nearest = above / np.maximum(np.linalg.norm(above, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(batch.x, nearest, atol=1e-3)
    np.testing.assert_allclose(jacobian, np.outer([0.6, -0.8], [0.6, -0.8]) / 1.5, atol=1e-4)


@pytest.mark.exhaustive
def test_power_prices():
    grid = power_prices
    loads, found, prices = jax.device_get(grid.main(count=3))
    assert found.success.all()
    # Kirchhoff's laws in complex numbers.
    volts = found.x["volts"] * np.exp(1j * found.x["angle"])
    incidence = np.eye(grid.BUSES)[grid.TAIL] - np.eye(grid.BUSES)[grid.HEAD]
    injected = volts * np.conj(grid.ADMITTANCE * volts @ incidence.T @ incidence)
    made = (found.x["active"] + 1j * found.x["reactive"]) @ np.eye(grid.BUSES)[grid.PLANTS]
    np.testing.assert_allclose(injected, made - loads * (1 + 1j * grid.POWER_FACTOR), atol=1e-7)
    # At a plant that is running, the price is its marginal cost.
    active, reactive = found.x["active"], found.x["reactive"]
    marginal, running = grid.COST + 4 * (active + grid.POWER_FACTOR * reactive), active > 1e-4
    np.testing.assert_allclose(prices[:, grid.PLANTS][running], marginal[running], rtol=1e-5)
    assert np.ptp(prices[0]) < 2 < 10 < np.ptp(prices[-1])  # Congestion parts the prices.


@pytest.mark.exhaustive
def test_constrained_network(run):
    trained, data = run(constrained_network, picture=False, width=8, counts=(100, 100, 5))
    losses = constrained_network.class_losses(trained.x, data)
    assert trained.success and trained.multipliers.ineq[2] > 1e-3
    assert np.argmax(losses) == 2 and abs(losses[2] - constrained_network.CAP) < 1e-3


@pytest.mark.exhaustive
def test_fit_ode():
    truth, fit = fit_ode.main()
    assert fit.success
    assert {name: float(rate) for name, rate in fit.x.items()} == pytest.approx(truth, rel=1e-2)
