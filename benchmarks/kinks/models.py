"""Models from statistics, signal processing, finance and control, written as they read."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.kinks.model import Epigraphs, Model
from jaxnlp import Problem


def lasso() -> Model:
    """With coefficients that sum to zero."""
    random = np.random.default_rng(0)
    design = random.normal(size=(100, 50))
    data = design[:, :5] @ [2, -1, 1.5, -2, -0.5] + 0.3 * random.normal(size=100)

    def smooth(form: Epigraphs) -> Any:
        form.require(form.ca.sum1(form.x) == 0)
        return form.ca.sumsqr(design @ form.x - data) / 2 + form.a * form.ca.sum1(form.abs(form.x))

    cost = lambda x, a: jnp.sum((design @ x - data) ** 2) / 2 + a * jnp.abs(x).sum()
    return Model(Problem(cost, eq=lambda x, a: x.sum()), np.zeros(50), 10.0, smooth)


def robust_fit() -> Model:
    """Least absolute deviations in a box: 2,000 kinks over twenty variables."""
    random = np.random.default_rng(0)
    design = random.normal(size=(2000, 20))
    data = design @ random.normal(size=20) + random.standard_t(2, 2000)

    def smooth(form: Epigraphs) -> Any:
        form.between(-1, form.x, 1)
        return form.ca.sum1(form.abs(design @ form.x - form.a * data))

    problem = Problem(lambda x, a: jnp.abs(design @ x - a * data).sum(), lower=-1.0, upper=1.0)
    return Model(problem, np.zeros(20), 1.0, smooth, has_slope=False)


def ripple() -> Model:
    """A low-pass filter with the least ripple; `a` weights the stop band."""
    frequencies = np.r_[np.linspace(0, 1, 100), np.linspace(1.4, np.pi, 100)]
    waves, passed = np.cos(np.outer(frequencies, np.arange(16))), 1.0 * (frequencies < 1.2)
    error = lambda x, a: (passed + a * (1 - passed)) * (waves @ x - passed)
    smooth = lambda form: form.max(error(form.x, form.a), -error(form.x, form.a))
    return Model(Problem(lambda x, a: jnp.max(jnp.abs(error(x, a)))), np.zeros(16), 2.0, smooth)


def shortfall() -> Model:
    """The least conditional value at risk for a mean return; the last variable is the quantile."""
    random, assets, days = np.random.default_rng(0), 30, 500
    common = 0.05 * random.normal(size=(days, 3)) @ random.normal(size=(3, assets))
    own = random.normal(size=(days, assets)) * np.linspace(0.05, 0.25, assets)
    returns = np.linspace(0.02, 0.1, assets) + common + own
    excess = lambda x: -returns @ x[:assets] - x[assets]

    def smooth(form: Epigraphs) -> Any:
        ca, held = form.ca, form.x[:assets]
        form.require(ca.sum1(held) == 1, ca.dot(returns.mean(0), held) >= form.a, held >= 0)
        return form.x[assets] + ca.sum1(form.maximum(excess(form.x), 0)) / (0.05 * days)

    problem = Problem(
        lambda x, a: x[assets] + jnp.mean(jnp.maximum(excess(x), 0)) / 0.05,
        eq=lambda x, a: x[:assets].sum() - 1,
        ineq=lambda x, a: returns.mean(0) @ x[:assets] - a,
        lower=np.r_[np.zeros(assets), -np.inf],
    )
    return Model(problem, np.r_[np.full(assets, 1 / assets), 0], 0.07, smooth, has_slope=False)


def group_lasso() -> Model:
    """Ten norms, of which all vanish at the start and most at the optimum."""
    random, weight = np.random.default_rng(0), 20.0
    design = random.normal(size=(100, 40))
    data = design[:, :8] @ random.normal(size=8) + 0.3 * random.normal(size=100)

    def smooth(form: Epigraphs) -> Any:
        ca = form.ca
        norms = form.roots(ca.sum1(ca.reshape(form.x, 4, 10) ** 2).T)
        return ca.sumsqr(design @ form.x - data) / 2 + form.a * ca.sum1(norms)

    def cost(x: Any, a: Any) -> Any:
        norms = jnp.linalg.norm(x.reshape(10, 4), axis=1)
        return jnp.sum((design @ x - data) ** 2) / 2 + a * norms.sum()

    best, step = np.zeros(40), np.linalg.norm(design, 2) ** -2
    for _ in range(2000):  # proximal gradient steps
        groups = (best - step * design.T @ (design @ best - data)).reshape(10, 4)
        kept = np.maximum(1 - weight * step / np.linalg.norm(groups, axis=1), 0)
        best = np.ravel(kept[:, None] * groups)
    return Model(Problem(cost), np.zeros(40), weight, smooth, has_slope=False, optimum=best)


def hinge() -> Model:
    """A support vector machine."""
    random = np.random.default_rng(0)
    points = random.normal(size=(200, 20))
    points *= np.sign(points @ random.normal(size=20) + random.normal(size=200))[:, None]

    def smooth(form: Epigraphs) -> Any:
        losses = form.maximum(1 - points @ form.x, 0)
        return form.ca.sumsqr(form.x) / 2 + form.a * form.ca.sum1(losses)

    cost = lambda x, a: x @ x / 2 + a * jax.nn.relu(1 - points @ x).sum()
    return Model(Problem(cost), np.zeros(20), 1.0, smooth)


def saturated() -> Model:
    """A double integrator whose actuator saturates. Its kinks are not convex."""

    def tracking(force: Any, a: Any, cumsum: Any, total: Any) -> Any:
        speed = 0.1 * cumsum(force)
        return total((a + 0.1 * cumsum(speed)) ** 2) + 0.1 * total(speed**2)

    def smooth(form: Epigraphs) -> Any:
        ca = form.ca
        form.between(-1, form.x, 1)
        return tracking(form.x, form.a, ca.cumsum, ca.sum1) + 0.01 * ca.sumsqr(form.x)

    cost = lambda u, a: tracking(jnp.clip(u, -1, 1), a, jnp.cumsum, jnp.sum) + 0.01 * u @ u
    return Model(Problem(cost), np.zeros(30), 2.0, smooth)


def least_fuel() -> Model:
    """A pendulum brought towards rest from the angle `a`. The kink lies inside a `scan`."""

    def swing(xp: Any, angle: Any, speed: Any, u: Any) -> Any:
        speed += 0.1 * (u - xp.sin(angle))
        return angle + 0.1 * speed, speed, 0.1 * (angle**2 + speed**2 + 0.1 * u**2)

    def cost(controls: Any, a: Any) -> Any:
        def stage(state: Any, u: Any) -> Any:
            *state, spent = swing(jnp, *state, u)
            return state, spent + 0.1 * jnp.abs(u)

        return jax.lax.scan(stage, [a, 0 * a], controls)[1].sum()

    def smooth(form: Epigraphs) -> Any:
        form.between(-1, form.x, 1)
        state, total = (form.a, 0), 0.1 * form.ca.sum1(form.abs(form.x))
        for k in range(40):
            *state, spent = swing(form.ca, *state, form.x[k])
            total += spent
        return total

    return Model(Problem(cost, lower=-1.0, upper=1.0), np.zeros(40), 1.5, smooth)


def total_variation() -> Model:
    """A signal of 5,000 samples, which needs sparse algebra."""
    random = np.random.default_rng(0)
    signal = np.repeat(random.normal(size=50), 100) + 0.3 * random.normal(size=5000)

    def smooth(form: Epigraphs) -> Any:
        ca = form.ca
        return ca.sumsqr(form.x - signal) / 2 + form.a * ca.sum1(form.abs(ca.diff(form.x)))

    cost = lambda x, a: jnp.sum((x - signal) ** 2) / 2 + a * jnp.abs(jnp.diff(x)).sum()
    return Model(Problem(cost), signal, 2.0, smooth, has_slope=False)


def peak_shaving() -> Model:
    """A battery against a charge on the highest of 1,000 loads: one wide maximum, and sparse."""
    hours = np.arange(1000)
    load = 5 + 2 * np.sin(hours * np.pi / 12) + np.random.default_rng(0).normal(size=1000) / 2

    def smooth(form: Epigraphs) -> Any:
        ca, flow = form.ca, form.ca.diff(form.x)
        form.between(0, form.x, 4)
        wear = ca.sumsqr(flow) + 0.01 * ca.sumsqr(form.x - 2)
        return form.a * form.max(load + flow) + wear

    def cost(charge: Any, a: Any) -> Any:
        flow = jnp.diff(charge)
        return a * jnp.max(load + flow) + flow @ flow + 0.01 * jnp.sum((charge - 2) ** 2)

    return Model(Problem(cost, lower=0.0, upper=4.0), np.full(1001, 2.0), 100.0, smooth)


def rebalancing() -> Model:
    """A portfolio of the most utility within a limit on its turnover: the kinks are in a row."""
    random = np.random.default_rng(0)
    exposures, means = random.normal(size=(4, 40)) / 8, random.uniform(0, 0.1, 40)
    risk, before = exposures.T @ exposures + 0.02 * np.eye(40), random.dirichlet(np.ones(40))

    def smooth(form: Epigraphs) -> Any:
        ca, x = form.ca, form.x
        form.require(x >= 0, ca.sum1(x) == 1, ca.sum1(form.abs(x - before)) <= form.a)
        return 2 * ca.dot(x, risk @ x) - ca.dot(means, x)

    problem = Problem(
        lambda x, a: means @ x - 2 * x @ risk @ x,
        eq=lambda x, a: x.sum() - 1,
        ineq=lambda x, a: a - jnp.linalg.norm(x - before, 1),
        lower=0.0,
        maximize=True,
    )
    return Model(problem, before, 0.4, smooth)


def quantile_fit() -> Model:
    """The quantile `a` of a response, with a ridge; the loss is spelt with `where`."""
    random = np.random.default_rng(0)
    design = np.c_[np.ones(300), random.normal(size=(300, 9))]
    data = design @ random.normal(size=10) + random.exponential(size=300)

    def smooth(form: Epigraphs) -> Any:
        misses = data - design @ form.x
        losses = form.maximum(form.a * misses, (form.a - 1) * misses)
        return form.ca.sum1(losses) + 10 * form.ca.sumsqr(form.x)

    def cost(x: Any, a: Any) -> Any:
        misses = data - design @ x
        return jnp.where(misses > 0, a * misses, (a - 1) * misses).sum() + 10 * x @ x

    return Model(Problem(cost), np.zeros(10), 0.8, smooth)


def covering_circle() -> Model:
    """The smallest circle about 100 points, stretched by `a`: a maximum of norms."""
    east, north = np.random.default_rng(0).normal(size=(2, 100))
    smooth = lambda form: form.max((form.x[0] - form.a * east) ** 2 + (form.x[1] - north) ** 2)
    radius = lambda x, a: jnp.hypot(x[0] - a * east, x[1] - north).max()
    return Model(Problem(radius), np.array([4.0, 3.0]), 1.3, smooth)


def decay_within_a_band() -> Model:
    """The slowest decay that misses no measurement by more than `a`: a curved maximum in a row."""
    times = np.linspace(0, 4, 60)
    data = 2 * np.exp(-0.9 * times) + 0.5 + np.random.default_rng(0).uniform(-0.05, 0.05, 60)
    error = lambda xp, x: x[0] * xp.exp(-x[1] * times) + x[2] - data

    def smooth(form: Epigraphs) -> Any:
        form.require(error(form.ca, form.x) <= form.a, -error(form.ca, form.x) <= form.a)
        return form.x[1]

    band = lambda x, a: a - jnp.linalg.norm(error(jnp, x), np.inf)
    return Model(Problem(lambda x, a: x[1], ineq=band), np.ones(3), 0.08, smooth)


MODELS = {
    model.__name__: model
    for model in (
        *(lasso, robust_fit, ripple, shortfall, group_lasso, hinge, saturated, least_fuel),
        *(total_variation, peak_shaving, rebalancing, quantile_fit, covering_circle),
        decay_within_a_band,
    )
}
