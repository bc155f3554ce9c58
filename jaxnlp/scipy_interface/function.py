"""A function written for SciPy, made safe to compile.

SciPy calls a function afresh at each solve, with plain Python `args`. So its users change globals
and attributes between solves, and pass sizes and flags. Compiled code would miss the first and
reject the second. One trace at each call, which is far cheaper than compiling, serves both.
"""

import contextlib
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnlp._jax.fingerprint import Fingerprint
from jaxnlp._jax.tracing import is_outermost
from jaxnlp.core.inputs import Static, check_real, traceable
from jaxnlp.core.trees import Skeleton
from jaxnlp.runtime.table import Keyed, Kind
from jaxnlp.scipy_interface.untraced import Given, Host, on_host


class Function(NamedTuple):
    """`fun(x, *args)`, with the name that errors call it by. The numbers in `args` are traced."""

    name: str
    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def call(self, x: Array) -> Any:
        args = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
            self.args,
            is_leaf=lambda node: isinstance(node, Static),
        )
        return self.fun(x, *args)


class Untraceable(Exception):
    """JAX cannot trace a function. The cause is JAX's own error."""


def read_function(
    name: str, fun: Any, args: tuple[Any, ...], x: Any, host: Host | None, given: Given
) -> Function:
    """The function as it stands now, with as much of `args` traced as it allows.

    One that cannot be traced at all goes to the host, with the derivatives that are given.
    """
    if not callable(fun):
        raise TypeError(f"`{name}` needs a function of x, not {fun!r}.")
    sizes = jax.tree.map(lambda leaf: Static(leaf) if _is_whole(leaf) else leaf, args)
    for passed in (args, sizes) if args else ():
        with contextlib.suppress(Exception):
            return _Keyed.of(Function(name, fun, passed), x, (fun, passed))
    try:
        try:  # It may give its data to NumPy, or branch on them.
            return _Keyed.of(Function(name, lambda x: fun(x, *args), ()), x, (fun, args))
        except Exception as error:
            if not is_outermost():
                raise
            if host is None:
                raise Untraceable from error
        untraced = host.add(name, fun, args, given)
        return Function(name, on_host, (np.int32(untraced.ticket), Static(untraced.rows)))
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        raise TypeError(
            f"`{name}` failed when called with x and {len(args)} more arguments. "
            '`args` goes to `fun` alone; a dict constraint takes its own "args".'
        ) from error


def _is_whole(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Integral | np.bool_)


class _Keyed(Keyed):
    """A function that keys the compilation by what it computes now, and not by its identity."""

    def __init__(self, function: Function, x: jax.ShapeDtypeStruct, source: Any) -> None:
        self._skeleton, values = Skeleton.split(function)
        fingerprint = Fingerprint(lambda x, values: self(x, values), x, values)
        self.kind = Kind.of(source)[0].by_content(fingerprint)

    @classmethod
    def of(cls, function: Function, x: jax.ShapeDtypeStruct, source: Any) -> Function:
        """`source` holds the user's objects that the function is made of."""
        return Function(function.name, cls(function, x, source), (Skeleton.split(function)[1],))

    def __call__(self, x: Array, values: list[Any]) -> Any:
        function = self._skeleton.fill(values)
        with traceable(function.name):
            result = function.call(x)
        check_real(function.name, result)
        return result
