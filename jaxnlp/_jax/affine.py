"""The entries of a function that are affine in its argument.

A vanishing second derivative would not tell: `abs` and `floor` have one too. So the function is
evaluated with NaN for the result of each operation that is not known to be affine.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxnlp._jax.primitives import CALLS, bind, parameters

LINEAR = set(
    "add add_any broadcast_in_dim concatenate copy cumsum dynamic_slice "
    "dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add scatter-sub "
    "select_n slice split squeeze stack sub tile transpose unstack".split()
)
BILINEAR = {"bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated", "dot_general", "mul"}

# A value, and whether it depends on the argument.
Marked = tuple[Any, bool]


def affine_entries(
    function: Callable[[Array], Array], like: Any, identities: Collection[str] = ()
) -> Callable[[Array], Array]:
    """The same function where it is seen to be affine, and NaN elsewhere.

    `identities` names jitted functions of one array that are to be read as returning it.
    """
    traced = jax.make_jaxpr(function)(like)
    return lambda x: _call(traced, [(x, True)], identities)[0][0]


def _call(traced: Any, inputs: Sequence[Marked], identities: Collection[str]) -> list[Marked]:
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = [(constant, False) for constant in getattr(traced, "consts", ())]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))
    read = lambda atom: (atom.val, False) if isinstance(atom, Literal) else values[atom]
    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], identities)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[Marked], identities: Collection[str]) -> list[Marked]:
    name, params = equation.primitive.name, parameters(equation)
    varying = [varies for _, varies in operands]
    if any(varying) and params is not None and name in CALLS:
        if params.get("name") in identities:
            return operands
        return _call(params[CALLS[name]], operands, identities)
    if not any(varying) or _is_affine(equation, varying):
        return [(result, any(varying)) for result in bind(equation, [v for v, _ in operands])]
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    return [
        (jnp.full(a.shape, jnp.nan, a.dtype) if _is_real(a) else jnp.zeros(a.shape, a.dtype), True)
        for a in avals
    ]


def _is_affine(equation: JaxprEqn, varying: list[bool]) -> bool:
    """Whether it is so in the operands that vary. No index or condition may."""
    name = equation.primitive.name
    moving: list[Any] = [
        atom for atom, varies in zip(equation.invars, varying, strict=True) if varies
    ]
    if not all(_is_real(atom.aval) for atom in (*moving, *equation.outvars)):
        return False
    if (
        name == "convert_element_type"
    ):  # One that narrows rounds more than the result's dtype shows.
        return equation.params["new_dtype"].itemsize >= moving[0].aval.dtype.itemsize
    return (
        name in LINEAR
        or (name in BILINEAR and len(moving) == 1)
        or (name == "div" and not varying[1])
    )


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)
