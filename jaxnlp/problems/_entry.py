"""The record kept for each test problem."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxnlp.core.problem import Problem


@dataclass(frozen=True, eq=False)
class Entry:
    """A test problem and what is known about it. Entries are shared, so all of it is read-only.

    Attributes:
        name: The key for `get`.
        problem: The model. Its functions take one 1-D array and compute in that array's dtype;
            `eq` and `ineq` return 1-D arrays.
        x0: The starting point, in float64.
        optimum: The best value, in the problem's own sense; None if it is infeasible.
        x_optimum: A point that attains `optimum`; None if the problem is infeasible.
        local_optima: Other values at which a correct local method may stop.
        source: Where the problem comes from.
        tags: The labels that `find` and `names` select by.
        notes: What makes the problem hard, and where it departs from the printed statement.
        settings: The paper's settings, as keyword options of the paper's solver.
        paper_value: The value that the source reports, if any.
        paper_evaluations: The source's evaluation counts by method. Keys that end in
            `_iterations` or `_subproblems` count those instead.
    """

    name: str
    problem: Problem = field(repr=False)
    x0: NDArray[np.float64]
    optimum: float | None
    x_optimum: NDArray[np.float64] | None
    local_optima: tuple[float, ...]
    source: str
    tags: frozenset[str]
    notes: str
    settings: Mapping[str, Any]
    paper_value: float | None
    paper_evaluations: Mapping[str, int]


def define(
    name: str,
    problem: Problem,
    *,
    source: str,
    x0: Sequence[float],
    optimum: float | None = None,
    x_optimum: Sequence[float] | None = None,
    local_optima: Sequence[float] = (),
    tags: Iterable[str] = (),
    notes: str = "",
    settings: Mapping[str, Any] | None = None,
    paper_value: float | None = None,
    paper_evaluations: Mapping[str, int] | None = None,
) -> Entry:
    """Build an entry, adding every tag that follows from its name and data."""
    family = name.partition("_")[0]
    tags = {*tags, *(("mifflin", "nonsmooth") if family == "nonsmooth" else (family,))}
    constrained = problem.eq is not None or problem.ineq is not None
    implied = {
        "smooth": "nonsmooth" not in tags,
        "constrained": constrained,
        "unconstrained": not constrained,
        "equality": problem.eq is not None,
        "inequality": problem.ineq is not None,
        "bounds": problem.lower is not None or problem.upper is not None,
        "integer": problem.integer is not None,
        "infeasible": optimum is None,
        "multimodal": len(local_optima) > 0,
    }
    for array in (problem.lower, problem.upper, problem.integer):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    return Entry(
        name=name,
        problem=problem,
        x0=_read_only(x0),
        optimum=None if optimum is None else float(optimum),
        x_optimum=None if x_optimum is None else _read_only(x_optimum),
        local_optima=tuple(map(float, local_optima)),
        source=source,
        tags=frozenset(tags | {tag for tag, holds in implied.items() if holds}),
        notes=notes,
        settings=MappingProxyType(dict(settings or {})),
        paper_value=None if paper_value is None else float(paper_value),
        paper_evaluations=MappingProxyType(dict(paper_evaluations or {})),
    )


def _read_only(values: Sequence[float]) -> NDArray[np.float64]:
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array
