"""The problem as the user states it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any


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
