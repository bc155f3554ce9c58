"""`minimize`, with the arguments and the result of `scipy.optimize.minimize`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxnlp.core.inputs import working_dtype
from jaxnlp.core.solver import Solver
from jaxnlp.scipy_interface.methods import read_method
from jaxnlp.scipy_interface.model import (
    name_constraints,
    read_problem,
    read_start,
    warn_of_derivatives,
)
from jaxnlp.scipy_interface.result import OptimizeResult, print_message, read_callback
from jaxnlp.solve import solve


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Solver | str | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    callback: Callable[..., Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, as `scipy.optimize.minimize` does, under `jit`, `vmap` or `grad`.

    Write the functions with `jax.numpy`. The solve is in float32 unless `jax_enable_x64` is set.
    A second call with the same functions and new `x0`, `args` or limits compiles nothing.

    Args:
        fun: returns a scalar.
        x0: the start: a number, a list or a 1-D array.
        args: further arguments of `fun`, not of the constraints.
        method: a solver, `InteriorPoint()` by default, or one of SciPy's names. "Nelder-Mead",
            "Powell" and "BFGS" run those methods; the others warn of the solver that stands in.
        bounds: a `scipy.optimize.Bounds`, or a (min, max) pair per variable, with None for no
            bound. No trial point crosses a bound.
        constraints: one or a sequence of `LinearConstraint`, `NonlinearConstraint`, and dicts
            with the keys "type" ("eq" for == 0, "ineq" for >= 0), "fun" and optionally "args".
        tol: the tolerance of the success check. In float32, one below the solver's default is
            raised to it, with a warning.
        options: "maxiter"; "disp" or "verbose", to print the iterations; "ftol", "gtol", "xtol",
            "fatol" or "xatol", the least of which replaces `tol`; and any option of the solver.
        jac: True if `fun` returns (value, gradient). JAX differentiates the functions itself, so
            this, `hess`, `hessp` and the constraints' derivatives only draw a warning.
        hess: see `jac`.
        hessp: see `jac`.
        callback: called on the host after each iteration, as `callback(xk)`, `callback(xk, state)`
            or `callback(intermediate_result)`. It cannot stop the solve.

    Returns:
        A pytree with `x`, `fun`, `success`, `status` (which compares with `Status`), `message`,
        `nit`, `nfev` and `maxcv`, the largest constraint violation.
    """
    x0, constraints = read_start(x0), name_constraints(constraints)
    problem, model = read_problem(fun, x0, args, bounds, constraints, jac is True)
    solver, verbose = read_method(method, tol, options, working_dtype(x0))
    warn_of_derivatives(constraints, jac=jac, hess=hess, hessp=hessp)
    solution = solve(
        problem, x0, model, solver=solver, verbose=verbose, callback=read_callback(callback)
    )
    if verbose:
        jax.debug.callback(print_message, solution.status)
    if verbose or callback is not None:
        # SciPy's callers expect all output to be there when the call returns.
        jax.effects_barrier()
    return OptimizeResult.of(solution)
