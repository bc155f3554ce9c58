"""What a solve returns."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnlp._jax.tracing import is_traced
from jaxnlp.core.status import EXPLAIN, MESSAGES, Status


class Multipliers(NamedTuple):
    """Lagrange multipliers, each shaped like what it belongs to.

    L = f - eq·c_eq - ineq·c_ineq - lower·(x - x_lower) - upper·(x_upper - x), where all but `eq`
    are non-negative and f is the negated objective of a maximisation.
    """

    eq: Any = None
    ineq: Any = None
    lower: Any = None
    upper: Any = None


class Residuals(NamedTuple):
    """The largest error in each optimality condition, in the user's units."""

    stationarity: Array
    feasibility: Array
    complementarity: Array


class Stats(NamedTuple):
    """The iterations taken, and the points at which the functions were evaluated."""

    iterations: Array
    evaluations: Array


class History(NamedTuple):
    """Row k holds iterate k, from the start at row 0. Rows after the last iterate are NaN."""

    x: Any
    value: Array
    residuals: Residuals


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve; in a batch, every array gains a leading axis.

    Attributes:
        x: the solution, shaped like `x0`. After a failure, the point that `keep` names.
        value: the objective at `x`, in the user's sense.
        status: an integer that compares with `Status`.
        multipliers: `.eq`, `.ineq`, `.lower` and `.upper`.
        residuals: `.stationarity`, `.feasibility` and `.complementarity`.
        stats: `.iterations` and `.evaluations`.
        history: `.x`, `.value` and `.residuals` of each iterate if asked for, or else None.
        bound: from a solver that searches a tree, the best value that an unexplored node could
            still reach, in the user's sense; otherwise None. It has no derivative.
    """

    x: Any
    value: Array
    status: Array
    multipliers: Multipliers
    residuals: Residuals
    stats: Stats
    history: History | None = None
    bound: Array | None = None

    @property
    def success(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"bound": None} | state)  # An older release's pickle has no bound.

    def __repr__(self) -> str:
        # A model as the start may hold functions and Python's numbers too.
        leaves = jax.tree.leaves(replace(self, x=None))
        leaves += [leaf for leaf in jax.tree.leaves(self.x) if isinstance(leaf, Array)]
        concrete = all(
            isinstance(leaf, (Array, np.ndarray, np.generic))
            and not is_traced(leaf)
            and getattr(leaf, "is_fully_addressable", True)
            for leaf in leaves
        )
        kind = getattr(self.status, "dtype", float)
        if not (concrete and np.issubdtype(kind, np.integer)):
            return f"Solution(x={self.x}, value={self.value}, status={self.status}, ...)"
        host = jax.device_get(self)
        return "\n".join(_describe_batch(host) if np.ndim(host.status) else _describe_one(host))


def _describe_one(solution: Solution) -> list[str]:
    status = Status(int(solution.status))
    with np.printoptions(precision=6, threshold=12, suppress=True):
        x = jax.tree.map(lambda leaf: _Unquoted(leaf), solution.x)
    residuals = ", ".join(f"{k} {v:.1e}" for k, v in solution.residuals._asdict().items())
    iterations, evaluations = solution.stats
    digits = 8 if solution.value.itemsize > 4 else 6
    lines = [
        f"Solution: {status.name} after {iterations} iterations ({evaluations} evaluations)",
        f"  value      {solution.value:.{digits}g}",
        f"  x          {x}",
        f"  residuals  {residuals}",
    ]
    if solution.bound is not None:
        lines.insert(2, f"  bound      {solution.bound:.{digits}g} (gap {_gap(solution):.1e})")
    advice = [f"  {MESSAGES[status]}", f"  {EXPLAIN}"]
    return lines if status == Status.CONVERGED else lines + advice


def _describe_batch(solution: Solution) -> list[str]:
    status = np.asarray(solution.status)
    solved = status == Status.CONVERGED
    lines = [f"Solution: {solved.sum()} of {status.size} CONVERGED (batch shape {status.shape})"]
    if solved.any():
        for name, values in (("value", solution.value), ("iterations", solution.stats.iterations)):
            low, median, high = np.percentile(np.asarray(values)[solved], [0, 50, 100])
            lines.append(f"  {name:<10} min {low:.6g}, median {median:.6g}, max {high:.6g}")
    if solution.bound is not None and status.size:
        gap = _gap(solution)
        lines.append(f"  gap        min {np.min(gap):.1e}, max {np.max(gap):.1e}")
    for code in np.unique(status[~solved]):
        failure = Status(int(code))
        first = ", ".join(str(i) for i in np.argwhere(status == code)[0])
        count = (status == code).sum()
        lines.append(f"  {count} {failure.name} (first at [{first}]): {MESSAGES[failure]}")
    return lines if solved.all() else [*lines, f"  {EXPLAIN}"]


def _gap(solution: Solution) -> np.ndarray:
    """The distance from the value to the bound, as a share of the larger of the two."""
    value, bound = np.asarray(solution.value), np.asarray(solution.bound)
    with np.errstate(all="ignore"):
        gap = np.abs(value - bound) / np.maximum(np.abs(value), np.abs(bound))
    return np.where(value == bound, 0, np.where(np.isnan(gap), np.inf, gap))


class _Unquoted:
    """An array's text, which prints bare inside a container."""

    def __init__(self, array: np.ndarray) -> None:
        self.text = str(array).replace("\n", "")

    def __repr__(self) -> str:
        return self.text
