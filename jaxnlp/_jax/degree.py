"""The degree of a function's results as polynomials in its argument, read off its jaxpr."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxnlp._jax.affine import BILINEAR, LINEAR
from jaxnlp._jax.primitives import CALLS, parameters

_MOVES = {"convert_element_type", "device_put", "pvary", "reshard", "sharding_constraint"}
# A derivative of the user's own need not be that of the polynomial.
_TRANSPARENT = {name: key for name, key in CALLS.items() if not name.startswith("custom")}


def degrees(
    function: Callable[[Any], Any], like: Any, identities: Collection[str] = ()
) -> list[float]:
    """An upper bound for each result; infinite unless it is seen to be a polynomial.

    `identities` names jitted functions of one array that are to be read as returning it.
    """
    return _call(jax.make_jaxpr(function)(like), [1], identities)


def _call(traced: Any, inputs: Sequence[float], identities: Collection[str]) -> list[float]:
    jaxpr = getattr(traced, "jaxpr", traced)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    read = lambda atom: 0 if isinstance(atom, Literal) else known.get(atom, 0)
    for equation in jaxpr.eqns:
        if any(operands := [read(atom) for atom in equation.invars]):
            known.update(zip(equation.outvars, _apply(equation, operands, identities), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[float], identities: Collection[str]) -> list[float]:
    name, params = equation.primitive.name, parameters(equation)
    if params is None:
        return [math.inf] * len(equation.outvars)
    if name in _TRANSPARENT:
        same = params.get("name") in identities
        return operands if same else _call(params[_TRANSPARENT[name]], operands, identities)
    if name == "cond" and not operands[0]:
        each = [_call(branch, operands[1:], identities) for branch in params["branches"]]
        return [max(results) for results in zip(*each, strict=True)]
    if name == "scan":
        return _scan(params, operands, identities)
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    degree = _of_operation(equation, operands)
    return [degree if jnp.issubdtype(aval.dtype, jnp.floating) else math.inf for aval in avals]


def _of_operation(equation: JaxprEqn, operands: list[float]) -> float:
    name, last = equation.primitive.name, equation.invars[-1]
    if name in LINEAR or name in _MOVES:
        return max(operands)
    if name in BILINEAR:
        return sum(operands)
    if (name == "div" and not operands[1]) or (name == "triangular_solve" and not operands[0]):
        return max(operands)
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(last, Literal) and np.ndim(last.val) == 0:
        power = float(last.val)
    return operands[0] * power if power in (1, 2) else math.inf


def _scan(
    params: dict[str, Any], operands: list[float], identities: Collection[str]
) -> list[float]:
    """The body is run until the carry's degrees settle. One that has grown twice grows for ever."""
    first, count = params["num_consts"], params["num_carry"]
    carry = operands[first : first + count]
    while True:
        inputs = [*operands[:first], *carry, *operands[first + count :]]
        results = _call(params["jaxpr"], inputs, identities)
        grown = [
            old if new <= old else new if new <= 2 else math.inf
            for old, new in zip(carry, results, strict=False)
        ]
        if grown == carry:
            return [*carry, *results[count:]]
        carry = grown
