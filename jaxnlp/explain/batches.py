"""A batch: its failures, grouped by cause."""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxnlp.batch.members import read_axes
from jaxnlp.core.solution import Solution
from jaxnlp.core.status import Status
from jaxnlp.core.trees import Skeleton
from jaxnlp.explain import advice
from jaxnlp.explain.report import Explanation, Group
from jaxnlp.runtime.stages import clock

PATIENCE = 10  # seconds for the members of one status, after the first
MOST_READINGS, SAMPLES = 64, 3
# These say how far a member got, and not why it failed.
_SYMPTOMS = {"violated", "stationarity", "mismatch"}

Member = Callable[[tuple[int, ...]], tuple[Solution, Any]]


def members_of(
    solution: Solution, args: Any, in_axes: Any, agrees: Callable[[Solution, Any], bool]
) -> Member:
    """From a member's index to its solution and its `args`.

    Without `in_axes`, an array that is as long as the batch may still be shared. So each reading is
    tried, until the functions give values at some members that `agrees` with.
    """
    shape, numbers = np.shape(solution.status), Skeleton.split(args)[1]
    if in_axes is not ...:
        if len(shape) > 1:
            raise ValueError("`in_axes` needs a batch with one axis. Explain each row of this one.")
        of_args = in_axes[-1] if isinstance(in_axes, tuple | list) else in_axes
        return _members(solution, args, read_axes(solution.status, args, (0, of_args))[0][1:])

    choices = [(0, None) if np.shape(a)[: len(shape)] == shape else (None,) for a in numbers]
    readings = list(itertools.islice(itertools.product(*choices), MOST_READINGS))
    finite = np.argwhere(np.isfinite(solution.value))
    samples = [tuple(index) for index in finite[:: max(len(finite) // SAMPLES, 1)]]
    for axes in readings if len(readings) > 1 else []:
        member = _members(solution, args, axes)
        with contextlib.suppress(TypeError, ValueError, IndexError):  # The shapes do not fit.
            if all(agrees(*member(index)) for index in samples):
                return member
    return _members(solution, args, readings[0])


def _members(solution: Solution, args: Any, axes: Sequence[int | None]) -> Member:
    skeleton, numbers = Skeleton.split(args)
    pairs = [
        (a, False) if i is None else (_in_front(a, i), True)
        for a, i in zip(numbers, axes, strict=True)
    ]

    def member(index: tuple[int, ...]) -> tuple[Solution, Any]:
        own = skeleton.fill([a[index] if batched else a for a, batched in pairs])
        return jax.tree.map(lambda a: a[index] if np.ndim(a) else a, solution), own

    return member


def _in_front(array: Any, axis: int) -> Any:
    return array.transpose(axis, *(i for i in range(array.ndim) if i != axis))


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
