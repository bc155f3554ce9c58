"""Least-squares multipliers for the equalities, when a step that was made without any goes wrong.

With zero multipliers the Hessian knows nothing of the constraints' curvature, and is zero if the
objective is linear. The fit takes two passes, so that it is made only where it is missed.
"""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.trees import select
from jaxnlp.lanes import stored
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.newton import NewtonStep
from jaxnlp.solvers.interior_point.regularisation import Regularisation
from jaxnlp.solvers.interior_point.state import Phase, State
from jaxnlp.solvers.interior_point.trial import Trial

PLAUSIBLE = 1e3  # times the equalities, along which multipliers add up: a larger fit is dropped


def fit_multipliers(
    trial: Trial, state: State, after: State, newton: NewtonStep, gone_wrong: Array
) -> State:
    """The next state: `after`, unless it is to ask for the fit or this pass has made it."""
    num_eq = trial.problem.num_eq
    if not num_eq:
        return after
    assert after.iterate.assessment is not None
    fitting, y = state.search.phase == Phase.FIT, newton.step.y
    blank = after.unfitted & (max_norm(after.point.y) == 0) & ~after.restoration.active
    wanted = gone_wrong & blank & ~fitting & ~after.iterate.assessment.optimal
    plausible = max_norm(y / trial.scales.rows[:num_eq]) <= PLAUSIBLE * num_eq * trial.unit
    staying = after.search.staying()
    afresh = after._replace(
        point=after.point._replace(y=jnp.where(fitting & plausible, y, 0)),
        search=staying._replace(phase=jnp.where(fitting, staying.phase, Phase.FIT)),
        regularisation=Regularisation.none(jnp.zeros_like(after.mu)),
        unfitted=jnp.asarray(False),
    )
    return select(stored(wanted | fitting), afresh, after)
