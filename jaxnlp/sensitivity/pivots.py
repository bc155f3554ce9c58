"""Which constraints enter or leave the working set, from a Newton step and four probes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.linalg.dense import joined, max_norm
from jaxnlp.sensitivity.newton import NEWTON, TANGENT
from jaxnlp.sensitivity.scales import Tolerances, probe
from jaxnlp.sensitivity.system import KKTSystem, Step

# The other steps of a pass. A random shift of the rows gives a normal, which leans towards any
# direction in which they are nearly dependent. The last two make up for the rows' curvature along
# the tangent and the normal of the pass before.
NORMAL, TANGENT_BEND, NORMAL_BEND = range(2, 5)

KANTOROVICH = 0.1  # Newton's method is quadratic below 1/2, and at a tangency stays there
STALLED_PASSES = 3  # a shallow crossing of two rows looks like a tangency for about so many
SHORT_STEP = 0.03  # relative: over so short a step the linearisation holds for every constraint


class Constraints(NamedTuple):
    """The rows, and one bound for each variable."""

    inequality: Array
    working: Array
    side: Array
    gaps: Array
    sizes: Array
    zero: Array  # a gap or a multiplier of up to this relative size is rounding
    changes: Array  # their response to each step
    growth: Array  # the size of each step, in the variables' lengths


class Findings(NamedTuple):
    """What the probes show."""

    ray: Array  # a change of the multipliers that leaves the Lagrangian's gradient alone
    blocking: Array  # the constraints whose multipliers it takes to zero, if it is to be followed
    blocked: Array  # whether there are any
    crossed: Array  # those outside the working set that its tangent crosses at second order
    slack_dependents: Array  # whether any outside it is active and dependent on it
    regular: Array  # whether its linearisation describes the set that it defines
    dependence: Array  # as in `KKTPoint`


def examine(
    system: KKTSystem, constraints: Constraints, steps: Step, bends: Any, quiet: Array, blur: Array
) -> Findings:
    """Read the probes. `quiet` counts the passes since a pivot, and `blur` is x's rounding."""
    inequality, working, side, gaps, sizes, zero, changes, growth = constraints
    (eps, _, noise, coarse, _), size = Tolerances.of(gaps), side.size
    if bends is None:
        none, no = jnp.zeros_like(working), jnp.asarray(False)
        return Findings(jnp.zeros_like(gaps), none, no, none, no, ~no, jnp.zeros_like(gaps))

    # What a solve leaves of the rows is a combination of them whose gradient vanishes.
    left = steps.residual[:, size:]
    inconsistent = (jnp.max(jnp.abs(left), axis=1) > noise) & (quiet >= 0)
    null = left * system.metric.row_sizes / system.regularisation[size:]
    # Rows that touch are independent at every point short of the solution. There the curvature
    # times the distance to the solution stays near 1 (Kantorovich), if rounding does not hide it.
    curvature = jnp.maximum(growth[TANGENT_BEND], growth[NORMAL_BEND])
    hidden = curvature * blur * growth[NORMAL] > KANTOROVICH
    touching = hidden | (curvature * growth[NEWTON] > KANTOROVICH)
    nearly_null = steps.dy[NORMAL_BEND]
    nearly_null *= -jnp.sign(nearly_null @ jnp.where(system.rows, bends[1], 0))
    exact = inconsistent[TANGENT_BEND] | inconsistent[NEWTON]
    ray = jnp.where(inconsistent[TANGENT_BEND], null[TANGENT_BEND], null[NEWTON])

    complete = lambda dy: joined(dy, -side * system.jacobian.transpose_dot(dy))
    rays = jax.vmap(complete)(jnp.stack([jnp.where(exact, ray, nearly_null), null[NORMAL]]))
    terms = jnp.abs(rays * sizes)
    largest, unbalanced = jnp.max(jnp.stack([terms, jnp.where(working, 0, terms)]), axis=2)
    is_null = unbalanced <= coarse * largest
    involved = working & (terms > jnp.maximum(coarse * largest, 3 * unbalanced)[:, None])
    stalled = hidden | (touching & (quiet >= STALLED_PASSES))
    blocking = jnp.where(exact, is_null[0], stalled) & involved[0] & inequality & (rays[0] < 0)

    # A constraint outside the working set depends on it if the tangent leaves it alone.
    neutral = jnp.abs(changes[TANGENT]) <= coarse * jnp.maximum(growth[TANGENT], 1) * sizes
    dependents = ~working & neutral & (gaps <= zero * sizes)
    second_order = changes[TANGENT_BEND] + jnp.pad(bends[0], (0, size))
    crossed = dependents & (second_order < -(eps**0.5) * steps.size[TANGENT_BEND] * sizes)
    flags = jnp.stack([blocking, dependents, involved[1] & inequality])
    blocked, slack_dependents, one_sided = jnp.any(flags, axis=1)
    one_sided &= inconsistent[NORMAL] & is_null[1]
    regular = ~touching & ~(inconsistent[TANGENT_BEND] & is_null[0])
    ray, dependence = jnp.where(working, rays, 0)
    dependence = jnp.where(one_sided, dependence / largest[1], 0)
    return Findings(ray, blocking, blocked, crossed, slack_dependents, regular, dependence)


def ratio_test(
    constraints: Constraints, findings: Findings, level: Array, change: Array, several: Array
) -> tuple[Array, Array]:
    """The length of a step, and who then enters or leaves.

    `level` is each constraint's multiplier or gap, relative to its size, and `change` the step's.
    With `several`, all that a short Newton step would change do so at once.
    """
    tolerances, working = Tolerances.of(level), constraints.working
    newton = constraints.growth[NEWTON]
    # A step along a curved row overshoots a constraint that touches it, and the next comes back.
    allowed = jnp.where(working, tolerances.noise, SHORT_STEP * jnp.minimum(newton, SHORT_STEP))
    crosses = constraints.inequality & (level + change < -constraints.zero - allowed)
    crosses = jnp.where(findings.blocked, findings.blocking, crosses)
    # Ties are broken, since two dependent constraints that left together would free a direction.
    jitter = 1 + tolerances.coarse * jnp.abs(probe(level)) / 10
    falling = jnp.where(findings.blocked, -change, jnp.maximum(-change, tolerances.zero))
    ratios = jnp.where(crosses, jitter * jnp.maximum(level, tolerances.eps) / falling, np.inf)
    first = jnp.min(ratios)
    short = SHORT_STEP / jnp.maximum(newton, max_norm(jnp.where(working, change, 0)))
    last = jnp.where(several & ~findings.blocked, jnp.maximum(first, short), first)
    pivots = jnp.where(first < np.inf, crosses & (ratios <= last), findings.crossed)
    return jnp.where(findings.blocked, first, jnp.minimum(first, 1)), pivots
