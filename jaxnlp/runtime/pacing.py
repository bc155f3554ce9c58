"""The loop on the host: how many passes to ask for, when to stop, and when to fuse."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Protocol

from jaxnlp.core.status import RUNNING, Status
from jaxnlp.runtime.stages import clock

SLICE_SECONDS = 0.05  # between looks at the clock, and chances for Ctrl-C
GROWTH = 4  # of the passes in a slice: the first may be far cheaper than the later ones
FUSING_SHARE = 0.5  # of the time to compile: one who has lost so much is likely to go on as long
LEAST_LOSS = 1.0  # seconds


class Stepper(Protocol):
    """A solve that has begun.

    Attributes:
        overhead: the seconds that a return to the host costs, beyond the fused loop's time.
    """

    overhead: float

    @property
    def compile_seconds(self) -> float:
        """How long its loop's stages took to compile, whenever that was."""
        ...

    def advance(self, passes: int) -> tuple[bool, int]:
        """Make at most so many passes. Say whether it goes on, and how many were made."""
        ...


class Pace:
    """What earlier runs of a program showed.

    Attributes:
        lost: the seconds that a fused loop would have saved.
        fusing: the loss at which it is compiled.
    """

    def __init__(self) -> None:
        self.pass_seconds, self._most = math.inf, 1
        self.lost, self.fusing = 0.0, math.inf

    @property
    def fuses(self) -> bool:
        return self.lost >= self.fusing

    def passes(self, seconds: float) -> int:
        """About how many take so long."""
        return int(min(max(seconds / self.pass_seconds, 1), 2**30))

    def run(
        self,
        stepper: Stepper,
        time_limit: float | None,
        watch: Callable[[], int | None] | None = None,
        every_pass: bool = True,
    ) -> int:
        """Run to the end, and return `RUNNING`; or return the status to stop with.

        `watch` is called after every pass, or else every slice, and may return such a status.
        """
        now, ending, going = clock(), RUNNING, True
        deadline = math.inf if time_limit is None else now + time_limit
        while going and ending == RUNNING:
            wanted = min(self._most, self.passes(min(SLICE_SECONDS, deadline - now)))
            going, made = stepper.advance(1 if watch and every_pass else wanted)
            self.pass_seconds = max(clock() - now, 1e-9) / max(made, 1)
            self._most = max(self._most, GROWTH * made)
            self.lost += stepper.overhead
            ending = (watch and watch()) or RUNNING
            now = clock()
            if going and ending == RUNNING and now >= deadline:
                ending = Status.TIME_LIMIT
        self.lost += 5 * stepper.overhead  # to arrange the call, to begin and to end
        self.fusing = max(LEAST_LOSS, FUSING_SHARE * stepper.compile_seconds)
        return ending


def check_time_limit(seconds: Any) -> float | None:
    """The limit as a number, or None."""
    if seconds is None:
        return None
    if isinstance(seconds, bool) or not (isinstance(seconds, numbers.Real) and float(seconds) >= 0):
        raise ValueError(f"`time_limit` must be a number of seconds, or None, not {seconds!r}.")
    return float(seconds)


def refuse_time_limit(seconds: float | None) -> None:
    """For a solve that runs as one program."""
    if seconds is not None:
        raise ValueError(
            "`time_limit` needs a plain call on the default device. Under jit, vmap or scan, or on "
            "a mesh, the solve is one program that cannot read a clock. Use `max_iterations`."
        )
