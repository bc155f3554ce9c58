"""A function written for SciPy, made safe to compile.

SciPy calls a function afresh at each solve, with plain Python `args`. So its users change globals
and attributes between solves, and pass sizes and flags. Compiled code would miss the first and
reject the second. One trace at each call, which is far cheaper than compiling, serves both.
"""

import hashlib
import numbers
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr

from jaxnlp.core.inputs import Static, check_real, traceable
from jaxnlp.core.trees import Skeleton


class Function(NamedTuple):
    """`fun(x, *args)`, with the name that errors call it by.

    `fingerprint` is there to key the compilation: it changes with whatever `fun` reads.
    """

    name: str
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    fingerprint: Hashable = None

    def call(self, x: Array) -> Any:
        args = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
            self.args,
            is_leaf=lambda node: isinstance(node, Static),
        )
        try:
            with traceable(self.name):
                result = self.fun(x, *args)
        except TypeError as error:
            if "positional argument" not in str(error):
                raise
            raise TypeError(
                f"`{self.name}` failed when called with x and {len(args)} more arguments. "
                '`args` goes to `fun` alone; a dict constraint takes its own "args".'
            ) from error
        check_real(self.name, result)
        return result


def read_function(name: str, fun: Any, args: tuple[Any, ...], x: jax.ShapeDtypeStruct) -> Function:
    """The function as it stands now. Whole numbers in `args` are traced if it allows that."""
    if not callable(fun):
        raise TypeError(f"`{name}` needs a function of x, not {fun!r}.")
    try:
        return _fingerprinted(Function(name, fun, args), x)
    except (TypeError, IndexError):
        if not any(map(_is_whole, jax.tree.leaves(args))):
            raise
    constants = jax.tree.map(lambda leaf: Static(leaf) if _is_whole(leaf) else leaf, args)
    return _fingerprinted(Function(name, fun, constants), x)


def _is_whole(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Integral | np.bool_)


def _fingerprinted(function: Function, x: jax.ShapeDtypeStruct) -> Function:
    skeleton, values = Skeleton.split(function)
    traced = jax.make_jaxpr(lambda x, values: skeleton.fill(values).call(x))(x, values)
    return function._replace(fingerprint=_fingerprint(traced))


def _fingerprint(traced: ClosedJaxpr) -> Hashable:
    """A digest of the operations and of the arrays that they captured."""
    if any(isinstance(constant, Tracer) for constant in traced.consts):
        return object()  # The value is unknown, so it matches no other.
    # A host callback prints with its address, which may be new at each trace.
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
    for constant in traced.consts:
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()
