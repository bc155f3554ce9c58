"""Integer variables, as the solvers that honour them see them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.loop import Outcome
from jaxnlp.linalg.dense import max_norm


def integer_mask(problem: FlatProblem) -> np.ndarray:
    return np.zeros(problem.size, bool) if problem.integer is None else problem.integer


def rounded(problem: FlatProblem, x: Array) -> Array:
    """The nearest point within the bounds that is whole where it must be, if there is one."""
    whole = jnp.clip(jnp.round(x), jnp.ceil(problem.lower), jnp.floor(problem.upper))
    # Rounding a small negative number gives -0.
    return problem.clip(jnp.where(integer_mask(problem), jnp.where(whole == 0, 0, whole), x))


def within(problem: FlatProblem, lower: Array, upper: Array) -> FlatProblem:
    """The continuous problem within other bounds."""
    return dataclasses.replace(
        problem, lower=lower, upper=upper, integer=None, has_lower=True, has_upper=True
    )


def with_fractions(problem: FlatProblem, outcome: Outcome) -> Outcome:
    """With the distance to whole values as a violation, for bounds that hold no integer."""
    fraction = max_norm(jnp.where(integer_mask(problem), outcome.x - jnp.round(outcome.x), 0))
    feasibility = jnp.fmax(outcome.residuals.feasibility, fraction)
    return outcome._replace(residuals=outcome.residuals._replace(feasibility=feasibility))


def released(problem: FlatProblem, outcome: Outcome) -> Outcome:
    """Without the multipliers of the bounds that held the integers, which are not the user's."""
    given = outcome.multipliers
    lower, upper = (jnp.where(integer_mask(problem), 0, z) for z in (given.lower, given.upper))
    return outcome._replace(multipliers=given._replace(lower=lower, upper=upper))
