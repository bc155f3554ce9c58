"""A problem's functions with something else in the place of each kink."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp._jax.nonsmooth import NORM, Kink, Site, Sites
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.linalg.dense import joined

Rule = Callable[[Kink, Any], tuple[Array, Any]]


class Held(NamedTuple):
    """Kinks that have these values at the point where they are evaluated, and these slopes.

    Attributes:
        curvature: of a norm across its slopes, where the Hessian is to have that.
    """

    value: Array
    slopes: Array
    curvature: Array


class Model:
    """The kinks of one kind and width make a group. All that concerns kinks is a list by group."""

    def __init__(self, problem: FlatProblem) -> None:
        self._sites = Sites.of(
            problem.evaluate, jax.ShapeDtypeStruct((problem.size,), problem.dtype)
        )
        members: dict[tuple[str, int], list[int]] = {}
        for index, site in enumerate(self._sites.sites):
            members.setdefault(site[:2], []).append(index)
        self._members, self._dtype = list(members.values()), problem.dtype
        self.groups = tuple(Site(*key, sum(self._numbers(at))) for key, at in members.items())

    def under(self, rule: Rule, given: Sequence[Any], x: Array) -> tuple[Values, list[Any]]:
        """The functions' values with the rule for each kink, and what that told of each group."""

        def in_own_dtype(kink: Kink, given: Any) -> tuple[Array, Any]:
            return rule(kink._replace(argument=kink.argument.astype(self._dtype)), given)

        by_site: list[Any] = [None] * len(self._sites.sites)
        for at, whole in zip(self._members, given, strict=True):
            ends = np.cumsum([0, *self._numbers(at)])
            for index, start, end in zip(at, ends, ends[1:], strict=False):
                by_site[index] = jax.tree.map(
                    lambda leaf, rows=slice(start, end): leaf[rows], whole
                )
        values, told = self._sites(in_own_dtype, by_site, x)
        return values, [jax.tree.map(joined, *(told[i] for i in at)) for at in self._members]

    def held(self, kinks: Sequence[Held], x: Array) -> tuple[Values, list[Array]]:
        """The values, and the kinks' arguments. Derivatives of any order hold the slopes fixed."""
        return self.under(lambda kink, held: (held_value(kink, held), kink.argument), kinks, x)

    def of_values(self, kinks: Sequence[Held], x: Array) -> Callable[[list[Array]], Any]:
        """The objective and the rows as functions of the kinks' values, for their derivatives."""

        def functions(values: list[Array]) -> tuple[Array, Array]:
            moved = [each._replace(value=value) for each, value in zip(kinks, values, strict=True)]
            found = self.held(moved, x)[0]
            return found.objective, found.constraints

        return functions

    def _numbers(self, at: list[int]) -> list[int]:
        return [self._sites.sites[index].number for index in at]


def held_value(kink: Kink, held: Held) -> Array:
    value = held.value + _change(kink.mixed(held.slopes))
    if kink.kind != NORM:
        return value
    change = _change(kink.argument)
    across = jnp.sum(change * change, axis=1) - jnp.sum(held.slopes * change, axis=1) ** 2
    return value + held.curvature * across / 2


def _change(value: Array) -> Array:
    """Zero, with the value's derivatives."""
    return jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def flattened(groups: Sequence[Array]) -> Array:
    """One vector of all the groups' entries."""
    return joined(*(group.ravel() for group in groups))


def by_group(groups: Sequence[Site], entries: Array) -> list[Array]:
    """The reverse, for arrays like the arguments. Further axes pass through."""
    ends = np.cumsum([0, *(group.number * group.width for group in groups)])
    return [
        entries[start:end].reshape(group.number, group.width, *entries.shape[1:])
        for group, start, end in zip(groups, ends, ends[1:], strict=False)
    ]
