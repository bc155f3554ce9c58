"""What a function computes, read off its trace, as a key for the code compiled from it."""

import contextlib
import enum
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal

from jaxnlp._jax.mapping import put_off_by

# What JAX raises for a function that lacks a mode of differentiation.
NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError)
_SIMPLE = (type(None), bool, int, float, complex, str, bytes, np.dtype, enum.Enum)


class Fingerprint:
    """A digest of the operations of `function(x, values)`, and of each array that it captured.

    Attributes:
        complete: the trace holds no Python code, such as a host callback or a derivative rule.
            Two functions with equal and complete fingerprints are interchangeable.
        size: the bytes in those arrays.
    """

    def __init__(self, function: Callable[[Array, Any], Any], x: Any, values: Any) -> None:
        self.complete, self.size = True, 0
        self._known = True
        self._mutable: list[np.ndarray] = []
        self._parts: list[bytes] = []
        traced, result = jax.make_jaxpr(function, return_shape=True)(x, values)
        self._add((str(jax.tree.structure(result)), traced))
        if not self.complete:
            # A derivative rule may read arrays that the function itself does not.
            for differentiate in (_reverse, _forward):
                with contextlib.suppress(*NO_SUCH_MODE):
                    self._add(jax.make_jaxpr(differentiate(function))(x, values))
                    break
        self._digest = hashlib.sha256(b"|".join(self._parts)).digest()
        del self._parts

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not (isinstance(other, Fingerprint) and self._known and other._known):
            return False
        # Cached code may still refer to its NumPy arrays, and they may have changed since.
        return self._digest == other._digest and all(
            np.array_equal(mine, theirs, equal_nan=mine.dtype.kind in "fc")
            for mine, theirs in zip(self._mutable, other._mutable, strict=False)
        )

    def _add(self, item: Any) -> None:
        if isinstance(item, jax.core.Tracer):
            self._known = False
        elif isinstance(item, Jaxpr) or type(item).__name__ == "ClosedJaxpr":  # before JAX 0.12
            self._add_jaxpr(item)
        elif isinstance(item, _SIMPLE):
            self._parts.append(repr(item).encode())
        elif isinstance(item, tuple | list):
            self._parts.append(f"{type(item).__name__}{len(item)}".encode())
            for entry in item:
                self._add(entry)
        elif hasattr(item, "__array__") and not isinstance(item, type):
            self._add_array(item)
        else:
            text = repr(item)
            # An address says nothing, and may be new at each trace.
            self._parts.append(re.sub(r"0x[0-9a-f]+", "", text).encode())
            own = isinstance(item, frozenset) or type(item).__module__.startswith("jax")
            self.complete &= own and not callable(item) and not hasattr(item, "call_wrapped")
            self.complete &= "0x" not in text

    def _add_array(self, array: Any) -> None:
        is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        values = np.asarray(jax.random.key_data(array) if is_key else array)
        self._parts.append(f"{array.dtype}{values.shape}".encode())
        self._parts.append(hashlib.sha256(values.tobytes()).digest())
        self.size += values.nbytes
        if not isinstance(array, Array):
            self._mutable.append(values)

    def _add_jaxpr(self, traced: Any) -> None:
        jaxpr = getattr(traced, "jaxpr", traced)
        numbers: dict[Any, int] = {}

        def named(variables: Any) -> list[Any]:
            return [
                (str(v.aval), v.val if isinstance(v, Literal) else f"v{number(v)}")
                for v in variables
            ]

        def number(variable: Any) -> int:
            return numbers.setdefault(variable, len(numbers))

        self._add((getattr(traced, "consts", ()), named(jaxpr.constvars), named(jaxpr.invars)))
        self.complete &= not jaxpr.effects
        for equation in jaxpr.eqns:
            primitive = equation.primitive
            self._add((primitive.name, id(primitive), sorted(equation.params.items())))
            self._add((named(equation.invars), named(equation.outvars), put_off_by(equation)))
        self._add(named(jaxpr.outvars))


def _reverse(function: Callable[[Array, Any], Any]) -> Callable[[Array, Any], Any]:
    def pulled_back(x: Array, values: Any) -> Any:
        result, pullback = jax.vjp(lambda x: function(x, values), x)
        return pullback(result)

    return pulled_back


def _forward(function: Callable[[Array, Any], Any]) -> Callable[[Array, Any], Any]:
    return lambda x, values: jax.jvp(lambda x: function(x, values), (x,), (x,))


def without_derivative(compute: Callable[[], Any]) -> Any:
    """`compute()`, which is never differentiated, whatever traced values it reads."""
    traced, result = jax.make_jaxpr(compute, return_shape=True)()
    constants = [
        lax.stop_gradient(c) if isinstance(c, jax.core.Tracer) else c for c in traced.consts
    ]
    return jax.tree.structure(result).unflatten(jax.core.eval_jaxpr(traced.jaxpr, constants))
