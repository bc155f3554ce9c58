"""One problem that holds every kind of kink, each switched on by `args`: it compiles only once."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp

CENTRE = np.array([3.0, -0.2, 0.5, -1.5])
OFF = {"pull": 1.0, "centre": CENTRE, "l1": 0.0, "peak": 0.0, "groups": 0.0, "concave": 0.0}
OFF |= {"huber": 0.0, "ball": 0.0, "radius": 1.0, "tied": 0.0, "lower": -np.inf, "origin": 0.0}


def _cost(x, p):
    spare, x = x[4], x[:4] - p["origin"]
    quadratic = jnp.minimum(jnp.abs(x), 1)
    return (
        p["pull"] * jnp.sum((x - p["centre"]) ** 2) / 2
        + p["l1"] * jnp.abs(x).sum()
        + p["peak"] * jnp.abs(x).max()
        + p["groups"] * jnp.linalg.norm(x.reshape(2, 2), axis=1).sum()
        + p["concave"] * jnp.minimum(x[0], 0)
        + p["huber"] * jnp.sum(quadratic**2 / 2 + jnp.abs(x) - quadratic)
        + spare**2
    )


SWITCHED = jaxnlp.Problem(
    _cost,
    eq=lambda x, p: p["tied"] * x[0] + (1 - p["tied"]) * x[4],
    ineq=lambda x, p: p["radius"] - p["ball"] * jnp.abs(x[:4] - p["origin"]).sum(),
    lower=lambda p: p["lower"],
)


def switched(dtype=float, **on):
    return jax.tree.map(lambda value: np.asarray(value, dtype), OFF | on)


def shrunk(centre, by):
    """The minimiser of |x - centre|² / 2 + by |x|₁."""
    return np.sign(centre) * np.maximum(np.abs(centre) - by, 0)


# What is switched on, and the first four entries of the solution, in closed form.
CASES = {
    "lasso": ({"l1": 1.0}, shrunk(CENTRE, 1)),
    "lasso with a zero just reached": ({"l1": 0.5}, shrunk(CENTRE, 0.5)),
    "all on kinks": ({"l1": 5.0}, np.zeros(4)),
    "no curvature": ({"l1": 1.0, "pull": 0.0}, np.zeros(4)),
    "peak": ({"peak": 2.5}, np.clip(CENTRE, -1, 1)),
    "groups": ({"groups": 2.0}, np.r_[CENTRE[:2] * (1 - 2 / np.hypot(3, 0.2)), 0, 0]),
    "ball": ({"ball": 1.0, "radius": 2.5}, shrunk(CENTRE, 1)),
    "tiny ball": ({"ball": 1.0, "radius": 1e-3}, [1e-3, 0, 0, 0]),
    "bound on a kink": ({"l1": 1.0, "lower": 0.0}, [2, 0, 0, 0]),
}
