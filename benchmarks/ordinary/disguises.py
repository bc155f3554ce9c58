"""Showing a family to a solver in other coordinates, and judging what comes back.

The solver sees x = origin + unit · u, the objective times a weight plus a constant, and weighted
rows. Only the first release's interface is used, so that any release can be run.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp
from benchmarks.ordinary.family import Family


class Precision(NamedTuple):
    """The ranges of the powers of ten in a disguise, and the error in u that counts as right."""

    origin: tuple[int, int]
    units: tuple[int, int]
    constant: tuple[int, int]
    accuracy: float


class Disguise(NamedTuple):
    """What is changed.

    Attributes:
        warm: None for the family's own start. Otherwise the start is the answer for data that lie
            this share of the way towards another member's.
        multipliers: that answer's are given too.
    """

    origin: bool = False
    units: bool = False
    constant: bool = False
    warm: float | None = None
    multipliers: bool = False


PRECISIONS = {
    "float64": Precision((4, 8), (-6, 6), (4, 9), 1e-3),
    "float32": Precision((2, 3), (-3, 3), (2, 4), 3e-2),
}
DISGUISES = {
    "plain": Disguise(),
    "origin": Disguise(origin=True),
    "units": Disguise(units=True),
    "constant": Disguise(constant=True),
    "origin, constant": Disguise(origin=True, constant=True),
    "all three": Disguise(True, True, True),
    "own answer": Disguise(warm=0),
    "own answer, multipliers": Disguise(warm=0, multipliers=True),
    "own answer, all three": Disguise(True, True, True, warm=0),
    "neighbour": Disguise(warm=0.02),
    "neighbour, multipliers": Disguise(warm=0.02, multipliers=True),
    "stranger": Disguise(warm=1),
    "stranger, multipliers": Disguise(warm=1, multipliers=True),
}


class View(NamedTuple):
    """The `args` of a disguised problem."""

    data: Any
    origin: Any
    unit: Any
    weight: Any
    constant: Any
    row_weight: Any

    def undo(self, x: Any) -> Any:
        return (x - self.origin) / self.unit

    def towards_next(self, share: float) -> "View":
        """A batch, with each member's data moved this share of the way to the next one's."""
        mixed = lambda rows: (1 - share) * rows + share * np.roll(rows, 1, axis=0)
        return self._replace(data=jax.tree.map(mixed, self.data))


class Result(NamedTuple):
    """For each member of one batch, "right", "failed" or "wrong"; and its iterations."""

    dtype: str
    disguise: str
    verdicts: list[str]
    iterations: list[int]


def disguised(family: Family) -> jaxnlp.Problem:
    """The problem whose `args` is a `View`."""

    def rows(function: Any) -> Any:
        return function and (lambda x, v: v.row_weight * function(v.undo(x), v.data))

    def bound(limit: Any) -> Any:
        place = lambda v: v.origin + v.unit * jnp.asarray(limit, v.unit.dtype)
        return None if limit is None else place

    return jaxnlp.Problem(
        lambda x, v: v.weight * family.objective(v.undo(x), v.data) + v.constant,
        eq=rows(family.eq),
        ineq=rows(family.ineq),
        lower=bound(family.lower),
        upper=bound(family.upper),
    )


def _view(
    data: Any, shape: tuple[int, int], how: Disguise, dtype: str, random: np.random.Generator
) -> View:
    ranges, count = PRECISIONS[dtype], shape[0]
    powers = lambda span, wanted, size: 10 ** (wanted * random.uniform(*span, size))
    unit, weight, row_weight = (powers(ranges.units, how.units, s) for s in (shape, count, count))
    origin = how.origin * unit * np.round(powers(ranges.origin, True, shape))
    constant = how.constant * weight * powers(ranges.constant, True, count)
    view = View(data, origin, unit, weight, constant, row_weight)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), view)


def trials(
    family: Family,
    seed: int,
    count: int,
    dtypes: tuple[str, ...] = tuple(PRECISIONS),
    solve: Callable[..., Any] = jaxnlp.solve_batch,
) -> Iterator[Result]:
    """A batch of `count` members in each dtype and disguise. Each dtype compiles once."""
    random, problem = np.random.default_rng(seed), disguised(family)
    members = [family.draw(random) for _ in range(count)]
    truth = family.solutions(members)
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    for dtype in dtypes:
        for name, how in DISGUISES.items():
            view = _view(data, truth.shape, how, dtype, random)
            start, multipliers = (view.origin + view.unit * family.start).astype(dtype), None
            with jax.enable_x64(dtype == "float64"):
                if how.warm is not None:
                    earlier = solve(problem, start, view.towards_next(how.warm), multipliers=None)
                    start, multipliers = earlier.x, earlier.multipliers if how.multipliers else None
                found = jax.device_get(solve(problem, start, view, multipliers=multipliers))
            error = np.abs(view.undo(found.x.astype(float)) - truth).max(axis=1)
            verdicts = np.where(error <= PRECISIONS[dtype].accuracy, "right", "wrong")
            verdicts = np.where(found.success, verdicts, "failed")
            yield Result(dtype, name, verdicts.tolist(), found.stats.iterations.tolist())
