"""`minimize`, with the arguments and the result of `scipy.optimize.minimize`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxnlp.core.inputs import working_dtype
from jaxnlp.core.solver import Solver
from jaxnlp.scipy_interface.callback import SciPyCallback, TrustConstrCallback
from jaxnlp.scipy_interface.fields import reader_of_state, result_fields
from jaxnlp.scipy_interface.limits import is_traced
from jaxnlp.scipy_interface.methods import read_method
from jaxnlp.scipy_interface.model import (
    check_keep_feasible,
    name_constraints,
    read_problem,
    read_start,
    warn_of_derivatives,
)
from jaxnlp.scipy_interface.options import given_options, read_options
from jaxnlp.scipy_interface.order import in_either_order
from jaxnlp.solve import solve_watched

if TYPE_CHECKING:
    from jaxnlp.scipy_interface.result import OptimizeResult

_PLAIN = ("success", "status", "nit", "nfev", "njev", "nhev", "niter")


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
) -> "OptimizeResult":
    """Minimise `fun(x, *args)`, as `scipy.optimize.minimize` does, under `jit`, `vmap` or `grad`.

    Write the functions with `jax.numpy`. The solve is in float32 unless `jax_enable_x64` is set.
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
            SciPy's method; and any option of the solver.
        jac: True if `fun` returns (value, gradient). JAX differentiates the functions itself, so
            this, `hess`, `hessp` and the constraints' derivatives only draw a warning.
        hess: see `jac`.
        hessp: see `jac`.
        callback: called on the host after each iteration, as `callback(xk)`, `callback(xk, state)`
            or `callback(intermediate_result)`. It stops the solve by raising `StopIteration`, or
            with a `state` or under "trust-constr" by returning True.

    Returns:
        A `scipy.optimize.OptimizeResult` that is also a pytree, with `x`, `fun`, `success`,
        `status` (which compares with `Status`), `message`, `nit`, `nfev`, `maxcv` (the largest
        constraint violation), and the further fields that the method has in SciPy.
    """
    from jaxnlp.scipy_interface.result import OptimizeResult, print_message

    x0, derivatives = read_start(x0), {"jac": jac, "hess": hess, "hessp": hessp}
    if callable(method) and not isinstance(method, Solver | type):
        passed = {"bounds": bounds, "constraints": constraints, "callback": callback, **derivatives}
        passed |= ({} if tol is None else {"tol": tol}) | dict(options or {})
        return method(fun, x0 * 1.0, args=args if isinstance(args, tuple) else (args,), **passed)

    constraints, bounded = name_constraints(constraints), bounds is not None
    problem, model = read_problem(fun, x0, args, bounds, constraints, jac is True)
    options = given_options(options)
    chosen = read_method(method, options, bool(constraints), bounded)
    check_keep_feasible(constraints, ignored=chosen.name in ("SLSQP", "COBYLA", "COBYQA"))
    solver, monitor = read_options(chosen, tol, options, x0.size, working_dtype(x0))
    warn_of_derivatives(constraints, **derivatives)
    form = TrustConstrCallback if chosen.name == "trust-constr" else SciPyCallback
    monitor = dataclasses.replace(
        monitor,
        callback=None if callback is None else form(callback),
        read_state=reader_of_state(solver, chosen.fields),
    )

    solved = solve_watched(problem, x0, model, solver, monitor)
    solution, fields = solved if monitor.read_state else (solved, {})
    wanted = tuple(name for name in chosen.fields if name not in fields)
    fields = result_fields(solution, model, wanted, bounded) | fields
    traced = is_traced(fields)
    if not traced:
        # Unlike JAX's, NumPy's scalars can be hashed, as in `result.status in {0, 3}`.
        fields |= {name: np.asarray(fields[name])[()] for name in _PLAIN if name in fields}
    if solution.history is not None:
        path = solution.history.x
        fields["allvecs"] = path if traced else list(np.asarray(path)[: fields["nit"] + 1])
    if monitor.verbose or callback is not None:
        # SciPy's callers expect all output to be there when the call returns. This effect also
        # keeps a solve whose result goes unused, and with it the calls of the callback.
        jax.debug.callback(print_message if monitor.verbose else _ignore, solution.status)
        jax.effects_barrier()
    return OptimizeResult(message=None, **fields)


def _ignore(status: Any) -> None:
    pass
