"""Cheung (1999): the allocation of nurses and the design of batch plants."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.problem import Problem
from jaxnlp.problems._cheung import cheung
from jaxnlp.problems._notation import like
from jaxnlp.problems._tables import BATCH_PROCESSING_TIMES, BATCH_SIZE_FACTORS

_HORIZON = 6000


def _nurses() -> Problem:
    """For each of six groups, choose how many to serve and then how much service each gets."""
    price = 1.72
    demand = np.array([168, 73, 5, 457, 14, 3])
    ideal = np.array([45.2, 54.5, 21, 6, 10, 79])
    cover = np.array([0.8085, 0.8816, 0.8778, 0.9375, 0.9615, 0.8])
    sigma = np.array([-0.4, -0.39745095, -0.67372469, 0.15717791, 0.29817787, -0.51789816])
    beta = np.array([80.19772, 96.68892, 37.85349, 10.50878, 17.48416, 140.92702])

    def net_benefit(x: Array) -> Array:
        served, service = x.reshape(2, 6)
        share = served / like(x, demand)
        g = like(x, beta / (1 - cover)) * (share - share**2 / 2)
        h = like(x, 0.8 * price / sigma) * (1 - (service / like(x, ideal)) ** like(x, -sigma))
        return jnp.sum(like(x, demand) * g + served * (like(x, ideal) * h - price * service))

    return Problem(
        net_benefit,
        ineq=lambda x: 8896 - jnp.sum(x[:6] * x[6:], keepdims=True),
        lower=np.repeat([0.0, 1.0], 6),
        upper=np.concatenate([demand, ideal]),
        maximize=True,
    )


def _plant_limits(
    demand: Array, size_factors: Array, volumes: Array, batches: Array, cycles: Array
) -> Array:
    """The time left in the horizon, then the volume to spare for each product at each stage."""
    time_left = _HORIZON - jnp.sum(demand * cycles / batches, keepdims=True)
    spare = volumes[None, :] - size_factors * batches[:, None]
    return jnp.concatenate([time_left, spare.ravel()])


def _small_plant() -> Problem:
    """Three volumes, two batch sizes and two cycle times, with one unit at each stage."""

    def ineq(x: Array) -> Array:
        demand, size_factors = like(x, [40000, 20000]), like(x, [[2, 3, 4], [4, 6, 3]])
        return _plant_limits(demand, size_factors, *jnp.split(x, [3, 5]))

    return Problem(
        lambda x: 250 * jnp.sum(x[:3] ** 0.6),
        ineq=ineq,
        lower=np.array([250, 250, 250, 400 / 3, 160 / 3, 20, 16]),
        upper=np.array([2500, 2500, 2500, 625, 1250 / 3, 20, 16]),
    )


def _batch_plant() -> Problem:
    """Six unit counts, six volumes, five batch sizes and five cycle times."""
    demand = np.array([250000, 150000, 180000, 160000, 120000])
    most_units, largest_volume = 4, 3000
    longest_cycles = np.max(BATCH_PROCESSING_TIMES, axis=1)
    shortest_cycles = longest_cycles / most_units
    smallest_batches = demand * shortest_cycles / _HORIZON
    largest_batches = largest_volume / np.max(BATCH_SIZE_FACTORS, axis=1)

    def ineq(x: Array) -> Array:
        units, volumes, batches, cycles = jnp.split(x, [6, 12, 17])
        limits = _plant_limits(
            like(x, demand), like(x, BATCH_SIZE_FACTORS), volumes, batches, cycles
        )
        idle = jnp.outer(cycles, units) - like(x, BATCH_PROCESSING_TIMES)
        return jnp.concatenate([limits, idle.ravel()])

    return Problem(
        lambda x: 250 * x[:6] @ x[6:12] ** 0.6,
        ineq=ineq,
        lower=np.concatenate([np.repeat([1, 300], 6), smallest_batches, shortest_cycles]),
        upper=np.concatenate(
            [np.repeat([most_units, largest_volume], 6), largest_batches, longest_cycles]
        ),
        integer=np.arange(22) < 6,
    )


ENTRIES = (
    cheung(
        "cheung_nurses",
        _nurses(),
        x0=[114, 65, 4, 428, 13, 2, 31.1, 30.9, 6.5, 5, 8.3, 51],
        optimum=85447.21569902,
        x_optimum=[
            137.50385238199,
            64.8049785847209,
            4.44514928112544,
            429.072657322806,
            13.4708808146321,
            2.43906973342259,
            30.2688726634651,
            36.5587225975074,
            10.0457563882701,
            4.87369150825387,
            8.30833252088753,
            47.9621203655728,
        ],
        paper_value=85447.004,
        paper_evaluations={"imsl": 949, "grid_multiplier": 75454},
        notes="The budget binds. Errata: in print beta has the wrong sign, the budget pairs x[k] "
        "with x[k+1] instead of x[k+6], and x8 of the reference solution is too small by 1.",
    ),
    cheung(
        "cheung_cp15",
        _small_plant(),
        x0=[1000, 1000, 1000, 250, 150, 20, 16],
        optimum=38499.46511673,
        x_optimum=[480, 720, 960, 240, 120, 20, 16],
        paper_value=38499.40469,
        paper_evaluations={
            "grid_multiplier": 37490,
            "grid_multiplier_iterations": 9,
            "grid_multiplier_unweighted": 259135,
            "grid_multiplier_unweighted_iterations": 51,
        },
        settings={
            "initial_penalty": 32000.0,
            "initial_step": 0.1,
            "contraction": 5.0,
            "weights": (5.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0),
            "tol": 5e-7,
        },
        notes="Reconstructed from the plant of Grossmann and Sargent (1979) and Kocis and "
        "Grossmann (1988), since the paper does not state the model. Its size, solution and values "
        "agree with the paper; its bounds and constraint scaling cannot be checked. The paper's "
        "value is below the optimum because its point overruns the horizon by 0.02.",
    ),
    cheung(
        "cheung_batch",
        _batch_plant(),
        x0=[
            4,
            4,
            4,
            4,
            4,
            4,
            3000,
            3000,
            3000,
            3000,
            3000,
            3000,
            300,
            600,
            600,
            500,
            500,
            3,
            3,
            4,
            2,
            2,
        ],
        optimum=285506.508244,
        x_optimum=[
            2,
            2,
            3,
            2,
            1,
            1,
            3000,
            1891.55121010172,
            1974.6835443038,
            2619.07090629469,
            2328.0630278175,
            2109.80711895961,
            379.746835443038,
            770.314972439614,
            727.519696192969,
            638.297872340426,
            525.430891694922,
            3.2,
            3.4,
            6.2,
            3.4,
            3.7,
        ],
        paper_value=285622.72879,
        settings={
            "generations": 60,
            "population": 5,
            "reproduction_rate": 0.95,
            "mutation_rate": 0.02,
            "shuffle_tolerance": 60.0,
        },
        notes="The plant of Kocis and Grossmann (1988). Of the 4096 choices of unit counts 1269 "
        "are feasible; the runner-up costs 300301.818 and the relaxation 259180.351. The start is "
        "feasible and not from the paper. Errata: the paper omits the horizon, prints size factors "
        "7.0 for 2.0 and 2.6 for 2.3 and a time 7.5 for 6.5, and writes the cycle constraint with "
        "the cycle time's lower bound.",
    ),
)
