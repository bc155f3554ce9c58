"""Choosing the kinks' slopes at a point, and finding what each kink does there."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.nonsmooth import MAX, NORM, Kink
from jaxnlp.core import scales
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.hessians import Request
from jaxnlp.kinks.families import FAMILIES, Rounded
from jaxnlp.kinks.memory import Memory, Seen
from jaxnlp.kinks.model import Held, Model, flattened, held_value
from jaxnlp.linalg.dense import finite_part

TIP = 1e-4  # of its size: a shorter norm is a kink, whose curvature would be taken for a scale
TURNED = 0.5  # the product of two slopes, above which a norm has merely bent and no kink is crossed


def stepped_slopes(model: Model, memory: Memory) -> list[Array]:
    """The slopes after their part of the Newton step.

    That is taken from the step itself. A difference of arguments would be mostly rounding error.
    """
    held = [each.held for each in memory.seen]
    changes = jax.jvp(lambda x: model.held(held, x)[1], (memory.x,), (memory.step,))[1]
    stepped = []
    for group, each, change in zip(model.groups, memory.seen, changes, strict=True):
        move = memory.share * finite_part(each.response(group).to(change))
        stepped.append(FAMILIES[group.kind].within(each.held.slopes, each.held.slopes + move))
    return stepped


def survey(
    problem: FlatProblem, model: Model, request: Request, stepped: list[Array]
) -> list[Seen]:
    """The kinks at the point requested, each evaluated after those that it depends on."""
    x, memory = request.x, request.memory
    side = 1 - 2 * (memory.flips % 2)

    def rule(kink: Kink, given: tuple[Seen, Array, Array]) -> tuple[Array, tuple[Rounded, Held]]:
        (before, width, stepped), family = given, FAMILIES[kink.kind]
        kinks = family.rounded(lax.stop_gradient(kink.argument), width)
        value = (lax.stop_gradient(kink.mixed(kinks.central)) + kinks.excess).astype(x.dtype)
        distance, near = family.distance(kinks.argument), before.near(problem)
        # On a sharp kink any slope is right, and the last one is that of the way here.
        kept = (distance == 0) & (width == 0) & (kink.kind != MAX)
        slopes = jnp.where(kept[:, None], before.held.slopes, kinks.central)
        slopes = jnp.where((memory.stepping & (before.weight > 0))[:, None], stepped, slopes)
        tied = (before.weight < 0) & (distance <= near)
        beside = family.facing(kinks.argument, side * before.lean, near)
        curvature = jnp.zeros_like(value)
        if kink.kind == NORM:  # Once a convex norm is rounded, this is part of its stiffness.
            curved = ~tied & ~(memory.engaged & (before.weight >= 0))
            curved &= (before.size > 0) & (value > TIP * before.size)
            curvature = jnp.where(curved, 1 / value, 0)
        held = Held(value, jnp.where(tied[:, None], beside, slopes), curvature)
        return held_value(kink, held), (kinks._replace(argument=kink.argument), held)

    def arguments(x: Array) -> tuple[list[Array], list[tuple[Rounded, Held]]]:
        given = list(zip(memory.seen, memory.widths.each, stepped, strict=True))
        told = model.under(rule, given, x)[1]
        return [kinks.argument for kinks, _ in told], told

    probe = request.lengths * scales.probe_vector(x.size, x.dtype)
    probe = jnp.where(problem.lower < problem.upper, probe, 0)
    _, leans, told = jax.jvp(arguments, (x,), (probe,), has_aux=True)
    held = [each for _, each in told]

    def lagrangian(values: list[Array]) -> Array:
        objective, constraints = model.of_values(held, x)(values)
        return request.weight * objective - request.y @ constraints

    weights = jax.grad(lagrangian)([each.value for each in held])
    return [
        Seen(kinks, own, finite_part(weight), jnp.max(jnp.abs(lean), axis=1), lean)
        for (kinks, own), weight, lean in zip(told, weights, map(finite_part, leans), strict=True)
    ]


def crossed(before: list[Seen], seen: list[Seen]) -> Array:
    """What the convex kinks between two points add to the Lagrangian at the second."""
    added = []
    for old, new in zip(before, seen, strict=True):
        turned = (jnp.sum(old.held.slopes * new.held.slopes, axis=1) <= TURNED) & (old.weight > 0)
        gap = jnp.sum((new.held.slopes - old.held.slopes) * new.kinks.argument, axis=1)
        added.append(jnp.where(turned, old.weight * gap, 0))
    return jnp.sum(flattened(added))
