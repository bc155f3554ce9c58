"""A family of easy problems, and the true solution of a member."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

Function = Callable[[Any, Any], Any]


class Family(NamedTuple):
    """Problems in variables u of size about one, each with a single local minimum.

    Attributes:
        draw: gives one member's data, which is the functions' second argument.
    """

    draw: Callable[[np.random.Generator], Any]
    start: np.ndarray
    objective: Function
    eq: Function | None = None
    ineq: Function | None = None
    lower: Any = None
    upper: Any = None

    def solutions(self, members: list[Any]) -> np.ndarray:
        """By SciPy's SLSQP, in float64."""
        on_host = lambda f: (lambda jitted: lambda *x: np.array(jitted(*x)))(jax.jit(f))
        value, gradient = on_host(self.objective), on_host(jax.grad(self.objective))
        rows = [
            {"type": kind, "fun": on_host(function), "jac": on_host(jax.jacfwd(function))}
            for kind, function in (("eq", self.eq), ("ineq", self.ineq))
            if function is not None
        ]
        lower = np.full(self.start.size, -np.inf if self.lower is None else self.lower, float)
        upper = np.full(self.start.size, np.inf if self.upper is None else self.upper, float)

        def solve(data: Any) -> np.ndarray:
            return optimize.minimize(
                value,
                self.start,
                args=(data,),
                method="SLSQP",
                jac=gradient,
                bounds=optimize.Bounds(lower, upper),
                constraints=[row | {"args": (data,)} for row in rows],
                options={"ftol": 1e-14, "maxiter": 1000},
            ).x

        with jax.enable_x64(True):
            return np.array([solve(data) for data in members])
