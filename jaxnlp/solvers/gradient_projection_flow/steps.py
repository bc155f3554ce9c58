"""Section 4: one Runge-Kutta-Merson step along the flow, and the correction back to V(G)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.gradient_projection_flow.manifold import (
    Chart,
    Field,
    Metric,
    Projector,
    Site,
    chart_at,
    field_at,
    misses,
    project_in,
    site_at,
)

# Row i combines the slopes so far into the next stage's point; the last gives the new point.
MERSON = np.array(
    [
        [1 / 3, 0, 0, 0, 0],
        [1 / 6, 1 / 6, 0, 0, 0],
        [1 / 8, 0, 3 / 8, 0, 0],
        [1 / 2, 0, -3 / 2, 2, 0],
        [1 / 6, 0, 0, 2 / 3, 1 / 6],
    ]
)
MERSON_ERROR = np.array([2, 0, -9, 8, -1]) / 30
STAGES = len(MERSON)
MAX_CORRECTIONS = 8


class Step(NamedTuple):
    """Where a step ended, in the chart's coordinates too, and its estimated error."""

    site: Site
    move: Array
    error: Array
    time: Array


class Correction(NamedTuple):
    """The corrected point and the field there; `move` is in the chart's coordinates of x."""

    site: Site
    field: Field
    move: Array
    miss: Array
    evaluations: Array
    done: Array


def merson_step(
    problem: FlatProblem, project: Projector, chart: Chart, site: Site, time: Array, longest: Array
) -> Step:
    """Follow the flow for `time`, or for less if x would set off to move more than `longest`."""
    size = problem.size
    tableau = jnp.asarray(MERSON, problem.dtype)

    def stage(i: Array, carry: tuple[Step, Array]) -> tuple[Step, Array]:
        step, slopes = carry
        velocity = field_at(project, chart, step.site, chart.slacks + step.move[size:]).velocity
        limit = jnp.where(i == 0, longest / max_norm(chart.axes @ velocity[:size]), jnp.inf)
        time, slopes = jnp.fmin(step.time, limit), slopes.at[i].set(velocity)
        move = time * (tableau[i] @ slopes)
        error = time * jnp.linalg.norm(MERSON_ERROR.astype(problem.dtype) @ slopes)
        # After a stage that is not finite, the error is NaN; x must stay a point within the bounds.
        shift = chart.axes @ move[:size]
        reached = site_at(problem, site.x + jnp.where(jnp.isfinite(shift), shift, 0))
        error = jnp.where(reached.finite & ~jnp.isnan(step.error), error, jnp.nan)
        return Step(reached, move, error, time), slopes

    slopes = jnp.zeros((STAGES, size + chart.slacks.size), problem.dtype)
    start = Step(site, slopes[0], jnp.zeros_like(time), time)
    return lax.fori_loop(0, STAGES, stage, (start, slopes))[0]


def correct(
    problem: FlatProblem,
    project: Projector,
    site: Site,
    metric: Metric,
    multipliers: Array,
    reach: Array,
    wanted: Array,
) -> Correction:
    """Equation (15) by Gauss-Newton steps: reduce |G| to rounding, without raising f."""
    is_eq = np.arange(site.rows.size) < problem.num_eq

    def advance(state: Correction) -> Correction:
        site = state.site
        chart = chart_at(problem, site, metric, multipliers, reach)
        residual = misses(problem, site.rows)
        # An inequality is aimed just inside, so that rounding leaves it satisfied.
        targets = jnp.where(is_eq | (residual == 0), -residual, site.noise - residual)
        field = field_at(project, chart, site, chart.slacks)
        origin = jnp.zeros_like(site.x)
        normal, _ = project_in(project, chart, site, chart.slacks, origin, targets[chart.chosen])

        # Moving along Ψ undoes the rise in f. Ψ vanishes at a solution, so the move is limited.
        along = jnp.maximum(site.gradient @ chart.axes @ normal, 0) / jnp.sum(field.velocity**2)
        along = jnp.fmin(along, jnp.linalg.norm(normal) / jnp.linalg.norm(field.velocity))
        move = normal + jnp.where(jnp.isfinite(along), along, 0) * field.velocity[: problem.size]

        off = jnp.abs(residual) > jnp.where(is_eq, site.noise / 4, 0)
        miss = jnp.linalg.norm(normal)
        needed = wanted & jnp.any(off) & (miss > 0) & (miss < state.miss)
        needed &= state.evaluations < MAX_CORRECTIONS
        moved = lax.cond(needed, lambda: site_at(problem, site.x + chart.axes @ move), lambda: site)
        total = state.move + jnp.where(needed, move, 0)
        return Correction(moved, field, total, miss / 2, state.evaluations + needed, ~needed)

    far = jnp.asarray(jnp.inf, problem.dtype)
    slacks = chart_at(problem, site, metric, multipliers, reach).slacks
    field = Field(jnp.zeros(problem.size + slacks.size, problem.dtype), multipliers)
    start = Correction(site, field, jnp.zeros_like(site.x), far, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(lambda state: ~state.done, advance, start)
