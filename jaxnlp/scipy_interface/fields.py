"""The fields that each of SciPy's methods adds to its result."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.fingerprint import NO_SUCH_MODE, without_derivative
from jaxnlp.core.inputs import Static
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.linalg.dense import joined
from jaxnlp.monitor import TARGET_REACHED
from jaxnlp.runtime.compiling import Compiled
from jaxnlp.scipy_interface.model import Constraint, Model, objective
from jaxnlp.solvers.minimizers.fletcher_powell import FletcherPowell
from jaxnlp.solvers.minimizers.nelder_mead import NelderMead
from jaxnlp.solvers.minimizers.optax_minimizer import OptaxMinimizer
from jaxnlp.solvers.minimizers.powell_directions import PowellDirections

# A dense matrix of more entries is left out: it could cost more than a large sparse solve.
LARGEST_MATRIX = 200**2


class SecantPairs(NamedTuple):
    """L-BFGS's changes in x and in the gradient, the oldest first; an unused row is zero."""

    sk: Array
    yk: Array


def reader_of_state(solver: Solver, wanted: tuple[str, ...]) -> Callable[[Any], Any] | None:
    """What reads the wanted field that only the solver's last state holds, if there is one."""
    for kind, name, read in (
        (NelderMead, "final_simplex", _simplex),
        (PowellDirections, "direc", _directions),
        (FletcherPowell, "hess_inv", _inverse_hessian),
        (OptaxMinimizer, "hess_inv", _secant_pairs),
    ):
        if isinstance(solver, kind) and name in wanted:
            return read
    return None


def _simplex(state: Any) -> dict[str, Any]:
    order = jnp.argsort(state.values)
    return {"final_simplex": (state.vertices[order], state.values[order])}


def _directions(state: Any) -> dict[str, Any]:
    return {"direc": state.directions}


def _inverse_hessian(state: Any) -> dict[str, Any]:
    return {"hess_inv": state.inverse_hessian}


def _secant_pairs(state: Any) -> dict[str, Any]:
    import optax  # slow to import

    memory = optax.tree.get(state.memory, "ScaleByLBFGSState")
    if memory is None:  # `options` named another optimiser
        return {}
    rings = memory.diff_params_memory, memory.diff_updates_memory
    return {"hess_inv": SecantPairs(*(jnp.roll(ring, 1 - memory.count, axis=0) for ring in rings))}


def result_fields(
    solution: Solution, model: Model, wanted: tuple[str, ...], bounded: bool
) -> dict[str, Any]:
    """The fields that every result has, and the wanted ones."""
    return _result_fields(model, (solution, Static((wanted, bounded))))


@Compiled
def _result_fields(model: Model, rest: Any) -> dict[str, Any]:
    solution, (wanted, bounded) = rest[0], rest[1].value
    x, multipliers = solution.x, solution.multipliers
    iterations, evaluations = solution.stats
    fields: dict[str, Any] = {
        "success": solution.success | (solution.status == TARGET_REACHED),
        "status": solution.status,
        "fun": solution.value,
        "x": x,
        "nit": iterations,
        "nfev": evaluations,
        "maxcv": solution.residuals.feasibility,
    }
    if solution.bound is not None:
        fields |= {"mip_dual_bound": solution.bound, "mip_node_count": iterations}
    optional = {
        # The solvers take the derivatives that they use together with the values.
        "njev": evaluations,
        "nhev": evaluations,
        "niter": iterations,
        "optimality": solution.residuals.stationarity,
        "constr_violation": solution.residuals.feasibility,
        "multipliers": _in_slsqps_order(x, multipliers),
    }
    if "v" in wanted:
        optional["v"] = v = _by_row(model, x, multipliers, bounded)
        optional |= without_derivative(lambda: _constrained(model, x, v, bounded))
    elif "jac" in wanted:
        optional |= without_derivative(lambda: _unconstrained(model, x, wanted))
    return fields | {name: optional[name] for name in wanted if name in optional}


def _unconstrained(model: Model, x: Array, wanted: tuple[str, ...]) -> dict[str, Any]:
    gradient = _derivative(lambda x: objective(x, model), x)
    fields = {"jac": gradient(x)}
    if {"hess", "hess_inv"} & set(wanted) and x.size**2 <= LARGEST_MATRIX:
        with contextlib.suppress(*NO_SUCH_MODE):
            hessian = _derivative(gradient, x)(x)
            fields |= {"hess": hessian, "hess_inv": jnp.linalg.inv(hessian)}
    return fields


def _in_slsqps_order(x: Array, multipliers: Multipliers) -> Array:
    """The equalities, the inequalities, and last those of a constraint that has both kinds."""
    mixed = [part.size > 0 for part in multipliers.eq]
    order = sorted(range(len(multipliers.ineq)), key=lambda side: mixed[side // 2])
    return joined(x[:0], *multipliers.eq, *(multipliers.ineq[side] for side in order))


def _by_row(model: Model, x: Array, multipliers: Multipliers, bounded: bool) -> list[Array]:
    """trust-constr's `v`, for L = f + v·c: an array for each constraint, then the bounds'."""
    sides = zip(multipliers.eq, multipliers.ineq[::2], multipliers.ineq[1::2], strict=True)
    v = [_signed(rows, x, *own) for rows, own in zip(model.constraints, sides, strict=True)]
    return v + [multipliers.upper - multipliers.lower] * bounded


def _signed(rows: Constraint, x: Array, equal: Array, lower: Array, upper: Array) -> Array:
    v = jnp.zeros(jax.eval_shape(rows.values, x).size, x.dtype)
    for mask, part in zip(rows.sides, (-equal, -lower, upper), strict=True):
        v = v.at[np.flatnonzero(np.broadcast_to(np.frombuffer(mask, bool), v.shape))].add(part)
    return v


def _constrained(model: Model, x: Array, v: list[Array], bounded: bool) -> dict[str, Any]:
    def constraints(x: Array) -> list[Array]:
        return [rows.values(x) for rows in model.constraints] + [x] * bounded

    def lagrangian(x: Array) -> Array:
        return objective(x, model) + sum(map(jnp.dot, v, constraints(x)))

    fields = {
        "grad": _derivative(lambda x: objective(x, model), x)(x),
        "lagrangian_grad": _derivative(lagrangian, x)(x),
        "constr": constraints(x),
    }
    if x.size * sum(part.size for part in v) <= LARGEST_MATRIX:
        fields["jac"] = _derivative(constraints, x)(x)
    return fields


def _derivative(function: Callable[[Array], Any], x: Array) -> Callable[[Array], Any]:
    """In reverse mode, unless the function has forward mode alone, as a `while_loop` does."""
    try:
        jax.eval_shape(jax.jacrev(function), x)
    except NO_SUCH_MODE:
        return jax.jacfwd(function)
    return jax.jacrev(function)
