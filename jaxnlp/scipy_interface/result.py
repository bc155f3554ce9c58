"""A solution and its iterates, under SciPy's names."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnlp.core.solution import Solution
from jaxnlp.core.status import MESSAGES, Status
from jaxnlp.monitor import Snapshot

_KEYS = ("message", "success", "status", "fun", "x", "nit", "nfev", "maxcv")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class OptimizeResult(Mapping[str, Any]):
    """What `minimize` returns: a pytree, read as `result.x` or `result["x"]`.

    Attributes:
        x: the solution; after a failure, the best point seen.
        fun: the objective at `x`.
        status: an integer that compares with `Status`; 0 is success.
        nit: the iterations taken.
        nfev: the points at which the functions were evaluated.
        maxcv: the largest constraint violation at `x`.
    """

    x: Array
    fun: Array
    status: Array
    nit: Array
    nfev: Array
    maxcv: Array

    @classmethod
    def of(cls, solution: Solution) -> "OptimizeResult":
        violation = solution.residuals.feasibility
        return cls(solution.x, solution.value, solution.status, *solution.stats, violation)

    @property
    def success(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with what to try after a failure; for a batch, an array of them."""
        if isinstance(self.status, jax.core.Tracer) or not hasattr(self.status, "dtype"):
            return "Not known while tracing: return the result, and read its message then."
        return np.vectorize(_message, otypes=[object])(np.asarray(self.status))[()]

    def __getitem__(self, key: str) -> Any:
        if key not in _KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    def __repr__(self) -> str:
        return "\n".join(f"{key:>8}: {value!s}" for key, value in self.items())


def print_message(status: Array) -> None:
    """The last line of `disp`."""
    print(_message(status))


def read_callback(callback: Any) -> Callable[[Snapshot], None] | None:
    """SciPy's callback as one of ours."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"`callback` must be a function of the iterate, not {callback!r}.")
    try:
        parameters = inspect.signature(callback).parameters.values()
    except ValueError:  # some built-in functions have no signature
        parameters = ()
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    by_name = [p.name for p in parameters] == ["intermediate_result"]
    return _Callback(callback, by_name, takes_state=len(required) == 2)


@dataclass(frozen=True, eq=False)
class _Callback:
    """Equal for equal functions, so that wrapping one again compiles nothing."""

    function: Callable[..., Any]
    by_name: bool
    takes_state: bool

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and other.function == self.function

    def __hash__(self) -> int:
        return hash(type(self.function))  # the function itself may be an unhashable object

    def __call__(self, snapshot: Snapshot) -> None:
        if snapshot.iteration == 0:
            return
        x = np.array(snapshot.x)
        state = SimpleNamespace(
            x=x,
            fun=float(snapshot.value),
            nit=int(snapshot.iteration),
            maxcv=float(snapshot.residuals.feasibility),
        )
        try:
            if self.by_name:
                answer = self.function(intermediate_result=state)
            else:
                answer = self.function(x, state) if self.takes_state else self.function(x)
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            warnings.warn(
                "`callback` asked to stop, but a compiled solve cannot be stopped from the host. "
                'Use `tol` or options={"maxiter": ...}.',
                stacklevel=1,
            )


def _message(code: Any) -> str:
    status = Status(int(code))
    return f"{status.name}: {MESSAGES[status]}"
