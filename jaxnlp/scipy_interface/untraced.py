"""Functions that JAX cannot trace, such as those written with NumPy. They run on the host.

The program holds only a ticket for each, so that one program serves all of the same shapes.
"""

import contextlib
import contextvars
import functools
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.inputs import check_real
from jaxnlp.scipy_interface.differences import NESTED_STEP, STEP, differences
from jaxnlp.scipy_interface.warn import warn

_tickets = itertools.count()
_open: dict[int, "Untraced"] = {}


class Given(NamedTuple):
    """The derivatives that came with a function, in SciPy's forms. Others are estimated.

    Attributes:
        weighted: `hess` is a constraint's, and takes x and a weight for each row.
    """

    jac: Any = None
    hess: Any = None
    hessp: Any = None
    weighted: bool = False

    @property
    def first(self) -> bool:
        return self.jac is True or callable(self.jac)

    @property
    def second(self) -> bool:
        """Whether second derivatives are given, or differences for them are asked for."""
        return callable(self.hess) or callable(self.hessp) or isinstance(self.hess, str)


class Host:
    """The untraced functions of one call of `minimize`, which it calls one at a time.

    Attributes:
        error: the first that any of them raised. After it they are not called again.
    """

    _advised = False

    def __init__(self, x0: np.ndarray, lower: Any, upper: Any, options: Mapping[str, Any]) -> None:
        self.lower = np.broadcast_to(-np.inf if lower is None else lower, x0.shape)
        self.upper = np.broadcast_to(np.inf if upper is None else upper, x0.shape)
        self.x0, self._options = np.clip(x0, self.lower, self.upper), options
        self.functions: dict[str, Untraced] = {}
        self.error: BaseException | None = None
        self.lock, self.context = threading.Lock(), contextvars.copy_context()

    @contextlib.contextmanager
    def serving(self) -> Iterator[None]:
        """In float64 on the CPU, as the functions themselves compute."""
        try:
            with jax.enable_x64(True), jax.default_device("cpu"):
                yield
        finally:
            for function in self.functions.values():
                del _open[function.ticket]
        if self.error is not None:
            raise self.error

    def add(self, name: str, fun: Any, args: tuple[Any, ...], given: Given) -> "Untraced":
        function = self.functions[name] = Untraced(self, name, fun, args, given)
        _open[function.ticket] = function
        if not Host._advised:
            Host._advised = True
            warn(
                f"JAX cannot trace `{name}`, so it is called on the host. Written with jax.numpy, "
                "it would be faster, and its derivatives exact."
            )
        return function

    def steps(self, x: np.ndarray, relative: float) -> np.ndarray:
        if relative == STEP and "eps" in self._options:
            return np.broadcast_to(self._options["eps"], x.shape)
        if relative == STEP:
            relative = self._options.get("finite_diff_rel_step", STEP)
        return relative * np.maximum(np.abs(x), 1)


class Untraced:
    """One function to a vector of rows, with its first and second derivatives.

    Attributes:
        calls: of the user's function, `jac` and `hess`, by the order of the derivative.
    """

    def __init__(self, host: Host, name: str, fun: Any, args: Any, given: Given) -> None:
        self.host, self.name, self.given, self._fun, self._args = host, name, given, fun, args
        self.ticket, self.calls = next(_tickets) % 2**31, Counter()
        self._last: dict[int, tuple[bytes, Any]] = {}
        self.rows = self.at(0, host.x0).size

    def at(self, order: int, x: np.ndarray) -> np.ndarray:
        """A solver asks for the same thing more than once in a pass."""
        last = self._last.get(order)
        if last is None or last[0] != x.tobytes():
            found = (self._values, self._jacobian, self._hessians)[order](x)
            last = self._last[order] = x.tobytes(), found
        return last[1]

    def _call(self, order: int, function: Callable[..., Any], x: np.ndarray, *more: Any) -> Any:
        self.calls[order] += 1
        return function(x.copy(), *more, *self._args)

    def _values(self, x: np.ndarray) -> np.ndarray:
        result = self._call(0, self._fun, x)
        if self.given.jac is True:
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise ValueError("With `jac=True`, `fun` must return (value, gradient).")
            result, gradient = result
            self.calls[1] += 1
            self._last[1] = x.tobytes(), self._shaped("the gradient", gradient, 1, x.size)
        parts = None if result is None else [np.asarray(a) for a in jax.tree.leaves(result)]
        check_real(self.name, parts)
        return np.concatenate([np.zeros(0), *map(np.ravel, parts or ())])

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        if self.given.jac is True:
            self._last[0] = x.tobytes(), self._values(x)
            return self._last[1][1]
        if callable(self.given.jac):
            return self._shaped("`jac`", self._call(1, self.given.jac, x), self.rows, x.size)
        self.calls[1] += 1
        return self._differences(0, x, STEP)

    def _hessians(self, x: np.ndarray) -> np.ndarray:
        _, hess, hessp, weighted = self.given
        if callable(hess):
            weights = [(row,) for row in np.eye(self.rows)] if weighted else [()]
            found = [self._call(2, hess, x, *row) for row in weights]
        elif callable(hessp):
            found = [[self._call(2, hessp, x, column) for column in np.eye(x.size)]]
        else:
            estimate = self._differences(1, x, STEP if self.given.first else NESTED_STEP)
            return (estimate + estimate.swapaxes(1, 2)) / 2
        return np.stack([self._shaped("`hess`", matrix, x.size, x.size) for matrix in found])

    def _differences(self, order: int, x: np.ndarray, relative: float) -> np.ndarray:
        host, function = self.host, functools.partial(self.at, order)
        function(x)
        at_x = dict(self._last)
        found = differences(function, x, host.steps(x, relative), host.lower, host.upper)
        self._last = at_x
        return found

    def _shaped(self, what: str, matrix: Any, height: int, width: int) -> np.ndarray:
        if hasattr(matrix, "toarray") or hasattr(matrix, "matmat"):  # sparse, or an operator
            matrix = matrix @ np.eye(matrix.shape[1])
        matrix = np.array(matrix, float)
        if matrix.squeeze().shape != np.empty((height, width), bool).squeeze().shape:
            raise ValueError(
                f"For `{self.name}`, {what} has shape {matrix.shape}, but must have "
                f"{height} × {width} entries."
            )
        return matrix.reshape(height, width)


def on_host(x: Array, ticket: Array, rows: int) -> Array:
    """The rows of the function with this ticket, which JAX can differentiate twice."""
    return _derivative(0, rows, x, ticket)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(order: int, rows: int, x: Array, ticket: Array) -> Array:
    # As pairs of 32-bit words, since on XLA's threads JAX may round float64 to float32.
    shape = (rows, *[x.size] * order)
    words = jax.pure_callback(
        functools.partial(_serve, order, shape),
        jax.ShapeDtypeStruct((*shape, 2), np.uint32),
        ticket,
        lax.bitcast_convert_type(x, np.uint32),
        vmap_method="sequential",
    )
    return lax.bitcast_convert_type(words, x.dtype)


@_derivative.defjvp
def _next_order(order: int, rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    if order == 2:
        raise TypeError("A function that JAX cannot trace has no third derivative.")
    slope = _derivative(order + 1, rows, *primals)
    return _derivative(order, rows, *primals), jnp.sum(slope * tangents[0], axis=-1)


def _serve(order: int, shape: tuple[int, ...], ticket: Any, words: Any) -> np.ndarray:
    function, found = _open.get(int(np.asarray(ticket))), np.full(shape, np.nan)
    x = np.ascontiguousarray(words).view(float).ravel()
    if function is not None and np.isfinite(x).all():
        host = function.host
        with host.lock, jax.enable_x64(True):
            try:
                if host.error is None:
                    found[...] = host.context.run(function.at, order, x)
            except BaseException as error:  # XLA would hide its type. NaN soon ends the solve.
                host.error = error
    return found.reshape(-1).view(np.uint32).reshape(*shape, 2)
