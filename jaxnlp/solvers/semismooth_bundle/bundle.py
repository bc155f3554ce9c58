"""The set G of generalised gradients, in a fixed number of slots, and what it says about x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import joined, max_norm
from jaxnlp.linalg.hull import nearest_point
from jaxnlp.solvers.semismooth_bundle.samples import Sample, ulps

BOUND_FRACTION = 0.01  # of the radius: a bound farther than this is left to the line search
LOCALITY = 4  # on a smooth piece, a gradient from √(radius) away has an error of about the radius


class Bundle(NamedTuple):
    """`weights` are those of Nr(G): the slots', then those of the bounds' normals."""

    samples: Sample
    scales: Array
    filled: Array
    weights: Array


class Direction(NamedTuple):
    """d = -Nr(G), with the sums over G that the stopping test and Theorem 5.4 need."""

    vector: Array
    share: Array  # λ, the weight of the objective's gradients
    slopes: Array  # their mean magnitude, variable by variable
    error: Array  # the weighted linearisation errors, which the paper bounds by 2 C α₁ δ


def length_scale(centre: Sample) -> Array:
    """The unit of distance: the size of x, or 1 if that is larger."""
    return jnp.maximum(max_norm(centre.y), 1)


def gradient_scale(sample: Sample, centre: Sample) -> Array:
    """The factor that makes a constraint's gradient as long as the objective's."""
    ratio = jnp.linalg.norm(centre.gradient) / jnp.linalg.norm(sample.gradient)
    return jnp.where(centre.feasible & ~sample.feasible & jnp.isfinite(ratio), ratio, 1)


def new_bundle(problem: FlatProblem, centre: Sample, size: int) -> Bundle:
    """Step 0: G = {g₀}."""
    samples = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), centre)
    normals = (problem.has_lower + problem.has_upper) * problem.size
    scales, weights = jnp.ones(size, problem.dtype), jnp.zeros(size + normals, problem.dtype)
    return Bundle(samples, scales, jnp.arange(size) == 0, weights)


def insert(bundle: Bundle, sample: Sample, centre: Sample, wanted: Array) -> Bundle:
    """Step 2b. The slot is that of the least accurate gradient with no weight (after Lemma 4.4)."""
    weights = bundle.weights[: bundle.filled.size]
    distances = _distances(bundle, centre)
    bend = jnp.linalg.norm(centre.gradient) / length_scale(centre)
    staleness = jnp.abs(_errors(bundle, centre)) + bend * distances**2
    staleness = jnp.where(distances == 0, 0, staleness + centre.noise)
    staleness = jnp.where(bundle.filled, jnp.where(weights > 0, -1, staleness), jnp.inf)
    slot = jnp.argmax(staleness)
    old = (bundle.samples, bundle.scales, bundle.filled)
    new = (sample, gradient_scale(sample, centre), True)
    slots = jax.tree.map(
        lambda rows, row: rows.at[slot].set(jnp.where(wanted, row, rows[slot])), old, new
    )
    return Bundle._make((*slots, bundle.weights))


def survivors(bundle: Bundle, centre: Sample, radius: Array, rule: str) -> Array:
    """Step 2c: the mask of the gradients that the deletion rule keeps, for radius = α₁δ."""
    distances = _distances(bundle, centre)
    distant = distances > radius  # (3.1)
    if rule == "I":
        return bundle.filled & ~distant
    samples, errors = bundle.samples, _errors(bundle, centre)
    offsets = centre.y[None, :] - samples.y
    norms = jnp.linalg.norm(samples.gradient, axis=1)
    cut_off = jnp.sum(samples.gradient * offsets, axis=1) < -radius * norms  # (3.2)
    threshold = radius * jnp.linalg.norm(centre.gradient[None, :] - samples.gradient, axis=1)
    threshold += centre.noise
    if rule == "II":
        convex = centre.value - offsets @ centre.gradient <= samples.value + centre.noise  # (3.3)
        deleted = jnp.where(_own(bundle, centre), convex & (errors > threshold), cut_off)  # (3.4)
    else:
        # A negative error proves a function not convex, and a small one from afar may be chance.
        deleted = jnp.where(_own(bundle, centre), jnp.abs(errors) > threshold, cut_off)
        deleted |= distances**2 > LOCALITY * radius * length_scale(centre)
    return bundle.filled & ~(distant & deleted)


def find_direction(
    problem: FlatProblem, bundle: Bundle, centre: Sample, kept: Array, radius: Array
) -> tuple[Bundle, Direction]:
    """Step 2d. The normal of a near bound enters as a ray, so that d never points across it."""
    samples, size = bundle.samples, kept.size
    normals, gaps = _bounds(problem, centre.y)
    near = gaps <= BOUND_FRACTION * radius
    vectors = joined(bundle.scales[:, None] * samples.gradient, normals)
    rays = jnp.arange(len(vectors)) >= size
    point, weights = nearest_point(vectors, joined(kept, near), rays, bundle.weights)

    # Rounding must not push a variable off its bound, nor into it.
    held = (weights[size:] > 0) | (near & (normals @ point < 0))
    point = jnp.where(jnp.any(held.reshape(-1, problem.size), axis=0), 0, point)
    own = jnp.where(_own(bundle, centre), weights[:size], 0)
    share = jnp.sum(own)
    slopes = jnp.where(share > 0, own @ jnp.abs(samples.gradient) / share, jnp.abs(centre.gradient))
    # Rounding counts, since the bound divides by λ, which may itself be no more than rounding.
    noise = samples.noise + ulps(point) * jnp.linalg.norm(samples.gradient, axis=1)
    errors = jnp.maximum(_errors(bundle, centre), 0) + bundle.scales * noise
    errors = joined(errors, gaps)
    error = weights @ jnp.where(weights > 0, errors, 0)
    return bundle._replace(weights=weights), Direction(-point, share, slopes, error)


def multipliers_of(problem: FlatProblem, bundle: Bundle) -> Multipliers:
    """The weight of each constraint's gradients, over that of the objective's."""
    samples, size = bundle.samples, bundle.filled.size
    share = jnp.sum(jnp.where(samples.feasible, bundle.weights[:size], 0))
    weights = jnp.where(share > 0, bundle.weights / share, 0)
    belongs = samples.row[None, :] == jnp.arange(problem.num_ineq)[:, None]
    ineq = jnp.sum(jnp.where(belongs, (weights[:size] * bundle.scales)[None, :], 0), axis=1)
    zero = problem.zero_multipliers()
    lower = weights[size : size + problem.size] if problem.has_lower else zero.lower
    upper = weights[-problem.size :] if problem.has_upper else zero.upper
    return Multipliers(zero.eq, ineq, lower, upper)


def _own(bundle: Bundle, centre: Sample) -> Array:
    """The gradients of the function being minimised: f, or in the first phase h."""
    return bundle.samples.feasible == centre.feasible


def _distances(bundle: Bundle, centre: Sample) -> Array:
    return jnp.linalg.norm(bundle.samples.y - centre.y[None, :], axis=1)


def _errors(bundle: Bundle, centre: Sample) -> Array:
    """How far each linearisation lies, at x, below f(x) or, for a constraint, below zero."""
    samples = bundle.samples
    rise = jnp.sum(samples.gradient * (centre.y[None, :] - samples.y), axis=1)
    level = jnp.where(_own(bundle, centre), centre.value, 0)
    return bundle.scales * (level - samples.value - rise)


def _bounds(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    """The outward normals of the lower and then the upper bounds, and the distances to them."""
    axes = jnp.eye(x.size, dtype=x.dtype)
    sides = [(axes[:0], x[:0])]
    sides += [(-axes, x - problem.lower)] * problem.has_lower
    sides += [(axes, problem.upper - x)] * problem.has_upper
    normals, gaps = zip(*sides, strict=True)
    return jnp.concatenate(normals), jnp.concatenate(gaps)
