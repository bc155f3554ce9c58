"""A callback in any of SciPy's forms."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnlp.monitor import STOPPED, Callback, Snapshot


class SciPyCallback(Callback):
    """Calls the function after each iteration. It stops the solve by raising `StopIteration`."""

    status = STOPPED
    true_stops = False

    def __call__(self, snapshot: Snapshot) -> bool:
        from scipy.optimize import OptimizeResult  # slow to import

        if snapshot.iteration == 0:
            return False
        x, iteration = np.array(snapshot.x), int(snapshot.iteration)
        stationarity, violation, _ = map(float, snapshot.residuals)
        state = OptimizeResult(
            x=x.copy(), fun=float(snapshot.value), nit=iteration, maxcv=violation
        )
        state.update(niter=iteration, constr_violation=violation, optimality=stationarity)
        names, required = _parameters(self.function)
        try:
            if names == ["intermediate_result"]:
                answer = self.function(intermediate_result=state)
            else:
                answer = self.function(x, state) if required == 2 else self.function(x)
        except StopIteration:
            return True
        # The form with a state is trust-constr's, whichever method it is given to.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return (self.true_stops or required == 2) and is_flag and bool(np.all(answer))


class TrustConstrCallback(SciPyCallback):
    """As in SciPy's trust-constr, returning True stops the solve too."""

    true_stops = True


def _parameters(function: Callable[..., Any]) -> tuple[list[str], int]:
    """The names of the parameters, and how many must be given by position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # some built-in functions have no signature
        parameters = ()
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return [p.name for p in parameters], len(required)
