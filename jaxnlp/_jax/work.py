"""How much work a traced function does, and how much memory it needs."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

TRIPS = 200  # of a loop whose length is unknown: what an iterative solver or an integrator takes
PRODUCT_SPEED = 15  # multiplications in a dense product, in the time of one elementwise result


def work(function: Callable[..., Any], *inputs: Any) -> float:
    """Roughly the number of elementwise results that take as long as an evaluation."""
    return _work(jax.make_jaxpr(function)(*inputs))


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name, parameters = equation.primitive.name, equation.params
        made = sum(getattr(var.aval, "size", 0) for var in equation.outvars)
        shapes: list[Any] = [getattr(var.aval, "shape", ()) for var in equation.invars]
        if name == "dot_general":
            (contracted, _), _ = parameters["dimension_numbers"]
            made *= 1 + math.prod(shapes[0][axis] for axis in contracted) / PRODUCT_SPEED
        elif name == "conv_general_dilated":
            channels = shapes[1][parameters["dimension_numbers"].rhs_spec[0]]
            made *= 1 + math.prod(shapes[1]) / max(channels, 1) / PRODUCT_SPEED
        called = [parameters["jaxprs"].solve] if name == "custom_linear_solve" else None
        inside = max(map(_work, called or jaxprs_in_params(parameters)), default=0)
        trips = parameters["length"] if name == "scan" else TRIPS if name == "while" else 1
        if name == "jaxnlp_mapped":
            made += parameters["work"].cost * parameters["grid"].count
        total += made + trips * inside
    return total


def peak_bytes(function: Callable[..., Any], *inputs: Any) -> int:
    """The most that its arrays hold at once if none is fused away, without its inputs."""
    return max(1, _peak(jax.make_jaxpr(function)(*inputs)))


def _peak(jaxpr: Any) -> int:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    made = {var for equation in jaxpr.eqns for var in equation.outvars}
    own = lambda atoms: made.intersection(a for a in atoms if not isinstance(a, Literal))
    live = own(jaxpr.outvars)
    peak = held = sum(map(_bytes, live))
    for equation in reversed(jaxpr.eqns):
        read, written = own(equation.invars) - live, live.intersection(equation.outvars)
        held += sum(map(_bytes, read))
        peak = max(peak, held + max(map(_peak, jaxprs_in_params(equation.params)), default=0))
        held -= sum(map(_bytes, written))
        live |= read
    return peak


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
