"""Which entries of a derivative can be other than zero, for any input.

The directional derivative is traced, and the direction is followed through it. Custom derivative
rules are thus honoured, and whatever is not a constant when tracing may take any value.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.ref
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from scipy import sparse

from jaxnlp._jax.primitives import CALLS, MISREAD, bind, parameters
from jaxnlp._jax.sparsity.constants import is_exact
from jaxnlp._jax.sparsity.facts import (
    Facts,
    Links,
    NoStructure,
    either,
    identity,
    is_numeric,
    joined,
)
from jaxnlp._jax.sparsity.rules import EXACT_RULES, SUPPORT_RULES
from jaxnlp._jax.sparsity.scans import follow_scan
from jaxnlp._jax.tracing import largest_array

MOST_ENTRIES = 100_000_000  # in an array that is followed, which takes some bytes for each


class ReverseOnly(NoStructure):
    """The function has no directional derivative, though it may have a gradient."""


def jacobian_pattern(function: Callable[..., Array], x: Any, *others: Any) -> Links:
    """The pattern of the Jacobian of the vector `function(x, *others)` in the vector x.

    Only the shapes and dtypes of the arguments matter.
    """

    def derivative(direction: Array, x: Array, *others: Any) -> Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (direction,))[1]

    traced = jax.make_jaxpr(derivative)(x, x, *others)
    live = traced.replace(jaxpr=dce_jaxpr(traced.jaxpr, [True], instantiate=True)[0])
    if (largest := largest_array(live)) > MOST_ENTRIES:
        raise NoStructure(f"its functions make an array of {largest:,} entries")
    inputs = [Facts.unknown(x, identity(x.size)), *map(Facts.unknown, traced.in_avals[1:])]
    with np.errstate(all="ignore"):
        (result,) = follow(live, inputs)
    if result.reads is None:
        return sparse.csr_array((result.size, x.size), dtype=bool)
    return result.reads.sorted_indices()


def follow(function: Any, inputs: Sequence[Facts]) -> list[Facts]:
    """The facts of the results of a jaxpr, open or closed."""
    jaxpr = getattr(function, "jaxpr", function)
    constants = map(_facts_of, getattr(function, "consts", ()))
    facts = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))
    last_use = {id(atom): eqn for eqn in jaxpr.eqns for atom in eqn.invars}
    last_use |= {id(atom): None for atom in jaxpr.outvars}

    def read(atom: Any) -> Facts:
        if isinstance(atom, Literal):
            aval: Any = atom.aval
            return _facts_of(np.asarray(atom.val, aval.dtype))
        return facts[atom]

    for eqn in jaxpr.eqns:
        facts.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
        for atom in eqn.invars:
            if not isinstance(atom, Literal) and last_use[id(atom)] is eqn:
                facts.pop(atom, None)
    return list(map(read, jaxpr.outvars))


def _facts_of(constant: Any) -> Facts:
    aval = jax.typeof(constant)
    if isinstance(constant, jax.core.Tracer | jax.Ref) or not is_numeric(aval):
        return Facts.unknown(aval)
    return Facts.constant(np.asarray(constant, aval.dtype))


def _apply(eqn: JaxprEqn, operands: list[Facts]) -> list[Facts]:
    outs: list[Any] = [var.aval for var in eqn.outvars]
    if any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in eqn.invars):
        raise NoStructure("it uses mutable arrays, which hide what depends on what")
    if eqn.primitive.name == "custom_lin":
        raise ReverseOnly("it applies a `jax.custom_vjp` function in forward mode")
    try:
        result = _by_rule(eqn, outs, operands)
    except MISREAD:
        result = None
    results = [result] if isinstance(result, Facts) else result
    shapes = [getattr(out, "shape", ()) for out in outs]
    if results is None or [facts.shape for facts in results] != shapes:
        return _assume_the_worst(outs, operands)
    return results


def _by_rule(eqn: JaxprEqn, outs: list[Any], operands: list[Facts]) -> Facts | list[Facts] | None:
    name, params = eqn.primitive.name, parameters(eqn)
    if name == "call_hi_primitive":
        return follow(_expanded(eqn), operands)
    if params is None:
        return None
    if name in CALLS:
        return follow(params[CALLS[name]], operands)
    if name == "cond":
        return _follow_cond(params["branches"], *operands)

    numeric = all(is_numeric(atom.aval) for atom in (*eqn.invars, *eqn.outvars))
    if numeric and outs and all(out.size == 0 for out in outs):
        return [Facts.unknown(out) for out in outs]
    if numeric and name in EXACT_RULES:
        return EXACT_RULES[name](outs[0], *operands, **params)
    if numeric and all(operand.known.all() for operand in operands) and is_exact(eqn):
        return _run(eqn, operands)
    if name == "scan":
        return follow_scan(follow, outs, operands, **params)
    if name == "custom_linear_solve":
        return _follow_linear_solve(operands, **params)
    if numeric and name in SUPPORT_RULES:
        return SUPPORT_RULES[name](outs[0], *operands, **params)
    return None


def _expanded(eqn: JaxprEqn) -> Any:
    """The jaxpr of a primitive that JAX defines by others, such as `jnp.searchsorted`."""
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    traced: Any = jax.jit(lambda *operands: bind(eqn, operands)).trace(*shapes)
    return traced.lojax.jaxpr


def _run(eqn: JaxprEqn, operands: list[Facts]) -> list[Facts]:
    """Work out a constant."""
    with jax.ensure_compile_time_eval():
        results = bind(eqn, [operand.numbers for operand in operands])
    return list(map(_facts_of, results))


def _assume_the_worst(outs: list[Any], operands: list[Facts]) -> list[Facts]:
    """Every entry of every result may depend on every entry of every operand."""
    varying = [operand for operand in operands if operand.reads is not None]
    if not varying:
        return [Facts.unknown(out) for out in outs]
    # An unknown primitive need not map zero to zero, so only what is read carries over.
    source, one_pool = joined(varying), np.zeros((), int)
    return [
        Facts.unknown(
            out, source.pooled(one_pool, one_pool, out).reads if is_numeric(out) else None
        )
        for out in outs
    ]


def _follow_cond(branches: Sequence[Any], index: Facts, *operands: Facts) -> list[Facts]:
    if index.known:
        return follow(branches[int(index.numbers.clip(0, len(branches) - 1))], operands)
    results = [follow(branch, operands) for branch in branches]
    return [either(cases) for cases in zip(*results, strict=True)]


def _follow_linear_solve(operands: list[Facts], *, const_lengths: Any, jaxprs: Any) -> list[Facts]:
    start = const_lengths.matvec + const_lengths.vecmat
    constants = operands[start : start + const_lengths.solve]
    return follow(jaxprs.solve, constants + operands[sum(const_lengths) :])
