"""Step 1: the line search that ends with two points. Here t is a distance along d / |d|."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.loop import UNBOUNDED_VALUE
from jaxnlp.core.trees import select
from jaxnlp.solvers.semismooth_bundle.bundle import gradient_scale
from jaxnlp.solvers.semismooth_bundle.samples import Sample, sample_at

MAX_TRIALS = 100  # enough doublings or halvings for 30 orders of magnitude
WALL_FRACTION = 1e-3  # of the width: how closely a point with no usable gradient is approached


class Search(NamedTuple):
    """The paper's y_L and y_R. Each is x until one is found."""

    left: Sample
    right: Sample
    t: Array
    t_left: Array
    t_right: Array
    t_not_left: Array
    steepest: Array  # the longest gradient of the objective, or of the constraint that is h at x
    blocked: Array  # whether the trial at `t_not_left` was not finite
    trials: Array
    done: Array


def two_point_search(
    problem: FlatProblem,
    centre: Sample,
    direction: Array,
    first_trial: Array,
    width: Array,
    noise: Array,
    decrease_fraction: float,
    slope_fraction: float,
) -> Search:
    """Find a lower point and, within `width` of it, a gradient that turns the direction.

    It also ends on reaching a bound, whose normal turns the direction, and in the first phase on
    reaching a feasible point.
    """
    x, rate = centre.y, jnp.linalg.norm(direction)
    unit = direction / rate
    walls = jnp.where(unit > 0, problem.upper, problem.lower)
    to_walls = jnp.where(unit == 0, jnp.inf, (walls - x) / unit)
    t_max = jnp.min(to_walls)

    def advance(search: Search) -> Search:
        t = jnp.minimum(search.t, t_max)
        trial = sample_at(problem, problem.clip(jnp.where(t >= to_walls, walls, x + t * unit)))
        comparable = trial.finite & (trial.feasible == centre.feasible)
        arrived = trial.finite & trial.feasible & ~centre.feasible
        scale = gradient_scale(trial, centre)
        in_right = trial.finite & (scale * (trial.gradient @ unit) >= -slope_fraction * rate)
        # Theorem 4.3: a convex function that still falls steeply has fallen enough. Where rounding
        # hides the fall, the slope is believed.
        hidden = ~in_right & (decrease_fraction * t * rate <= noise)
        allowed = jnp.where(hidden, noise, -decrease_fraction * t * rate)
        in_left = arrived | (comparable & (trial.value - centre.value <= allowed))
        # Likewise a point that only rounding makes infeasible is passed, though x cannot go there.
        grazing = trial.finite & centre.feasible & ~trial.feasible & (scale * trial.value <= noise)
        passed = in_left | (grazing & ~in_right)

        steepness = jnp.where(trial.row == centre.row, jnp.linalg.norm(trial.gradient), 0)
        t_left = jnp.where(passed, t, search.t_left)
        t_not_left = jnp.where(passed, search.t_not_left, t)
        t_right = jnp.where(in_right, t, search.t_right)
        done = (t_right - t_left <= width) | (t_not_left - t_left <= WALL_FRACTION * width)
        done |= passed & (arrived | (t >= t_max) | (trial.value <= UNBOUNDED_VALUE))
        return Search(
            left=select(in_left, trial, search.left),
            right=select(in_right, trial, search.right),
            t=jnp.where(jnp.isinf(t_not_left), 2 * t, (t_left + t_not_left) / 2),
            t_left=t_left,
            t_right=t_right,
            t_not_left=t_not_left,
            steepest=jnp.maximum(search.steepest, jnp.where(trial.finite, steepness, 0)),
            blocked=jnp.where(passed, search.blocked, ~trial.finite),
            trials=search.trials + 1,
            done=done,
        )

    zero, far = jnp.zeros_like(rate), jnp.full_like(rate, jnp.inf)
    blocked, trials = jnp.asarray(False), jnp.int32(0)
    start = Search(centre, centre, first_trial, zero, far, far, zero, blocked, trials, ~(rate > 0))
    return lax.while_loop(lambda s: ~s.done & (s.trials < MAX_TRIALS), advance, start)
