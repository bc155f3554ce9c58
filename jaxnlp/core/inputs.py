"""Reading the user's start and bounds, with the errors that need no tracing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnlp._jax.sharding import replicated
from jaxnlp._jax.tracing import is_traced
from jaxnlp.core.problem import Problem
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import is_numeric

_TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class _NoArgs:
    """The default of `args`, since None is itself a pytree that a user may pass."""

    def __repr__(self) -> str:
        return "NO_ARGS"


NO_ARGS: Any = _NoArgs()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """A value that keys the compilation instead of being traced."""

    value: Any


class Statement(NamedTuple):
    """A `Problem` as a pytree, so that new bounds or captured parameters compile nothing.

    Each bound is None, a function of `args`, or a flat vector.
    """

    lower: Any
    upper: Any
    objective: Any
    eq: Any
    ineq: Any
    integer: Static
    maximize: Static

    @property
    def functions(self) -> tuple[Any, Any, Any]:
        return self.objective, self.eq, self.ineq

    @property
    def bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper


def read_statement(problem: Problem, x0: Any) -> Statement:
    """Check and flatten the bounds and the integer mask, for a start shaped like `x0`."""
    check_problem(problem)
    lower, upper = (
        bound if bound is None or is_bound_function(bound, x0) else spread(bound, x0, name, missing)
        for bound, name, missing in (
            (problem.lower, "lower", -np.inf),
            (problem.upper, "upper", np.inf),
        )
    )
    _check_bounds(lower, upper)
    integer = None
    if problem.integer is not None:
        mask = spread(problem.integer, x0, "integer", 0.0)
        if not isinstance(mask, np.ndarray) or not np.isin(mask, (0, 1)).all():
            raise ValueError("`integer` must be a constant boolean mask like x0, not indices.")
        integer = tuple(mask.astype(bool).tolist()) if mask.any() else None
    return Statement(
        lower,
        upper,
        problem.objective,
        problem.eq,
        problem.ineq,
        Static(integer),
        Static(bool(problem.maximize)),
    )


def check_problem(problem: Any) -> None:
    """Refuse anything else in the place of a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a jaxnlp.Problem, not a {type(problem).__name__}. "
            "Wrap the objective: jaxnlp.Problem(objective)."
        )


def check_solution(solution: Any) -> None:
    """Refuse anything else in the place of a `Solution`."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`solution` must be the Solution that `solve` returned, not a "
            f"{type(solution).__name__}. Pass it whole, and not its `.x`."
        )


def is_bound_function(bound: Any, x0: Any) -> bool:
    """Whether it is a function of `args`. A tree of bounds like a model can be called too."""
    return callable(bound) and type(bound) is not type(x0)


def overridden(solver: Any, tol: Any, max_iterations: Any) -> Solver:
    """The solver, with each of these that is given in place of its own."""
    if not isinstance(solver, Solver):
        cure = f"{solver.__name__}()" if isinstance(solver, type) else "jaxnlp.InteriorPoint()"
        raise TypeError(f"`solver` must be a solver instance such as {cure}, not {solver!r}.")
    if tol is None and max_iterations is None:
        return solver
    given = {"tol": tol, "max_iterations": max_iterations}
    return replace(solver, **{name: value for name, value in given.items() if value is not None})


def keeps_last(keep: Any) -> bool:
    """Read the option `keep`."""
    if not isinstance(keep, str) or keep not in ("best", "last"):
        raise ValueError(f'`keep` must be "best" or "last", not {keep!r}.')
    return keep == "last"


def check_call(x0: Any, multipliers: Any) -> None:
    """Refuse arguments of the wrong kind."""
    if not all(is_numeric(leaf) for leaf in jax.tree.leaves(x0)):
        raise TypeError("`x0` must be a pytree of arrays or numbers. Move other data into `args`.")
    if not jax.tree.leaves(x0):
        raise ValueError("`x0` holds no variables. Give the start as an array or a pytree of them.")
    if multipliers is not None and not isinstance(multipliers, Multipliers):
        raise TypeError("`multipliers` must be the `.multipliers` of an earlier Solution.")


@contextmanager
def traceable(name: str) -> Iterator[None]:
    """Turn JAX's complaint about a user's function into one that says what to change."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        # NumPy reports an assignment into one of its arrays as a ValueError of its own.
        # A traced size or slice is a plain TypeError or IndexError that names the tracer.
        typed = any(isinstance(e, _TRACING_ERRORS) for e in (error, error.__cause__))
        if not (typed or "Tracer" in str(error)):
            raise
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Replace numpy and math with jax.numpy "
            "(import jax.numpy as jnp), `if` on a value with jnp.where, and `a[i] = v` with "
            "`a = a.at[i].set(v)`. Numbers in `args` are traced too, so bind a size or a flag "
            "with functools.partial. For code that cannot change, wrap it in jax.pure_callback "
            "and use a derivative-free solver such as GeneralizedLagrangian."
        ) from error


def check_real(name: str, result: Any) -> None:
    """Refuse a function's result unless it is made of real numbers."""
    if result is None:
        raise TypeError(f"`{name}` returned None. Add the missing `return`.")
    for leaf in jax.tree.leaves(result):
        kind = np.dtype(jnp.result_type(leaf)).kind
        if kind == "b":
            raise TypeError(
                f"`{name}` returned booleans. Return a difference: a - b for a == b or a >= b."
            )
        if kind == "c":
            raise TypeError(f"`{name}` returned complex numbers. Take .real, .imag or abs.")


def working_dtype(x0: Any) -> np.dtype:
    """The dtype of `x0`; integers become JAX's default floating-point type."""
    dtype = np.dtype(jnp.result_type(*jax.tree.leaves(x0), float))
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"`x0` has dtype {dtype}. Cast it to float32 or float64.")
    return dtype


def spread(prefix: Any, x0: Any, name: str, missing: float) -> Any:
    """Broadcast a prefix of `x0` over it as one vector: a NumPy one, unless it is traced."""
    traced = any(is_traced(leaf) for leaf in jax.tree.leaves(prefix))
    xp: Any = jnp if traced else np
    prefix = replicated(prefix) if traced else prefix

    def over_leaf(part: Any, leaf: Any) -> Any:
        part = jax.tree.map(lambda v: missing if v is None else v, part, is_leaf=_is_none)
        try:
            return xp.broadcast_to(xp.asarray(part) * 1.0, np.shape(leaf)).ravel()
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` does not fit x0: {jax.tree.map(np.shape, part)} does not broadcast to "
                f"shape {np.shape(leaf)}. Give a scalar, or a pytree with the shapes of x0."
            ) from None

    def over(part: Any, tree: Any) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        if (
            part is None
            or is_numeric(part)
            or not leaves
            or (len(leaves) == 1 and leaves[0] is tree)
        ):
            return [over_leaf(part, leaf) for leaf in leaves]
        branches, treedef = jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
        try:
            parts = treedef.flatten_up_to(part)
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` does not fit x0: its structure {jax.tree.structure(part)} is no prefix "
                f"of {jax.tree.structure(tree)}. Give a scalar, or a pytree like x0."
            ) from None
        return [piece for pair in zip(parts, branches, strict=True) for piece in over(*pair)]

    return xp.concatenate(over(prefix, x0))


def _is_none(node: Any) -> bool:
    return node is None


def _check_bounds(lower: Any, upper: Any) -> None:
    """Bounds known only at run time are not checked here: crossing ones end as INFEASIBLE."""
    for name, bound, wrong in (("lower", lower, np.inf), ("upper", upper, -np.inf)):
        if isinstance(bound, np.ndarray) and (np.isnan(bound) | (bound == wrong)).any():
            raise ValueError(f"`{name}` holds NaN or {wrong}. Use {-wrong} or None for no bound.")
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and (lower > upper).any():
        index = int(np.argmax(lower > upper))
        raise ValueError(
            f"`lower` exceeds `upper` for variable {index} ({lower[index]} > {upper[index]}). "
            "Swap or widen the bounds; equal bounds fix a variable."
        )
