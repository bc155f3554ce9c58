"""SciPy's methods: the solver that runs for each, its standard options, and its result's fields."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxnlp.core.solver import Solver, tolerance
from jaxnlp.scipy_interface.landing import InteriorPoint
from jaxnlp.scipy_interface.untraced import Given
from jaxnlp.scipy_interface.warn import warn
from jaxnlp.solvers import interior_point
from jaxnlp.solvers.minimizers.fletcher_powell import FletcherPowell
from jaxnlp.solvers.minimizers.nelder_mead import NelderMead
from jaxnlp.solvers.minimizers.optax_minimizer import OptaxMinimizer
from jaxnlp.solvers.minimizers.powell_directions import PowellDirections
from jaxnlp.solvers.model_trust_region import ModelTrustRegion
from jaxnlp.solvers.penalty.generalized_lagrangian import GeneralizedLagrangian

NOISE = 1e-6  # the default tolerance with finite differences, which cannot promise a finer one
FEW_VARIABLES = 20  # with more, estimating a Hessian for the result would cost more than the solve


class Method(NamedTuple):
    """`options` and `fields` are those beyond the ones that every method has."""

    name: str | None
    solver: Solver
    options: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()


_DIFFERENCES = "eps finite_diff_rel_step workers"
_WOLFE = f"{_DIFFERENCES} c1 c2 return_all"
_REGION = "initial_trust_radius max_trust_radius eta inexact subproblem_maxiter return_all workers"
_TABLE: dict[str, tuple[Solver, str, str]] = {
    "Nelder-Mead": (NelderMead(), "maxfev return_all initial_simplex adaptive", "final_simplex"),
    "Powell": (PowellDirections(), "maxfev return_all direc", "direc"),
    "BFGS": (FletcherPowell(update="bfgs"), f"{_WOLFE} norm xrtol hess_inv0", "jac njev hess_inv"),
    "SLSQP": (InteriorPoint(), f"{_DIFFERENCES} iprint", "jac njev multipliers"),
    "trust-constr": (
        InteriorPoint(),
        "barrier_tol sparse_jacobian finite_diff_rel_step initial_constr_penalty initial_tr_radius "
        "initial_barrier_parameter initial_barrier_tolerance factorization_method workers",
        "grad lagrangian_grad constr jac v optimality constr_violation niter njev nhev",
    ),
    "Newton-CG": (InteriorPoint(), _WOLFE, "jac njev nhev"),
    **dict.fromkeys(
        ("dogleg", "trust-ncg", "trust-krylov", "trust-exact"),
        (InteriorPoint(), _REGION, "jac hess njev nhev"),
    ),
    "L-BFGS-B": (
        OptaxMinimizer(),
        f"{_DIFFERENCES} maxcor maxfun maxls iprint",
        "jac njev hess_inv",
    ),
    "CG": (OptaxMinimizer(), f"{_WOLFE} norm", "jac njev"),
    "TNC": (
        OptaxMinimizer(),
        f"{_DIFFERENCES} scale offset mesg_num maxCGit eta stepmx accuracy minfev rescale maxfun",
        "jac",
    ),
    "COBYLA": (GeneralizedLagrangian(), "rhobeg catol f_target", ""),
    "COBYQA": (
        GeneralizedLagrangian(),
        "maxfev f_target feasibility_tol initial_tr_radius final_tr_radius scale",
        "",
    ),
}
METHODS = {
    name.lower(): Method(name, solver, tuple(options.split()), tuple(fields.split()))
    for name, (solver, options, fields) in _TABLE.items()
}
_SAME = ("Nelder-Mead", "Powell", "BFGS")  # for the others, a solver of the same kind stands in


def read_method(
    method: Any, options: Mapping[str, Any], constrained: bool = False, bounded: bool = False
) -> Method:
    """With no method named, the options and the fields are those of SciPy's default."""
    if method is None:
        default = METHODS["slsqp" if constrained else "l-bfgs-b" if bounded else "bfgs"]
        # The inverse Hessian says nothing of a solution that a bound may hold.
        fields = tuple(name for name in default.fields if not (bounded and name == "hess_inv"))
        return Method(None, InteriorPoint(), default.options, fields)
    if isinstance(method, Solver):
        return Method(None, method)
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(
            f"`method` must be a solver instance such as jaxnlp.InteriorPoint(), or one of "
            f"{', '.join(_TABLE)}, not {method!r}."
        )
    named = METHODS[method.lower()]
    if isinstance(named.solver, GeneralizedLagrangian) and set(options) & set(named.options):
        # A grid search copes with kinks, but has no trust region and would spend any budget.
        named = named._replace(solver=ModelTrustRegion())
    if named.name not in _SAME:
        warn(
            f"jaxnlp has no {named.name}, and runs {type(named.solver).__name__} in its place. "
            "Pass a jaxnlp solver as `method`, or leave it out for InteriorPoint."
        )
    return named


def for_untraced(method: Method, given: Mapping[str, Given], size: int) -> Method:
    """The defaults that suit functions on the host, which came with these derivatives."""
    solver, fields, changes = method.solver, method.fields, {}
    if given and not any(own.second for own in given.values()):
        if isinstance(solver, interior_point.InteriorPoint) and solver.hessian == "auto":
            changes["hessian"] = "lbfgs"
        if method.name is None and size > FEW_VARIABLES:
            fields = tuple(name for name in fields if name != "hess_inv")
    estimated = not all(own.first for own in given.values())
    if estimated and not solver.traits().own_test and tolerance(solver, np.dtype(float)) < NOISE:
        changes |= {"tol": NOISE} if solver.tol is None else {}
    return method._replace(solver=replace(solver, **changes), fields=fields) if given else method
