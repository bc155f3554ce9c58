"""SciPy's objective and constraints, as a `Problem` and its `args`.

The user's functions travel in `args` with their data. Functions there key the compilation and
numbers are traced, so the same functions with new numbers find the code already compiled.
"""

from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.inputs import Static, working_dtype
from jaxnlp.core.problem import Problem
from jaxnlp.core.trees import Layout
from jaxnlp.scipy_interface.function import Function, read_function
from jaxnlp.scipy_interface.limits import (
    Sides,
    as_array,
    find_sides,
    is_traced,
    read_bounds,
    read_limits,
)
from jaxnlp.scipy_interface.untraced import Given, Host, on_host
from jaxnlp.scipy_interface.warn import warn


class Constraint(NamedTuple):
    """lower <= function(x) <= upper, row by row."""

    function: Function
    lower: Any
    upper: Any
    sides: Sides

    def values(self, x: Array) -> Array:
        result = self.function.call(x)
        return Layout.of(result).flatten(result, x.dtype)

    def margins(self, x: Array, side: str) -> Array:
        """How far within its limit each row of this side lies."""
        mask = np.frombuffer(getattr(self.sides, side), bool)
        if not mask.any():
            return jnp.zeros(0, x.dtype)
        name, values = self.function.name, self.values(x)
        if not {self.lower.size, self.upper.size} <= {1, values.size}:
            raise ValueError(
                f"`{name}` has {values.size} rows, but {max(self.lower.size, self.upper.size)} "
                "limits. Give scalar limits, or one per row."
            )
        margins = self.upper - values if side == "upper" else values - self.lower
        return margins if mask.all() else margins[np.flatnonzero(mask)]


class Model(NamedTuple):
    """All that the problem's functions need."""

    objective: Function
    returns_gradient: Static
    constraints: list[Constraint]


def read_start(x0: Any) -> Any:
    """The start as one vector."""
    start = as_array(x0)
    if start.ndim > 1 or start.dtype.kind not in "biuf":
        raise ValueError(
            "'x0' must only have one dimension. `x0` must be a number, or a list or 1-D array of "
            "real numbers: flatten it, or use jaxnlp.solve, which takes any pytree."
        )
    return start.reshape(-1)


def read_problem(
    fun: Any,
    x0: Any,
    args: Any,
    bounds: Any,
    constraints: Any,
    integrality: Any,
    given: Given,
    host: Host | None,
) -> tuple[Problem, Model]:
    """The problem, and the `args` to solve it with."""
    x = jax.ShapeDtypeStruct(x0.shape, working_dtype(x0))
    function = read_function(
        "fun", fun, args if isinstance(args, tuple) else (args,), x, host, given
    )
    rows = [_read_constraint(name, stated, x, host) for name, stated in constraints]
    lower, upper = read_bounds(bounds, x.size)
    mask = _read_integrality(integrality, x.size)
    problem = Problem(
        objective, eq=_equalities, ineq=_inequalities, lower=lower, upper=upper, integer=mask
    )
    return problem, Model(function, Static(given.jac is True and function.fun is not on_host), rows)


def _read_integrality(stated: Any, size: int) -> np.ndarray | None:
    if stated is None:
        return None
    kinds = None if is_traced(stated) else np.asarray(stated)
    if kinds is None or kinds.shape not in ((), (1,), (size,)) or not np.isin(kinds, (0, 1)).all():
        raise ValueError(
            f"`integrality` must be one constant flag or {size}: 1 for an integer variable, and 0 "
            "for a continuous one. For a semi-continuous one, add a binary variable and two rows."
        )
    return np.broadcast_to(kinds == 1, size)


def name_constraints(constraints: Any) -> list[tuple[str, Any]]:
    """Each constraint, after the name that errors call it by."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        return [("constraints", constraints)]
    return [(f"constraints[{index}]", stated) for index, stated in enumerate(constraints)]


def warn_of_derivatives(
    constraints: list[tuple[str, Any]], untraced: Container[str], **given: Any
) -> None:
    """Say which of the user's derivatives, and requests for estimates of them, go unused."""
    unused = [f"`{name}`" for name, value in given.items() if not (value is None or value is False)]
    unused = [] if "fun" in untraced else unused
    for name, stated in constraints:
        if name in untraced:
            continue
        fields = stated if isinstance(stated, Mapping) else vars(stated)
        # A NonlinearConstraint asks for estimates by default, which is no choice of the user's.
        keys = [key for key in ("jac", "hess") if callable(fields.get(key))]
        keys += [key for key in fields if "finite_diff" in key and fields[key] is not None]
        unused += [f"`{key}` of `{name}`" for key in keys]
    if unused:
        warn(
            f"jaxnlp differentiates the functions exactly, and does not use the derivatives from "
            f"{', '.join(unused)}. Remove them; to impose a derivative, use jax.custom_jvp."
        )


def check_keep_feasible(constraints: list[tuple[str, Any]], ignored: bool) -> None:
    """Refuse to keep an inequality feasible, or only warn if SciPy's method would ignore it too."""
    for name, stated in constraints:
        wanted = getattr(stated, "keep_feasible", False)
        if not np.any(wanted) or not np.any(wanted & _is_inequality(stated.lb, stated.ub)):
            continue
        message = (
            f"`keep_feasible` of `{name}` cannot be honoured. Remove it, and state the limit in "
            "`bounds`, which no trial point crosses, or use method=jaxnlp.GradientProjectionFlow(),"
            " whose accepted iterates are feasible."
        )
        if not ignored:
            raise ValueError(message)
        warn(message)


def _is_inequality(lower: Any, upper: Any) -> Any:
    return lower is not upper if is_traced((lower, upper)) else np.not_equal(lower, upper)


def objective(x: Array, model: Model) -> Array:
    value = model.objective.call(x)
    if model.returns_gradient.value:
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise ValueError("With `jac=True`, `fun` must return (value, gradient). Remove `jac`.")
        value = value[0]
    layout = Layout.of(value)
    if layout.size != 1:
        raise ValueError(
            f"The user-provided objective function must return a scalar value. `fun` returned "
            f"{layout}: reduce it to one number, with jnp.sum for example, or pass jac=True if it "
            "returns its gradient too."
        )
    return layout.flatten(value, x.dtype).reshape(())


def _equalities(x: Array, model: Model) -> list[Array]:
    return [rows.margins(x, "equal") for rows in model.constraints]


def _inequalities(x: Array, model: Model) -> list[Array]:
    return [rows.margins(x, side) for rows in model.constraints for side in ("lower", "upper")]


def _read_constraint(name: str, stated: Any, x: Any, host: Host | None) -> Constraint:
    if isinstance(stated, Mapping):
        function, limits = _read_dict(name, stated, x, host)
    elif hasattr(stated, "lb") and hasattr(stated, "A"):
        function, limits = _read_matrix(name, stated.A, x.size), (stated.lb, stated.ub)
    elif hasattr(stated, "lb") and hasattr(stated, "fun"):
        given = Given(getattr(stated, "jac", None), getattr(stated, "hess", None), weighted=True)
        function = read_function(name, stated.fun, (), x, host, given)
        limits = stated.lb, stated.ub
    else:
        raise TypeError(
            f"`{name}` must be a LinearConstraint, a NonlinearConstraint or a dict such as "
            f'{{"type": "ineq", "fun": g}}, not a {type(stated).__name__}.'
        )
    lower, upper = read_limits(name, *limits)
    return Constraint(function, lower, upper, find_sides(lower, upper, limits[0] is limits[1]))


def _read_dict(
    name: str, stated: Mapping[str, Any], x: Any, host: Host | None
) -> tuple[Function, tuple[float, float]]:
    if unknown := [key for key in stated if key not in ("type", "fun", "args", "jac")]:
        raise ValueError(f'`{name}` has the unknown keys {unknown}. Use "type", "fun" and "args".')
    kind = str(stated.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(
            f'The "type" of `{name}` must be "eq" (== 0) or "ineq" (>= 0), '
            f"not {stated.get('type')!r}."
        )
    args = stated.get("args", ())
    # SciPy unpacks whatever sequence it finds here, unlike the objective's `args`.
    args = tuple(args) if isinstance(args, tuple | list) or np.ndim(args) else (args,)
    function = read_function(name, stated.get("fun"), args, x, host, Given(stated.get("jac")))
    return function, (0.0, 0.0 if kind == "eq" else np.inf)


def _read_matrix(name: str, matrix: Any, size: int) -> Function:
    if matrix.shape[1] != size:
        raise ValueError(
            f"`{name}` has a matrix of {matrix.shape[1]} columns, but x0 has {size} entries. "
            "Give one column per variable."
        )
    if not hasattr(matrix, "tocoo"):
        return Function(name, _dense_product, (np.asarray(matrix),))
    entries = matrix.tocoo()
    # The pattern is constant, so that InteriorPoint(sparse=True) can see it.
    pattern = np.array([entries.row, entries.col], np.int32).tobytes()
    return Function(name, _sparse_product, (entries.data, pattern, Static(matrix.shape[0])))


def _dense_product(x: Array, matrix: Array) -> Array:
    return matrix.astype(x.dtype) @ x


def _sparse_product(x: Array, entries: Array, pattern: bytes, height: int) -> Array:
    rows, columns = np.frombuffer(pattern, np.int32).reshape(2, -1)
    return jnp.zeros(height, x.dtype).at[rows].add(entries.astype(x.dtype) * x[columns])
