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
from jax.core import Tracer

from jaxnlp.core.solution import Solution
from jaxnlp.core.status import MESSAGES, Status
from jaxnlp.monitor import Callback, Snapshot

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
        if isinstance(self.status, Tracer) or not hasattr(self.status, "dtype"):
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


def read_callback(callback: Any) -> Callback | None:
    """SciPy's callback as one of ours."""
    return None if callback is None else _SciPyCallback(callback)


class _SciPyCallback(Callback):
    """Calls the function after each iteration, in whichever of SciPy's forms it takes."""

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
        names, required = _parameters(self.function)
        try:
            if names == ["intermediate_result"]:
                answer = self.function(intermediate_result=state)
            else:
                answer = self.function(x, state) if required == 2 else self.function(x)
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            warnings.warn(
                "`callback` asked to stop, but a compiled solve cannot be stopped from the host. "
                'Use `tol` or options={"maxiter": ...}.',
                stacklevel=1,
            )


def _parameters(function: Callable[..., Any]) -> tuple[list[str], int]:
    """The names of the parameters, and how many must be given by position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # some built-in functions have no signature
        parameters = ()
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return [p.name for p in parameters], len(required)


def _message(code: Any) -> str:
    status = Status(int(code))
    return f"{status.name}: {MESSAGES[status]}"
