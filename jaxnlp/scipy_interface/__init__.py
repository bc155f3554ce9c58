"""`minimize`, with the arguments and the result of `scipy.optimize.minimize`."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxnlp.core.inputs import working_dtype
from jaxnlp.core.problem import Problem
from jaxnlp.core.solver import Solver
from jaxnlp.runtime.pacing import check_time_limit
from jaxnlp.scipy_interface.callback import SciPyCallback, TrustConstrCallback
from jaxnlp.scipy_interface.fields import reader_of_state, result_fields
from jaxnlp.scipy_interface.function import Untraceable
from jaxnlp.scipy_interface.limits import is_traced, read_bounds
from jaxnlp.scipy_interface.methods import for_untraced, read_method
from jaxnlp.scipy_interface.model import (
    Model,
    check_keep_feasible,
    name_constraints,
    read_problem,
    read_start,
    warn_of_derivatives,
)
from jaxnlp.scipy_interface.options import given_options, read_options
from jaxnlp.scipy_interface.order import in_either_order
from jaxnlp.scipy_interface.untraced import Given, Host
from jaxnlp.solve import solve_watched
from jaxnlp.solvers.default import default_solver

if TYPE_CHECKING:
    from jaxnlp.scipy_interface.result import OptimizeResult

_COUNTS = ("nfev", "njev", "nhev")
_PLAIN = ("success", "status", "nit", "niter", *_COUNTS)


@in_either_order
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Solver | str | Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    callback: Callable[..., Any] | None = None,
    integrality: Any = None,
) -> "OptimizeResult":
    """Minimise `fun(x, *args)`, as `scipy.optimize.minimize` does, under `jit`, `vmap` or `grad`.

    With functions in `jax.numpy`, the solve is in float32 unless `jax_enable_x64` is set. Those
    that JAX cannot trace are called on the host in float64, outside any transformation.
    A second call with the same functions and new `x0`, `args` or limits compiles nothing.
    Positional arguments may come in the order below or in SciPy's: their types tell which.

    Args:
        fun: returns a scalar.
        x0: the start: a number, a list or a 1-D array.
        args: further arguments of `fun`, not of the constraints.
        method: a solver, `InteriorPoint()` by default, or one of SciPy's names. "Nelder-Mead",
            "Powell" and "BFGS" run those methods; the others warn of the solver that stands in.
            A function is called as SciPy calls a custom method.
        bounds: a `scipy.optimize.Bounds`, or a (min, max) pair per variable, with None for no
            bound. No trial point crosses a bound.
        constraints: one or a sequence of `LinearConstraint`, `NonlinearConstraint`, and dicts
            with the keys "type" ("eq" for == 0, "ineq" for >= 0), "fun" and optionally "args".
        tol: the tolerance of the success check. In float32, one below the solver's default is
            raised to it, with a warning.
        options: "maxiter"; "disp" or "verbose", to print the iterations; "ftol", "gtol", "xtol",
            "fatol" or "xatol", the least of which replaces `tol`; the other standard options of
            SciPy's method; "time_limit"; and any option of the solver.
        jac: True if `fun` returns (value, gradient). This, `hess`, `hessp` and the
            constraints' derivatives are used for a function that JAX cannot trace, in place of
            finite differences. For one that it can, they only draw a warning.
        hess: see `jac`.
        hessp: see `jac`.
        callback: called on the host after each iteration, as `callback(xk)`, `callback(xk, state)`
            or `callback(intermediate_result)`. It stops the solve by raising `StopIteration`, or
            with a `state` or under "trust-constr" by returning True.
        integrality: 1 for each integer variable and 0 for the others, as for SciPy's `milp`. The
            default method is then `BranchAndBound()`.

    Returns:
        A `scipy.optimize.OptimizeResult` that is also a pytree, with `x`, `fun`, `success`,
        `status` (which compares with `Status`), `message`, `nit`, `nfev`, `maxcv` (the largest
        constraint violation), and the further fields that the method has in SciPy.
    """
    x0, derivatives = read_start(x0), {"jac": jac, "hess": hess, "hessp": hessp}
    if callable(method) and not isinstance(method, Solver | type):
        passed = {"bounds": bounds, "constraints": constraints, "callback": callback, **derivatives}
        passed |= ({} if tol is None else {"tol": tol}) | dict(options or {})
        passed |= {} if integrality is None else {"integrality": integrality}
        return method(fun, x0 * 1.0, args=args if isinstance(args, tuple) else (args,), **passed)

    constraints, options = name_constraints(constraints), given_options(options)
    stated = (args, bounds, constraints, integrality, Given(jac, hess, hessp))
    how = (bounds is not None, constraints, method, tol, options, callback, derivatives)
    with contextlib.suppress(Untraceable):
        return _solve(*read_problem(fun, x0, *stated, None), x0, None, *how)
    x0 = x0.astype(float)
    host = Host(x0, *read_bounds(bounds, x0.size), options)
    with host.serving():
        result = _solve(*read_problem(fun, x0, *stated, host), x0, host, *how)
        is_array = lambda leaf: isinstance(leaf, jax.Array)
        return jax.tree.map(lambda leaf: np.array(leaf)[()] if is_array(leaf) else leaf, result)


def _solve(
    problem: Problem,
    model: Model,
    x0: Any,
    host: Host | None,
    bounded: bool,
    constraints: list[tuple[str, Any]],
    method: Any,
    tol: float | None,
    options: dict[str, Any],
    callback: Callable[..., Any] | None,
    derivatives: dict[str, Any],
) -> "OptimizeResult":
    from jaxnlp.scipy_interface.result import OptimizeResult, print_message

    untraced, options = {} if host is None else host.functions, dict(options)
    time_limit = check_time_limit(options.pop("time_limit", None))
    if method is None and problem.integer is not None and problem.integer.any():
        method = default_solver(problem)
    chosen = read_method(method, options, bool(constraints), bounded)
    chosen = for_untraced(chosen, {name: f.given for name, f in untraced.items()}, x0.size)
    check_keep_feasible(constraints, ignored=chosen.name in ("SLSQP", "COBYLA", "COBYQA"))
    solver, monitor = read_options(chosen, tol, options, x0.size, working_dtype(x0))
    warn_of_derivatives(constraints, untraced, **derivatives)
    form = TrustConstrCallback if chosen.name == "trust-constr" else SciPyCallback
    monitor = dataclasses.replace(
        monitor,
        callback=None if callback is None else form(callback),
        read_state=reader_of_state(solver, chosen.fields),
    )

    solved = solve_watched(problem, x0, model, solver, monitor, time_limit=time_limit)
    solution, fields = solved if monitor.read_state else (solved, {})
    wanted = tuple(name for name in chosen.fields if name not in fields)
    fields = result_fields(solution, model, wanted, bounded) | fields
    traced = is_traced(fields)
    if "fun" in untraced:
        jax.block_until_ready(fields)
        counts = untraced["fun"].calls
        fields |= {name: counts[order] for order, name in enumerate(_COUNTS) if name in fields}
    if not traced:
        # Unlike JAX's, NumPy's scalars can be hashed, as in `result.status in {0, 3}`.
        fields |= {name: np.asarray(fields[name])[()] for name in _PLAIN if name in fields}
    if solution.history is not None:
        path = solution.history.x
        fields["allvecs"] = path if traced else list(np.asarray(path)[: fields["nit"] + 1])
    if monitor.verbose:
        jax.debug.callback(print_message, solution.status)
    if monitor.speaks:  # SciPy's callers expect all output to be there when the call returns.
        jax.effects_barrier()
    return OptimizeResult(message=None, **fields)
