"""The problem as the user states it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxnlp.core.least_squares import LOSSES, SumOfSquares


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` subject to `eq == 0`, `ineq >= 0` and `lower <= x <= upper`.

    The functions are called as `f(x, args)`, or as `f(x)` when `solve` is given no `args`.

    Args:
        objective: returns a scalar.
        eq: returns any pytree of arrays, all of which must be zero.
        ineq: returns any pytree of arrays, all of which must be non-negative.
        lower: a scalar, a pytree like `x0` (or a prefix of it), or a function of `args` that
            returns one. `None` and `-inf` mean no bound. No trial point ever crosses a bound.
        upper: likewise. Where it equals `lower`, the variable is fixed.
        integer: a boolean mask like `x0` (or a prefix of it) of the integer variables.
        maximize: maximise the objective instead.
    """

    objective: Callable[..., Any]
    _: KW_ONLY
    eq: Callable[..., Any] | None = None
    ineq: Callable[..., Any] | None = None
    lower: Any = None
    upper: Any = None
    integer: Any = None
    maximize: bool = False

    @classmethod
    def least_squares(
        cls,
        residuals: Callable[..., Any],
        *,
        eq: Callable[..., Any] | None = None,
        ineq: Callable[..., Any] | None = None,
        lower: Any = None,
        upper: Any = None,
        loss: str = "linear",
    ) -> "Problem":
        """The problem whose objective is ½ Σ ρ(r²), over all the residuals r.

        Args:
            residuals: called as an objective is, and returns any pytree of arrays. A complex
                residual counts as two: its real part and its imaginary part.
            eq: as for `Problem`.
            ineq: likewise.
            lower: likewise.
            upper: likewise.
            loss: ρ, as in SciPy: "linear" (ρ(z) = z), or one of "soft_l1", "huber", "cauchy" and
                "arctan", which give less weight to a residual above 1. Divide the residuals by
                the size at which an outlier begins.
        """
        if not callable(residuals):
            kind = type(residuals).__name__
            raise TypeError(f"`residuals` must be a function of x, not a {kind}.")
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ValueError(f"`loss` must be one of {tuple(LOSSES)}, not {loss!r}.")
        return cls(SumOfSquares(residuals, loss), eq=eq, ineq=ineq, lower=lower, upper=upper)

    def __post_init__(self) -> None:
        for name in ("objective", "eq", "ineq"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "objective"):
                cure = (
                    "" if name == "objective" else " Return several constraints from one function."
                )
                raise TypeError(
                    f"`{name}` must be a function of x, not a {type(function).__name__}.{cure}"
                )
