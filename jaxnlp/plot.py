"""Pictures of solves. Needs matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxnlp.core.inputs import NO_ARGS, read_statement, spread
from jaxnlp.core.problem import Problem
from jaxnlp.core.solution import History, Solution
from jaxnlp.core.trees import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "path", "performance_profile"]

_GRID = 241  # points along each side of a contour plot
_MOST_MARKERS = 60  # beyond this many iterates, markers merge into a band
_HAIRLINE: dict[str, Any] = {"linewidths": 0.4, "linestyles": "-", "zorder": 1.5}
_DASHES = ("-", "--", "-.", ":")


def convergence(
    solution: Solution | Mapping[str, Solution],
    ax: "Axes | None" = None,
    *,
    optimum: float | None = None,
) -> "Axes":
    """Plot the residuals against the iteration, on a logarithmic scale that ends in zero.

    Args:
        solution: from a solve with `history=True`; a batch draws a line per member. A dict from
            labels to solutions compares them, each by its largest residual.
        ax: where to draw.
        optimum: the best value, if known. The objective's distance from it is then drawn too,
            and is what a dict's solutions are compared by.
    """
    histories = {label: _history(one) for label, one in _labelled(solution).items()}
    errors = lambda history: np.abs(history.value - optimum)
    if isinstance(solution, Mapping):
        quantity = "largest residual" if optimum is None else "error in the objective"
        curves = {
            label: np.fmax.reduce(history.residuals) if optimum is None else errors(history)
            for label, history in histories.items()
        }
    else:
        (history,) = histories.values()
        quantity, residuals = "residual", history.residuals._asdict().items()
        curves = {name: rows for name, rows in residuals if name == "stationarity" or _any(rows)}
        if optimum is not None:
            curves["error in the objective"] = errors(history)

    ax = _axes(ax)
    for label, rows in curves.items():
        _draw_members(ax, [(np.arange(row.size), row) for row in rows], label)
    _scale_down_to_zero(ax, np.concatenate([rows.ravel() for rows in curves.values()]))
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel=quantity)
    ax.grid(alpha=0.25)
    _legend(ax)
    return ax


def path(
    problem: Problem,
    solution: Solution | Mapping[str, Solution],
    args: Any = NO_ARGS,
    ax: "Axes | None" = None,
    *,
    limits: ArrayLike | None = None,
) -> "Axes":
    """Plot the iterates of a problem in two variables over its contours and feasible set.

    Paler is better, what the inequalities and bounds exclude is grey, and equalities are dashed.
    A ring marks each start, and a star each solution (a cross, if the solve failed).

    Args:
        problem: the problem that was solved.
        solution: from a solve with `history=True`, a batch of them from several starts, or a dict
            from labels to either.
        args: the `args` of the solve.
        ax: where to draw.
        limits: ((left, right), (bottom, top)); by default, a box around the iterates.
    """
    solutions = _labelled(solution)
    tracks = {label: _history(one).x for label, one in solutions.items()}
    first = next(iter(solutions.values()))
    member = jax.tree.map(lambda leaf: leaf[(0,) * first.status.ndim], first.x)
    if (size := Layout.of(member).size) != 2:
        raise ValueError(f"`problem` has {size} variables, and `path` draws two. Use convergence.")
    visited = np.concatenate([track.reshape(-1, 2) for track in tracks.values()])
    box = _box_around(visited) if limits is None else np.asarray(limits, float)
    if box.shape != (2, 2) or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(f"`limits` must be ((left, right), (bottom, top)), not {limits!r}.")

    ax = _axes(ax)
    _draw_landscape(ax, problem, member, args, box)
    for label, track in tracks.items():
        colour = _draw_members(ax, [tuple(points.T) for points in track], label, most_faint=0.8)
        ends = _flatten(solutions[label].x, len(track))
        solved = np.ravel(solutions[label].success)
        ax.plot(*track[:, 0].T, "o", color=colour, markerfacecolor="white", markersize=7)
        for mark, points, size in (("*", ends[solved], 15), ("X", ends[~solved], 10)):
            ax.plot(*points.T, mark, color=colour, markeredgecolor="black", markersize=size)
    names = _variable_names(member)
    ax.set(xlim=box[0], ylim=box[1], xlabel=names[0], ylabel=names[1])
    _legend(ax)
    return ax


def performance_profile(costs: Mapping[str, ArrayLike], ax: "Axes | None" = None) -> "Axes":
    """Plot the share of problems that each solver solves within a factor of the least cost.

    This is the profile of Dolan and Moré (2002). A curve starts at the share on which its solver
    is cheapest, and ends at the share that it solves at all.

    Args:
        costs: for each solver's label, its positive cost (time, iterations) on each problem, in
            the same order for all, with inf or NaN for a failure.
        ax: where to draw.
    """
    rows = [np.asarray(row, float) for row in costs.values()] if isinstance(costs, Mapping) else []
    if not rows or rows[0].size == 0 or any(row.shape != (rows[0].size,) for row in rows):
        raise ValueError("`costs` must be a dict from labels to 1-D arrays of the same length.")
    table = np.where(np.isnan(rows), np.inf, rows)
    if (table <= 0).any():
        raise ValueError("`costs` must be positive, with inf or NaN for a failure.")
    solved, least = np.isfinite(table), table.min(axis=0)
    ratios = [np.sort(row[own] / least[own]) for row, own in zip(table, solved, strict=True)]
    right = max(2, 1.25 * np.concatenate(ratios).max(initial=1))

    ax = _axes(ax)
    for index, (label, own) in enumerate(zip(costs, ratios, strict=True)):
        factors = np.unique([1, *own, right])
        shares = np.searchsorted(own, factors, side="right") / least.size
        text = f"{label} ({own.size} of {least.size})"
        ax.step(factors, shares, _DASHES[index % len(_DASHES)], where="post", lw=1.8, label=text)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, right), ylim=(0, 1.02))
    ax.set(xlabel="cost, as a multiple of the least", ylabel="share of problems solved")
    ax.grid(alpha=0.25)
    ax.legend(loc="lower right")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxnlp.plot needs the `plot` extra: pip install matplotlib.") from error
    return pyplot.subplots(layout="constrained")[1]


def _labelled(solution: Any) -> Mapping[str, Solution]:
    solutions = solution if isinstance(solution, Mapping) else {"iterates": solution}
    if not solutions or not all(isinstance(one, Solution) for one in solutions.values()):
        raise TypeError("`solution` must be what jaxnlp.solve returns, or a dict of such.")
    return solutions


def _history(solution: Solution) -> History:
    """The history in NumPy, with one leading axis of members, flat x, and no unused rows."""
    if solution.history is None:
        raise ValueError("`solution` has no history. Solve with history=True.")
    x, value, residuals = solution.history
    members, rows = np.size(solution.status), value.shape[-1]
    used = int(np.max(solution.stats.iterations)) + 1
    value, residuals = jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(members, rows)[:, :used], (value, residuals)
    )
    return History(_flatten(x, members, rows)[:, :used], value, residuals)


def _flatten(x: Any, *leading: int) -> np.ndarray:
    return np.concatenate(
        [np.asarray(leaf).reshape(*leading, -1) for leaf in jax.tree.leaves(x)], -1
    )


def _any(values: np.ndarray) -> bool:
    return bool((values > 0).any())


def _draw_members(
    ax: "Axes", lines: list[tuple[Any, ...]], label: str, most_faint: float = 0.1
) -> Any:
    """Draw a batch's lines in one colour under one label, and return the colour."""
    alpha, colour = max(most_faint, len(lines) ** -0.5), None
    for across, up in lines:
        marker = "o" if len(lines) <= 10 and np.isfinite(up).sum() <= _MOST_MARKERS else None
        text = label if colour is None else None
        (line,) = ax.plot(across, up, color=colour, alpha=alpha, marker=marker, ms=3.5, label=text)
        colour = line.get_color()
    return colour


def _scale_down_to_zero(ax: "Axes", values: np.ndarray) -> None:
    """A residual that is exactly zero is worth seeing, and a plain log scale would drop it."""
    positive = values[np.isfinite(values) & (values > 0)]
    positive = positive.astype(float) if positive.size else np.ones(1)
    top = np.ceil(np.log10(positive.max()) + 0.1)
    bottom = max(np.floor(np.log10(positive.min())), top - 24)
    stride = np.ceil((top - bottom) / 8)
    exponents = stride * np.arange(np.floor(bottom / stride), np.floor(top / stride) + 1)
    least = 10 ** exponents[0]
    ax.set_yscale("symlog", linthresh=least, linscale=0.7 * stride)
    ax.set_yticks([0, *10**exponents])
    ax.set_ylim(-0.25 * least, 10**top)


def _legend(ax: "Axes") -> None:
    for handle in ax.legend(framealpha=0.9).legend_handles:
        if handle is not None:
            handle.set_alpha(1)


def _box_around(points: np.ndarray) -> np.ndarray:
    points = points[np.isfinite(points).all(axis=1)].astype(float)
    low, high = (points.min(axis=0), points.max(axis=0)) if points.size else np.zeros((2, 2))
    # A variable that hardly moved still gets room, in proportion to the other.
    margin = 0.25 * np.maximum(high - low, 0.8 * np.max(high - low))
    margin = np.where(margin > 0, margin, np.maximum(np.abs(high), 1))
    return np.stack([low - margin, high + margin], axis=1)


def _variable_names(x: Any) -> list[str]:
    return [
        f"x{jax.tree_util.keystr(keys)}{list(index) if index else ''}"
        for keys, leaf in jax.tree.leaves_with_path(x)
        for index in np.ndindex(leaf.shape)
    ]


def _draw_landscape(ax: "Axes", problem: Problem, x: Any, args: Any, box: np.ndarray) -> None:
    """The objective's contours, what the inequalities and bounds exclude, and the equalities."""
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in box))
    objective, eq, ineq = _sample(problem, x, args, np.stack(grid, axis=-1))
    finite = objective[np.isfinite(objective)]
    # Quantiles spread the contours over the picture, however steep the objective is.
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, 16) ** 2)) if finite.size else []
    if len(levels) > 2:
        from matplotlib import colormaps

        shades = colormaps["YlGnBu"](np.linspace(0.0, 0.38, len(levels) - 1))
        ax.contourf(*grid, objective, levels, colors=shades[:: -1 if problem.maximize else 1])
        lines = ax.contour(*grid, objective, levels[1:-1], colors="0.55", **_HAIRLINE)
        ax.clabel(lines, levels[1:-1][2::3], fmt="%.3g", fontsize=7, colors="0.35", zorder=1.9)
    # Where a constraint is undefined, it is not met.
    margin = np.nan_to_num(ineq, nan=-1, posinf=1, neginf=-1).min(axis=0)
    if (margin < 0).any():
        ax.contourf(*grid, margin, [2 * margin.min(), 0], colors="0.72", alpha=0.8)
        ax.fill([], [], color="0.75", label="infeasible")
    if margin.min() < 0 < margin.max():
        ax.contour(*grid, margin, [0], colors="0.25", linewidths=1)
    crossing = [row for row in eq if _any(row) and _any(-row)]
    for row in crossing:
        ax.contour(*grid, row, [0], colors="black", linewidths=1.3, linestyles="--")
    if crossing:
        ax.plot([], [], "k--", linewidth=1.3, label="equality")


def _sample(problem: Problem, x: Any, args: Any, points: np.ndarray) -> list[np.ndarray]:
    """The objective, the equalities, and the inequalities with the bounds, over a grid."""
    layout, dtype = Layout.of(x), jax.tree.leaves(x)[0].dtype
    extra = () if args is NO_ARGS else (args,)
    statement = read_statement(problem, x)

    def bound(name: str, missing: float) -> Any:
        stated = getattr(statement, name)
        stated = spread(stated(*extra), x, name, missing) if callable(stated) else stated
        return missing if stated is None else stated

    def rows(function: Any, point: jax.Array) -> jax.Array:
        result = None if function is None else function(layout.unflatten(point), *extra)
        return Layout.of(result).flatten(result, dtype)

    def evaluate(point: jax.Array) -> tuple[jax.Array, ...]:
        room = [point - bound("lower", -np.inf), bound("upper", np.inf) - point]
        ineq = jnp.concatenate([rows(problem.ineq, point), *room])
        return rows(problem.objective, point)[0], rows(problem.eq, point), ineq

    flat = jax.jit(jax.vmap(evaluate, out_axes=-1))(points.reshape(-1, 2).astype(dtype))
    return [np.asarray(part).reshape(*part.shape[:-1], _GRID, _GRID) for part in flat]
