"""Keeping the derivatives of maxima and minima right under XLA's optimiser.

JAX finds which operand won by testing it for equality with the result. XLA may compute the operand
twice, in two kernels, and fuse a product and a sum into one rounding in only one of them. No
operand then equals the result, and the derivative is zero or NaN at a smooth point. So each such
operand is computed once, and all that read it afterwards read that copy.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import linear_util
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, no_effects, subjaxprs
from jax.interpreters import ad, batching, mlir

from jaxnlp._jax.lanes.storing import divided_by_one
from jaxnlp._jax.primitives import parameters

# `reduce` and `reduce_window` take any function, which may be a maximum.
_CHOOSERS = frozenset(
    "clamp cummax cummin max min reduce reduce_max reduce_min reduce_window "
    "reduce_window_max reduce_window_min scatter-max scatter-min".split()
)

ONCE = "jaxnlp_rounded_once"
_once = Primitive(ONCE)
_once.def_abstract_eval(lambda aval: aval)
_once.def_impl(lambda value: value)
batching.defvectorized(_once)
# No tangent is compared with anything.
ad.defjvp(_once, lambda tangent, value: tangent)


def _barrier(value: Array) -> Array:
    return lax.optimization_barrier(value)


mlir.register_lowering(_once, mlir.lower_fun(_barrier, False))
mlir.register_lowering(_once, mlir.lower_fun(divided_by_one, False), platform="cpu")


def rounded_once(value: Array) -> Array:
    """The value, of which all readers see one copy."""
    return _once.bind(value)


def with_exact_ties(jaxpr: Any) -> Any:
    """The same function, open or closed; the same object if there is nothing to change."""
    return _Rewriter().visit(jaxpr)


class _Rewriter:
    """Keeps one copy of a jaxpr that is called many times, since JAX caches by identity."""

    def __init__(self) -> None:
        self._done: dict[int, Any] = {}

    def visit(self, value: Any) -> Any:
        """A parameter of an equation, with any jaxprs in it rewritten."""
        if isinstance(value, tuple):
            parts = [self.visit(part) for part in value]
            if all(new is old for new, old in zip(parts, value, strict=True)):
                return value
            return tuple(parts) if type(value) is tuple else type(value)(*parts)
        if isinstance(value, Jaxpr):
            if id(value) not in self._done:
                self._done[id(value)] = self._jaxpr(value)
            return self._done[id(value)]
        if isinstance(getattr(value, "jaxpr", None), Jaxpr):  # A closed one, before JAX 0.12.
            inner = self.visit(value.jaxpr)
            return value if inner is value.jaxpr else value.replace(jaxpr=inner)
        return value

    def _jaxpr(self, jaxpr: Jaxpr) -> Jaxpr:
        copies: dict[Any, Any] = {}
        read: Callable[[Any], Any] = lambda atom: (
            atom if isinstance(atom, Literal) else copies.get(atom, atom)
        )
        rewritten = []
        for equation in jaxpr.eqns:
            if equation.primitive.name not in _CHOOSERS:
                equation = self._inside(equation)
            else:
                for atom in equation.invars:
                    if _is_rounded(atom) and atom not in copies:
                        copies[atom] = Var(atom.aval)
                        rewritten.append(_copying(equation, atom, copies[atom]))
            if copies:
                equation = equation.replace(invars=list(map(read, equation.invars)))
            rewritten.append(equation)
        if not copies and all(new is old for new, old in zip(rewritten, jaxpr.eqns, strict=True)):
            return jaxpr
        return jaxpr.replace(eqns=rewritten, outvars=list(map(read, jaxpr.outvars)))

    def _inside(self, equation: JaxprEqn) -> JaxprEqn:
        old = equation.params
        if equation.primitive.name == "custom_jvp_call" and parameters(equation) is not None:
            new = {**old, "jvp_jaxpr_fun": _rewriting(old["jvp_jaxpr_fun"])}
            # The function itself, such as a ReLU, is not differentiated, but may hold a derivative.
            if _tests_equality(old["call_jaxpr"].jaxpr):
                new["call_jaxpr"] = self.visit(old["call_jaxpr"])
        else:
            new = {name: self.visit(value) for name, value in old.items()}
        return equation if all(new[k] is old[k] for k in old) else equation.replace(params=new)


def _is_rounded(atom: Any) -> bool:
    return not isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _copying(reader: JaxprEqn, source: Any, copy: Var) -> JaxprEqn:
    return reader.replace(
        primitive=_once, invars=[source], outvars=[copy], params={}, effects=no_effects
    )


def _tests_equality(jaxpr: Jaxpr) -> bool:
    own = any(equation.primitive.name == "eq" for equation in jaxpr.eqns)
    return own or any(map(_tests_equality, subjaxprs(jaxpr)))


def _rewriting(rule: Any) -> Any:
    """A custom rule is traced only when it is needed, and so is rewritten then."""
    traced: dict[tuple[bool, ...], Any] = {}

    def trace(*zeros: bool) -> Any:
        if zeros not in traced:
            jaxpr, *rest = rule.call_wrapped(*zeros)
            traced[zeros] = (with_exact_ties(jaxpr), *rest)
        return traced[zeros]

    return linear_util.wrap_init(trace, debug_info=rule.debug_info)
