"""The families that the solver was tuned on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.ordinary.family import Family


def average() -> Family:
    """The mean of five readings."""
    return Family(lambda r: r.normal(size=5), np.zeros(1), lambda u, y: jnp.mean((y - u[0]) ** 2))


def trilateration() -> Family:
    """A position from its noisy distances to six beacons."""

    def draw(r: np.random.Generator) -> Any:
        beacons = 4 * np.exp(1j * (np.arange(6) + r.random(6)))
        distances = np.abs(beacons - complex(*r.uniform(-1, 1, 2))) + r.normal(0, 0.05, 6)
        return beacons.real, beacons.imag, distances

    def misfit(u: Array, data: Any) -> Array:
        east, north, distances = data
        return jnp.sum((jnp.sqrt((east - u[0]) ** 2 + (north - u[1]) ** 2) - distances) ** 2)

    return Family(draw, np.zeros(2), misfit)


def counts() -> Family:
    """Poisson regression on two covariates."""

    def draw(r: np.random.Generator) -> Any:
        covariates = r.uniform(-1, 1, (120, 2))
        return covariates, 1.0 * r.poisson(np.exp(r.uniform(1, 5) + covariates @ [0.5, -0.3]))

    def deviance(u: Array, data: Any) -> Array:
        rate = u[0] + data[0] @ u[1:]
        return jnp.mean(jnp.exp(rate) - data[1] * rate)

    return Family(draw, np.zeros(3), deviance)


def limited_weights(size: int = 8) -> Family:
    """A portfolio that pays for a limit on each weight. Most weights and limits end at zero."""

    def cost(u: Array, data: Any) -> Array:
        weights, limits = jnp.split(u, 2)
        return jnp.sum((data[0] @ weights) ** 2) - data[1] @ weights + jnp.sum(limits) / 10

    return Family(
        lambda r: (r.normal(0, size**-0.5, (size, size)), r.normal(size=size)),
        np.full(2 * size, 0.2),
        cost,
        eq=lambda u, _: jnp.sum(u[:size]) - 1,
        ineq=lambda u, _: u[size:] - u[:size],
        lower=0,
        upper=1,
    )


def timetable() -> Family:
    """The earliest starts of three tasks that follow one another."""
    return Family(
        lambda r: r.uniform(0.5, 2, 2),
        np.array([1.0, 4.0, 7.0]),
        lambda u, _: jnp.sum(u),
        ineq=lambda u, durations: u[1:] - u[:-1] - durations,
        lower=0,
        upper=10,
    )


def projection() -> Family:
    """The point of the unit disc that is nearest to another."""
    return Family(
        lambda r: r.normal(size=2),
        np.zeros(2),
        lambda u, target: jnp.sum((u - target) ** 2),
        ineq=lambda u, _: 1 - jnp.sum(u**2),
    )


def decay() -> Family:
    """The height, rate and background of an exponential decay."""
    times = np.linspace(0, 4, 25, dtype=np.float32)

    def draw(r: np.random.Generator) -> Any:
        height, rate, background = r.uniform([1, 0.7, -0.5], [3, 2, 0.5])
        return height * np.exp(-rate * times) + background + r.normal(0, 0.03, times.size)

    misfit = lambda u, y: jnp.sum((u[0] * jnp.exp(-u[1] * times) + u[2] - y) ** 2)
    return Family(draw, np.array([1.0, 1.0, 0.0]), misfit, lower=[0, 0, -np.inf])


def normal_likelihood() -> Family:
    """The mean and the standard deviation of a sample."""
    return Family(
        lambda r: r.normal(r.normal(), r.uniform(0.5, 2), 40),
        np.array([0.0, 1.0]),
        lambda u, y: jnp.sum(jnp.log(u[1]) + ((y - u[0]) / u[1]) ** 2 / 2),
        lower=[-np.inf, 0.01],
    )


def equilibrium(species: int = 5) -> Family:
    """The least Gibbs energy of an ideal mixture of two elements."""
    atoms = np.array([[1, 2, 0, 1, 2], [0, 0, 2, 1, 1]], np.float32)
    return Family(
        lambda r: (r.uniform(-1, 1, species), r.uniform(2, 4, 2)),
        np.full(species, 0.5),
        lambda u, data: u @ (data[0] + jnp.log(u / jnp.sum(u))),
        eq=lambda u, data: atoms @ u - data[1],
        lower=1e-3,
    )


def braking(stages: int = 5) -> Family:
    """A cart brought towards rest by a limited force. Only its last position has a cost."""

    def dynamics(u: Array, start: Any) -> Array:
        position, speed, force = u.reshape(3, stages)
        before = lambda path, first: jnp.append(first, path[:-1])
        moved = position - before(position, start[0]) - speed / 2
        return jnp.append(moved, speed - before(speed, start[1]) - force / 2)

    limit = np.repeat([np.inf, np.inf, 1], stages)
    return Family(
        lambda r: r.uniform(-1.5, 1.5, 2),
        np.zeros(3 * stages),
        lambda u, _: u[stages - 1] ** 2 + u[2 * stages - 1] ** 2 + jnp.sum(u[-stages:] ** 2) / 4,
        eq=dynamics,
        lower=-limit,
        upper=limit,
    )


def best_return(size: int = 4) -> Family:
    """The greatest return for a given risk. At the start, the risk has no slope."""
    return Family(
        lambda r: (r.normal(size=size), np.eye(size) + r.normal(0, 0.15, (size, size))),
        np.zeros(size),
        lambda u, data: -data[0] @ u,
        ineq=lambda u, data: 1 - jnp.sum((data[1] @ u) ** 2),
    )


def classifier() -> Family:
    """Logistic regression with a ridge, on labels that hardly depend on the features."""

    def draw(r: np.random.Generator) -> Any:
        features = r.normal(size=(80, 4))
        return features * np.sign(features[:, :1] + r.logistic(size=(80, 1)))

    return Family(draw, np.zeros(4), lambda u, z: jnp.mean(jax.nn.softplus(-z @ u)) + u @ u / 100)


TUNING = [
    average,
    trilateration,
    counts,
    limited_weights,
    timetable,
    projection,
    decay,
    normal_likelihood,
    equilibrium,
    braking,
    best_return,
    classifier,
]
