"""`NOT_FINITE`: which input, value or derivative is NaN or infinite, and where that begins."""

import linecache
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.origins import origin_finder
from jaxnlp.core.inputs import NO_ARGS
from jaxnlp.core.least_squares import SumOfSquares
from jaxnlp.core.one_mode import traces
from jaxnlp.core.trees import Layout, Skeleton, is_numeric
from jaxnlp.explain import advice
from jaxnlp.explain.model import Answer
from jaxnlp.explain.names import Names, path_name
from jaxnlp.explain.report import Explanation, Finding, Section

MOST_TRACED = 3  # arrays that are followed back to a line: each takes a compilation

# From x and the numbers of `args`.
Function = Callable[[Array, list[Any]], Any]


def explain_not_finite(answer: Answer) -> Explanation:
    inputs, functions = _inputs(answer), _Functions(answer)
    found = functions.values()
    if not found and answer.model.differentiable:
        found = functions.slopes()
    # Data may hold a NaN that the functions mask. Then it is only the lesser suspect.
    return Explanation.of(answer.status, [*found, *inputs], advice.not_finite(found, inputs))


def _inputs(answer: Answer) -> list[Section]:
    model, sections = answer.model, []
    x = model.of_variables(answer.x)
    bounds = model.of_variables(np.isnan(answer.lower) | np.isnan(answer.upper))
    sections.append(Section.ranked("input", model.names, bounds, None, lambda _: "a bound is NaN"))
    sections.append(Section.ranked("input", model.names, ~np.isfinite(x) & ~bounds, x))
    for path, leaf in jax.tree.leaves_with_path(answer.given_args):
        if is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            names, values = Names(**{path_name("args", path): Layout.of(leaf)}), _real(leaf)
            # An infinite limit in the data is usual, so it comes after any NaN.
            sections.append(
                Section.ranked(
                    "input", names, ~np.isfinite(values), values, by=1 * np.isnan(values)
                )
            )
    return [section for section in sections if section.total]


def _real(leaf: Any) -> np.ndarray:
    return np.ravel(np.abs(leaf) if np.iscomplexobj(leaf) else leaf).astype(float)


class _Functions:
    """The user's own functions, whose arrays are apart, so that one's NaN spoils no other."""

    def __init__(self, answer: Answer) -> None:
        model, (objective, eq, ineq) = answer.model, answer.model.statement.functions
        fitted = isinstance(objective, SumOfSquares)
        first = {"residuals": objective.residuals} if fitted else {"objective": objective}
        named = {name: f for name, f in (first | {"eq": eq, "ineq": ineq}).items() if f is not None}
        skeleton, numbers = Skeleton.split(answer.args)

        def results(x: Array, numbers: list[Any]) -> list[Any]:
            args = skeleton.fill(numbers)
            given = model.program.variables.unflatten(x), *([] if args is NO_ARGS else [args])
            return [jax.tree.map(lambda a: 1.0 * a, f(*given)) for f in named.values()]

        self._model, self._inputs = model, (answer.x.astype(model.dtype), numbers)
        self._arrays = lambda *inputs: jax.tree.leaves(results(*inputs))
        trees = self._run("values", results)
        self._names = Names(**dict(zip(named, map(Layout.of, trees), strict=True)))
        self._values = [_real(leaf) for leaf in jax.tree.leaves(trees)]
        self._free = answer.lower != answer.upper

    def values(self) -> list[Section]:
        values, names = np.concatenate(self._values), self._names
        failing = [
            # An inequality that is +inf holds.
            ~np.isfinite(part) & ~((part == np.inf) & name.startswith("ineq"))
            for name, part in zip(names.arrays, self._values, strict=True)
        ]
        lines = {
            leaf: self._line(("value", leaf), lambda *a, leaf=leaf: self._arrays(*a)[leaf], True)
            for leaf in np.flatnonzero([part.any() for part in failing])[:MOST_TRACED]
        }
        detail, failing = lambda i: lines.get(names.leaf(i), ""), np.concatenate(failing)
        return [Section.ranked("value", names, failing, values, detail)] * bool(lines)

    def slopes(self) -> list[Section]:
        """Of the lowest order at which there are any that are not finite."""
        for order in (1, 2):
            failing = [leaf for leaf in range(len(self._values)) if self._fails(leaf, order)]
            if failing:
                return [self._slopes_of(leaf, order) for leaf in failing[:MOST_TRACED]]
        return []

    def _sweep(self, leaf: int, order: int, forward: bool) -> Function:
        """A forward sweep shows the entries that fail, and a reverse one the variables."""

        def slopes(function: Function, forward: bool) -> Function:
            def sweep(x: Array, numbers: list[Any]) -> Array:
                if forward:
                    return jax.jvp(lambda x: function(x, numbers), (x,), (jnp.ones_like(x),))[1]
                return jax.grad(lambda x: jnp.sum(function(x, numbers).real))(x)

            return sweep

        function = lambda *inputs: jnp.asarray(self._arrays(*inputs)[leaf])
        function = slopes(function, forward)
        return slopes(function, True) if order == 2 else function

    def _failing(self, *key: Any) -> np.ndarray | None:
        """Where a sweep is not finite. None, if JAX does not have it."""
        compiled, sweep = self._model.compiled, self._sweep(*key)
        if ("exists", key) not in compiled:
            compiled["exists", key] = traces(sweep, self._inputs)
        return ~np.isfinite(_real(self._run(key, sweep))) if compiled["exists", key] else None

    def _fails(self, leaf: int, order: int) -> bool:
        if (variables := self._failing(leaf, order, False)) is not None:
            return bool(np.any(variables & self._free))
        return bool(np.any(self._failing(leaf, order, True)))

    def _slopes_of(self, leaf: int, order: int) -> Section:
        model, names = self._model, self._names
        entries, variables = (self._failing(leaf, order, forward) for forward in (True, False))
        detail = "its derivative" if order == 1 else "its second derivative"
        if variables is not None:
            first, *others = np.flatnonzero(variables & self._free)
            detail += f" in {model.names[model.rows + first]}"
            detail += f" and {len(others):,} more" * bool(others)
        key = leaf, order, variables is None
        detail = ", ".join(filter(None, [detail, self._line(key, self._sweep(*key), False)]))
        # In reverse mode alone, a branch that `where` does not take can spoil the whole array.
        if entries is None or not entries.any():
            return Section.of(Finding("slope", names.arrays[leaf], None, detail))
        entries = np.pad(entries, (sum(map(len, self._values[:leaf])), 0))
        return Section.ranked("slope", names, entries, None, lambda _: detail)

    def _run(self, key: Any, function: Function) -> Any:
        return self._model.compiled.setdefault(key, jax.jit(function))(*self._inputs)

    def _line(self, key: Any, function: Function, with_operation: bool) -> str:
        compiled = self._model.compiled
        if ("origin", key) not in compiled:
            compiled["origin", key] = origin_finder(function, *self._inputs)
        origin = compiled["origin", key](*self._inputs)
        if origin is None or origin.line is None:
            return ""
        return f"from {f'{origin.operation} at ' * with_operation}{quoted(origin.line)}"


def quoted(line: str) -> str:
    """A "file:line", and its text if that can be read."""
    path, _, number = line.rpartition(":")
    text = linecache.getline(path, int(number)).strip()
    return f"{line}: {text[:80]}" if text else line
