"""Families that were written after the solver's rule was settled, as a test of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.ordinary.family import Family


def enzyme_kinetics() -> Family:
    """The greatest rate and the half-saturation of Michaelis and Menten's law."""
    doses = np.geomspace(0.1, 8, 12, dtype=np.float32)
    rate = lambda u: u[0] * doses / (u[1] + doses)
    return Family(
        lambda r: rate(r.uniform([1, 0.4], [3, 2])) + r.normal(0, 0.03, doses.size),
        np.ones(2),
        lambda u, y: jnp.sum((rate(u) - y) ** 2),
        lower=0,
    )


def lifetimes() -> Family:
    """The likelihood of a gamma distribution's shape and rate."""

    def loss(u: Array, y: Any) -> Array:
        density = u[0] * jnp.log(u[1]) + (u[0] - 1) * jnp.log(y) - u[1] * y
        return jax.scipy.special.gammaln(u[0]) - jnp.mean(density)

    return Family(lambda r: r.gamma(r.uniform(1, 2), 1, 80), np.ones(2), loss, lower=0.05)


def growth_optimal(assets: int = 5) -> Family:
    """Kelly's portfolio, with no short sales."""
    return Family(
        lambda r: np.exp(r.normal(0, 0.6, (40, assets))),
        np.full(assets, 1 / assets),
        lambda u, returns: -jnp.mean(jnp.log(returns @ u)),
        eq=lambda u, _: jnp.sum(u) - 1,
        lower=0,
    )


def cantilever(sections: int = 5) -> Family:
    """The lightest beam of hollow sections whose tip sinks by no more than a limit."""
    return Family(
        lambda r: np.sort(r.uniform(0.05, 1, sections))[::-1],
        np.full(sections, 2.0),
        lambda u, _: jnp.sum(u),
        ineq=lambda u, loads: 1 - jnp.sum(loads / u**3),
        lower=0.1,
    )


def stirred_tank(stages: int = 4) -> Family:
    """A tank that drains by Torricelli's law, filled towards a level by a limited pump."""

    def balance(u: Array, data: Any) -> Array:
        level, inflow = jnp.split(u, 2)
        return level - jnp.append(data[0], level[:-1]) - (inflow - jnp.sqrt(level)) / 2

    return Family(
        lambda r: r.uniform(0.5, 2.5, 2),
        np.ones(2 * stages),
        lambda u, data: jnp.sum((u[:stages] - data[1]) ** 2 + (u[stages:] - 1) ** 2 / 5),
        eq=balance,
        lower=np.repeat([0.05, 0], stages),
        upper=np.repeat([np.inf, 1.6], stages),
    )


def dispatch(plants: int = 4) -> Family:
    """The cheapest outputs of power plants that meet a demand and the lines' losses."""
    return Family(
        lambda r: (r.uniform(0.5, 2, plants), r.uniform(0.2, 1, plants), r.uniform(1, 3)),
        np.zeros(plants),
        lambda u, data: data[0] @ u + data[1] @ u**2,
        eq=lambda u, data: jnp.sum(u - u**2 / 20) - data[2],
        lower=0,
        upper=1,
    )


def best_can() -> Family:
    """The radius and the height of the cheapest can of a given volume."""
    return Family(
        lambda r: r.uniform([0.5, 2], [2, 6]),
        np.ones(2),
        lambda u, data: data[0] * u[0] ** 2 + u[0] * u[1],
        ineq=lambda u, data: np.pi * u[0] ** 2 * u[1] - data[1],
        lower=0,
    )


HELD_OUT = [
    enzyme_kinetics,
    lifetimes,
    growth_optimal,
    cantilever,
    stirred_tank,
    dispatch,
    best_can,
]
