"""The augmented penalty function (12), and the step that minimises its quadratic model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.scales import probe_vector
from jaxnlp.core.trees import select
from jaxnlp.linalg.cholesky import Factor, cholesky
from jaxnlp.linalg.dense import joined, max_norm
from jaxnlp.solvers.accelerated_multiplier.scaling import Scaled

FRACTIONS = 0.5 ** np.arange(8)  # of a direction, all tried on the model at once
RADIUS_SLACK = 1.25  # a step need not fit the trust region exactly
SHIFT_GROWTH = 4


class Penalty(NamedTuple):
    """J = `objective` f - `multipliers` · c + Σ `weights` c², summed as in (13)."""

    objective: Array
    multipliers: Array
    weights: Array
    basis: Array

    def misses(self, constraints: Array) -> Array:
        """The terms of (13) before squaring: c in the basis, and min(c, 0) outside it."""
        return jnp.where(self.basis, constraints, jnp.minimum(constraints, 0))

    def shifted(self, constraints: Array) -> Array:
        """The multipliers ω of (28), for which ∇L is ∇J."""
        return self.multipliers - 2 * self.weights * self.misses(constraints)

    def change(self, objective_change: Array, constraints: Array, moves: Array) -> Array:
        """The change in J when the constraints move, free of the cancellation in a difference."""
        before, after = self.misses(constraints), self.misses(constraints + moves)
        gain = jnp.where((before != 0) & (after != 0), moves, after - before)
        penalty = jnp.sum(self.weights * gain * (before + after))
        return self.objective * objective_change - self.multipliers @ moves + penalty

    def noise(self, here: Scaled) -> Array:
        """The rounding error of J."""
        terms = jnp.abs(here.objective) + jnp.abs(here.gradient) @ jnp.abs(here.x)
        slopes = jnp.abs(self.shifted(here.constraints))
        slopes += jnp.where(self.basis | (slopes > 0), self.weights * here.row_noise, 0)
        eps = float(jnp.finfo(terms.dtype).eps)
        return 4 * (eps * self.objective * terms + slopes @ here.row_noise)


class Step(NamedTuple):
    """A step, the fall in J that the model predicts, and whether the trust region curbed it."""

    step: Array
    decrease: Array
    curbed: Array


class _Search(NamedTuple):
    step: Array
    held: Array
    shift: Array
    factor: Factor
    indefinite: Array
    done: Array
    passes: Array


class Model(NamedTuple):
    """J with its constraints linearised. `hessian` is ∇²J without the term 2 Σ w ∇c ∇cᵀ.

    The model is piecewise quadratic: it foresees the inequalities that a step would violate.
    """

    here: Scaled
    penalty: Penalty
    hessian: Array

    def minimize(self, fixed: Array, radius: Array, explore: Array | None) -> Step:
        """Minimise within the bounds and the trust region, without moving the `fixed` variables.

        With `explore`, a step that is short for want of a slope follows negative curvature.
        """
        zero, no = jnp.zeros_like(self.here.x), jnp.asarray(False)
        shift = jnp.zeros_like(radius)
        held = fixed | self._pushed_out(zero, -self._slope(zero, shift))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(cholesky, self.hessian))
        search = lax.while_loop(
            lambda search: ~search.done & (search.passes < 50 + 2 * zero.size),
            lambda search: self._improve(search, fixed, radius),
            _Search(zero, held, shift, blank, no, no, jnp.int32(0)),
        )
        step = search.step
        if explore is not None:
            stuck = explore & search.indefinite & (jnp.linalg.norm(step) < 0.1 * radius)
            step = jnp.where(stuck, self._leave_saddle(search, radius), step)
        return Step(step, -self._change(zero, step, shift), search.shift > 0)

    def _improve(self, search: _Search, fixed: Array, radius: Array) -> _Search:
        """One factorisation: either raise the shift, or take a projected Newton step."""
        step, held, shift = search.step, search.held, search.shift
        slope = jnp.where(held, 0, self._slope(step, shift))
        rows = self._penalised(step)
        factor = cholesky(self._matrix(rows, held, shift, max_norm(slope) / radius))
        direction = -factor.solve(slope)

        # Moré and Sorensen's iteration for the shift that brings the step within the radius.
        end = jnp.where(held, 0, step + direction)
        length = jnp.linalg.norm(end)
        unit = end / length
        fitted = shift + (length / radius - 1) / (unit @ factor.solve(unit))
        first = self._first_shift(max_norm(slope) / radius)
        solved = factor.positive & jnp.isfinite(length)
        raised = search._replace(
            shift=jnp.where(solved, fitted, jnp.maximum(SHIFT_GROWTH * shift, first)),
            indefinite=search.indefinite | ~solved,
        )

        blocked = self._pushed_out(step, direction)
        kink = self._first_kink(step, direction, rows)
        fractions = jnp.append(FRACTIONS.astype(step.dtype), kink)
        moved = self._best_of(step, fractions[:, None] * direction, shift)
        whole = jnp.all(moved == step + direction) & jnp.all(self._penalised(moved) == rows)
        settled = (whole | jnp.all(moved == step)) & ~jnp.any(blocked)
        released = held & ~fixed & ~self._pushed_out(moved, -self._slope(moved, shift), False)
        held = jnp.where(settled, held & ~released, held | self._pushed_out(moved, direction))
        advanced = search._replace(
            step=moved, held=held, factor=factor, done=settled & ~jnp.any(released)
        )
        usable = solved & (length <= RADIUS_SLACK * radius)
        return select(usable, advanced, raised)._replace(passes=search.passes + 1)

    def _first_shift(self, typical: Array) -> Array:
        """Small beside both the Hessian and the `typical` curvature, yet more than rounding."""
        curvature, eps = max_norm(self.hessian), float(jnp.finfo(typical.dtype).eps)
        first = jnp.clip(0.1 * typical, eps**0.75 * curvature, 0.01 * curvature)
        return jnp.where(first > 0, first, typical)

    def _matrix(self, rows: Array, held: Array, shift: Array, typical: Array) -> Array:
        """The Hessian (18) of one piece, on the variables that are not held."""
        jacobian = self.here.jacobian
        weights = jnp.where(rows, 2 * self.penalty.weights, 0)
        matrix = self.hessian + jacobian.T @ (weights[:, None] * jacobian)
        info = jnp.finfo(matrix.dtype)
        # A singular matrix must not fail for its rounding errors alone.
        ridge = 4 * float(info.eps) * (jnp.abs(jnp.diag(matrix)) + typical)
        ridge += float(info.tiny) ** 0.5
        matrix = jnp.where(held[:, None] | held, 0, matrix)
        return matrix + jnp.diag(jnp.where(held, 1, shift + ridge))

    def _leave_saddle(self, search: _Search, radius: Array) -> Array:
        """Add a direction of negative curvature, found by inverse iteration."""

        def iterate(_: int, vector: Array) -> Array:
            vector = search.factor.solve(jnp.where(search.held, 0, vector))
            return vector / jnp.linalg.norm(vector)

        direction = lax.fori_loop(0, 8, iterate, probe_vector(search.step.size, radius.dtype))
        lengths = radius * np.concatenate([FRACTIONS, -FRACTIONS]).astype(radius.dtype)
        return self._best_of(search.step, lengths[:, None] * direction, jnp.zeros_like(radius))

    def _best_of(self, step: Array, moves: Array, shift: Array) -> Array:
        """The lowest of several moves, each cut off at the bounds; `step` if none is lower."""
        ends = jnp.clip(step + moves, self.here.lower, self.here.upper)
        changes = jax.vmap(lambda end: self._change(step, end - step, shift))(ends)
        best = jnp.argmin(jnp.where(jnp.isnan(changes), jnp.inf, changes))
        return jnp.where(changes[best] < 0, ends[best], step)

    def _first_kink(self, step: Array, direction: Array, rows: Array) -> Array:
        """The fraction of `direction` that just passes the nearest bound or new penalty term."""
        here = self.here
        slacks = jnp.where(rows, 0, self._constraints(step))
        gaps = joined(step - here.lower, here.upper - step, slacks)
        rates = joined(-direction, direction, -here.jacobian @ direction)
        nearest = jnp.min(jnp.where((gaps > 0) & (rates > 0), gaps / rates, 1))
        return jnp.minimum(nearest * (1 + 8 * float(jnp.finfo(step.dtype).eps)), 1)

    def _constraints(self, step: Array) -> Array:
        return self.here.constraints + self.here.jacobian @ step

    def _penalised(self, step: Array) -> Array:
        """The rows that count in P at the end of a step."""
        noise = 8 * float(jnp.finfo(step.dtype).eps) * (jnp.abs(self.here.jacobian) @ jnp.abs(step))
        return self.penalty.basis | (self._constraints(step) <= noise)

    def _pushed_out(self, step: Array, direction: Array, strictly: bool = True) -> Array:
        """The variables on a bound that `direction` would take across it."""
        down, up = (direction < 0, direction > 0) if strictly else (direction <= 0, direction >= 0)
        return ((step <= self.here.lower) & down) | ((step >= self.here.upper) & up)

    def _slope(self, step: Array, shift: Array) -> Array:
        smooth = self.penalty.objective * self.here.gradient + self.hessian @ step + shift * step
        return smooth - self.penalty.shifted(self._constraints(step)) @ self.here.jacobian

    def _change(self, step: Array, move: Array, shift: Array) -> Array:
        first_order = self.penalty.change(
            self.here.gradient @ move, self._constraints(step), self.here.jacobian @ move
        )
        return first_order + (step + move / 2) @ (self.hessian @ move + shift * move)
