"""A mixed-integer design: the batch plant of Kocis and Grossmann (1988).

Five products pass through six stages. Choose how many units each stage has (an integer), their
volume, and each product's batch size and cycle time, to meet demand at the least cost.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp

HOURS = 6000
DEMAND = np.array([250e3, 150e3, 180e3, 160e3, 120e3])  # kg of each product
# A row for each product and a column for each stage.
LITRES_PER_KG = np.array(
    [
        [7.9, 2.0, 5.2, 4.9, 6.1, 4.2],
        [0.7, 0.8, 0.9, 3.4, 2.1, 2.5],
        [0.7, 2.6, 1.6, 3.6, 3.2, 2.9],
        [4.7, 2.3, 1.6, 2.7, 1.2, 2.5],
        [1.2, 3.6, 2.4, 4.5, 1.6, 2.1],
    ]
)
HOURS_PER_BATCH = np.array(
    [
        [6.4, 4.7, 8.3, 3.9, 2.1, 1.2],
        [6.8, 6.4, 6.5, 4.4, 2.3, 3.2],
        [1.0, 6.3, 5.4, 11.9, 5.7, 6.2],
        [3.2, 3.0, 3.5, 3.3, 2.8, 3.4],
        [2.1, 2.5, 4.2, 3.6, 3.7, 2.2],
    ]
)


def plant(stages):
    """The problem for the first few stages, and a start."""
    litres, hours = LITRES_PER_KG[:, :stages], HOURS_PER_BATCH[:, :stages]

    def requirements(x):
        return {
            "batches fit": x["volume"] - litres * x["batch"][:, None],
            "stages keep pace": x["units"] * x["cycle"][:, None] - hours,
            "demand is met": HOURS - jnp.sum(DEMAND / x["batch"] * x["cycle"]),
        }

    slowest = hours.max(axis=1)
    largest = {
        "units": np.full(stages, 4.0),
        "volume": np.full(stages, 3000.0),
        "batch": 3000 / litres.max(axis=1),
        "cycle": slowest,
    }
    problem = jaxnlp.Problem(
        lambda x: 250 * jnp.sum(x["units"] * x["volume"] ** 0.6),
        ineq=requirements,
        lower={"units": 1, "volume": 300, "batch": 50, "cycle": slowest / 4},
        upper=largest,
        integer={"units": True, "volume": False, "batch": False, "cycle": False},
    )
    return problem, largest


def main(stages=6):
    problem, x0 = plant(stages)
    design = jaxnlp.solve(problem, x0)  # With `integer=`, the default is branch and bound.
    print(f"{jaxnlp.Status(int(design.status)).name}: the plant costs {design.value:,.0f}")
    print(f"  after {design.stats.iterations} nodes, with a bound of {design.bound:,.0f}")
    for units, volume in zip(design.x["units"], design.x["volume"], strict=True):
        print(f"  a stage of {units:.0f} x {volume:,.0f} litres")
    return design


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
