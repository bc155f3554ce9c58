"""A batch: its failures, grouped by cause."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnlp.batch.members import read_axes
from jaxnlp.core.solution import Solution
from jaxnlp.core.status import Status
from jaxnlp.core.trees import Skeleton
from jaxnlp.explain import advice
from jaxnlp.explain.report import Explanation, Group
from jaxnlp.runtime.stages import clock

PATIENCE = 10  # seconds for the members of one status, after the first
# These say how far a member got, and not why it failed.
_SYMPTOMS = {"violated", "stationarity", "mismatch"}

Member = Callable[[tuple[int, ...]], tuple[Solution, Any]]


def members_of(solution: Solution, args: Any, in_axes: Any) -> Member:
    """From a member's index to its solution and its `args`."""
    shape, (skeleton, numbers) = np.shape(solution.status), Skeleton.split(args)
    if in_axes is ...:
        axes = [0 if np.shape(number)[: len(shape)] == shape else None for number in numbers]
    elif len(shape) > 1:
        raise ValueError("`in_axes` needs a batch with one axis. Explain each row of this one.")
    else:
        of_args = in_axes[-1] if isinstance(in_axes, tuple | list) else in_axes
        axes = read_axes(solution.status, args, (0, of_args))[0][1:]
    numbers = [
        a if axis is None else _in_front(a, axis) for a, axis in zip(numbers, axes, strict=True)
    ]
    whole = jax.tree.map(lambda a: _in_front(a, 0) if np.ndim(a) else a, solution)

    def member(index: tuple[int, ...]) -> tuple[Solution, Any]:
        own = [a if axis is None else a[index] for a, axis in zip(numbers, axes, strict=True)]
        return jax.tree.map(lambda a: a[index] if np.ndim(a) else a, whole), skeleton.fill(own)

    return member


def _in_front(array: Any, axis: int) -> Any:
    """On the host, where indexing is quick. A random key cannot go there."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jnp.moveaxis(array, axis, 0)
    return np.moveaxis(np.asarray(array), axis, 0)


def explain_batch(statuses: np.ndarray, examine: Callable[[Any], Explanation]) -> Explanation:
    """`examine` explains the member at an index."""
    codes, counts = np.unique(statuses, return_counts=True)
    groups: dict[Hashable, Group] = {}
    for status in (Status(code) for code in codes if code != Status.CONVERGED):
        places, deadline = np.argwhere(statuses == status).tolist(), np.inf
        unexamined = Explanation(status, advice=advice.UNEXAMINED)
        for place in map(tuple, places):
            found = examine(place) if clock() < deadline else unexamined
            deadline = min(deadline, clock() + PATIENCE)
            cause = status, found is unexamined, _cause(found)
            group = groups.setdefault(cause, Group(status, [], found))
            group.members.append(place if statuses.ndim > 1 else place[0])
    return Explanation(
        None,
        counts={Status(code).name: int(count) for code, count in zip(codes, counts, strict=True)},
        advice="" if groups or not statuses.size else "No member failed.",
        groups=tuple(sorted(groups.values(), key=lambda group: -len(group.members))),
    )


def _cause(found: Explanation) -> Hashable:
    """What is at fault. Which of a conflict's rows is missed, and which hold, is happenstance."""
    causes = itertools.filterfalse(lambda finding: finding.kind in _SYMPTOMS, found.findings)
    return frozenset((f.kind.replace("blocking", "conflict"), f.name) for f in causes)
