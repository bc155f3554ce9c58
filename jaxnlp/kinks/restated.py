"""The smooth problems whose solutions have the derivatives of one with kinks.

For the exact derivative, each kink that may hold the answer is replaced by the piece that has the
most weight, with rows that keep it the largest; and a norm at its tip by rows that keep it there.
The derivative rule then finds which of those are active, as for any constraint.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp._jax.nonsmooth import MAX, NORM, PAIR, Kink, Site
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.loop import Outcome
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solution import Multipliers
from jaxnlp.kinks.certificate import Certified, read
from jaxnlp.kinks.families import FAMILIES, first_largest
from jaxnlp.kinks.model import Model, flattened
from jaxnlp.runtime.stages import staged
from jaxnlp.sparse.algebra import choose_algebra

WIDE = 16  # entries: a maximum of more gets a variable of its own, lest it fill sparse rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Restated:
    """In the place of a program's `Parameters`, it binds that to the smooth problem.

    Attributes:
        smoothing: the barrier's weight, by which the kinks are rounded instead; or None.
        lifts: wide maxima have variables, which follow the user's.
    """

    given: Parameters
    certificate: Array
    smoothing: Any
    groups: tuple[Site, ...] = field(metadata={"static": True})
    lifts: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, program: Program, given: Parameters, kinks: Array, smoothing: Any) -> "Restated":
        hessian: Any = program.algebra.hessian
        return cls(given, kinks, smoothing, hessian.groups, not program.algebra.dense)

    def bind(self, program: Program) -> FlatProblem:
        key = (Restated, self.smoothing is None, program.algebra)

        def plan(restated: Restated) -> None:
            smooth = restated._smooth(program.bind(restated.given))
            program.stages[key] = choose_algebra(smooth, not program.algebra.dense and "auto")

        if key not in program.stages:
            jax.eval_shape(plan, self)  # With no values, since the patterns must serve for all.
        return replace(self._smooth(program.bind(self.given)), algebra=program.stages[key])

    def _is_lifted(self, kind: str, width: int) -> bool:
        return self.lifts and kind == MAX and width > WIDE

    def _smooth(self, problem: FlatProblem) -> FlatProblem:
        model, groups = Model(problem), read(self.groups, self.certificate)
        plain = replace(problem, algebra=Algebra(), squares=None)
        if self.smoothing is not None:
            widths = [self.smoothing * group.width for group in groups]
            return replace(plain, evaluate=lambda x: model.under(_rounded, widths, x)[0])

        size, lifted = problem.size, [self._is_lifted(*group[:2]) for group in self.groups]
        counts = [group.number * own for group, own in zip(self.groups, lifted, strict=True)]

        def evaluate(x: Array) -> Values:
            x, *levels = jnp.split(x, np.cumsum([size, *counts[:-1]]))
            given = [
                (g, a if own else None) for g, a, own in zip(groups, levels, lifted, strict=True)
            ]
            values, rows = model.under(_pieces, given, x)
            tips, leads = self._apart(rows, 0 * x[:0])
            return Values(
                values.objective, flattened([values.eq, *tips]), flattened([values.ineq, *leads])
            )

        free = [
            jnp.where(g.weight > 0, jnp.inf, 0)
            for g, own in zip(groups, lifted, strict=True)
            if own
        ]
        added = [sum(part) for part in self._apart([g.number * g.width for g in self.groups], 0)]
        return replace(
            plain,
            evaluate=evaluate,
            lower=flattened([problem.lower, *(-each for each in free)]).astype(problem.dtype),
            upper=flattened([problem.upper, *free]).astype(problem.dtype),
            has_lower=problem.has_lower or any(lifted),
            has_upper=problem.has_upper or any(lifted),
            num_eq=problem.num_eq + added[0],
            num_ineq=problem.num_ineq + added[1],
            integer=None if problem.integer is None else np.pad(problem.integer, (0, sum(counts))),
        )

    def _apart(self, each: list[Any], none: Any) -> tuple[list[Any], list[Any]]:
        """What belongs to the groups whose rows are equalities, and what to the others."""
        pairs = list(zip(self.groups, each, strict=True))
        return tuple(
            [none, *(a for g, a in pairs if (g.kind == NORM) == kept)] for kept in (True, False)
        )  # pyright: ignore[reportReturnType]


def _rounded(kink: Kink, width: Array) -> tuple[Array, None]:
    kinks = FAMILIES[kink.kind].rounded(kink.argument, width)
    return kink.mixed(kinks.central) + kinks.excess, None


def _pieces(kink: Kink, given: tuple[Certified, Array | None]) -> tuple[Array, Array]:
    """The value, and the rows. A kink that holds nothing is left as it is, with constant rows."""
    (group, level), a, sharp = given, kink.argument, jnp.zeros_like(given[0].weight)
    holds, decided = (group.weight > 0)[:, None], (group.weight != 0)[:, None]
    own = FAMILIES[kink.kind].rounded(a if kink.kind == NORM else lax.stop_gradient(a), sharp)
    if kink.kind == NORM:
        return kink.mixed(jnp.where(decided, group.slopes, own.central)), jnp.where(holds, a, 0)
    leader = _leader(kink.kind, group.slopes)
    value = kink.mixed(jnp.where(decided, leader, own.central))
    if level is not None:
        return jnp.where(holds[:, 0], level, value), jnp.where(holds, level[:, None] - a, 1)
    if kink.kind == PAIR:
        return value, jnp.where(holds, leader * a, 1)
    lead = jnp.sum(jnp.where(leader > 0, a, 0), axis=1, keepdims=True) - a
    return value, jnp.where(holds & (leader == 0), lead, 1)


def _leader(kind: str, slopes: Array) -> Array:
    """The slopes of the piece with the most weight."""
    if kind == PAIR:
        return jnp.where(slopes < 0, -1, 1).astype(slopes.dtype)
    return first_largest(slopes).astype(slopes.dtype)


def extended(restated: Restated, outcome: Outcome) -> Outcome:
    """The outcome as one of the smooth problem. It may be a batch's."""
    if restated.smoothing is not None:
        return outcome._replace(kinks=None)
    return _extended(replace(restated, given=None), outcome)


@staged
def _extended(restated: Restated, outcome: Outcome) -> Outcome:
    if outcome.x.ndim > 1:
        return jax.vmap(_extended.function)(restated, outcome)
    forces, levels = [], []
    for site, group in zip(
        restated.groups, read(restated.groups, restated.certificate), strict=True
    ):
        shares = group.slopes * (site.kind == MAX)
        if site.kind == PAIR:
            shares = 1 - jnp.abs(group.slopes)
        elif restated._is_lifted(*site[:2]):
            levels.append(jnp.where(group.weight > 0, group.value, 0))
        elif site.kind == MAX:
            shares *= 1 - _leader(MAX, group.slopes)
        forces.append(jnp.maximum(group.weight, 0)[:, None] * shares)
    given, (tips, leads) = outcome.multipliers, restated._apart(forces, outcome.x[:0])
    none = [0 * level for level in levels]
    pairs = zip(given, (tips, leads, none, none), strict=True)
    multipliers = Multipliers(*(flattened([own, *added]) for own, added in pairs))
    return outcome._replace(x=flattened([outcome.x, *levels]), multipliers=multipliers, kinks=None)


@staged
def trimmed(found: Outcome, like: Outcome) -> Outcome:
    """The reverse."""
    cut = lambda whole, own: whole[..., : own.shape[-1]]
    multipliers = jax.tree.map(cut, found.multipliers, like.multipliers)
    return found._replace(x=cut(found.x, like.x), multipliers=multipliers)
