"""A progress bar for long batches."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

WIDTH = 30
REDRAW_SECONDS = 0.1
MOST_REPORTS = 500  # A call to the host costs more than a pass over the lanes.


class ProgressBar:
    """Counts the members that end. It starts again when full, as its compiled batch is reused."""

    def __init__(self, total: int) -> None:
        self.total = total
        self._lock = threading.Lock()  # Each device reports from its own thread.
        self._done = 0
        self._began = self._drawn = 0.0

    def reporter(self, real: Any) -> Callable[[Array, Array], None]:
        """The traced side, for a device whose members from `real` on are padding."""

        stride = -(-self.total // MOST_REPORTS)

        def reported(done: Array) -> Array:
            return jnp.where(done == real, done, done - done % stride)

        def report(ended: Array, member: Array) -> None:
            # Members are taken in order, so those up to the latest are in a lane or have ended.
            busy = member < real
            before = jnp.minimum(jnp.max(member) + 1, real) - jnp.sum(busy)
            count = reported(before + jnp.sum(ended & busy)) - reported(before)
            lax.cond(count > 0, lambda: jax.debug.callback(self._add, count), lambda: None)

        return report

    def show(self, done: int) -> None:
        """From a loop on the host, which knows the count."""
        self._began = self._began or time.monotonic()
        if done < self.total and time.monotonic() - self._drawn >= REDRAW_SECONDS:
            self._draw(done, time.monotonic(), end="")

    def close(self, done: int) -> None:
        self._draw(done, time.monotonic(), end="\n")

    def _add(self, ended: Array) -> None:
        count = int(ended)
        if count == 0:  # Under vmap both branches of the `cond` run.
            return
        with self._lock:
            now = time.monotonic()
            if self._done == 0:
                self._began = now
            self._done += count
            if self._done >= self.total:
                self._draw(self.total, now, end="\n")
                self._done -= self.total
            elif now - self._drawn >= REDRAW_SECONDS:
                self._draw(self._done, now, end="")

    def _draw(self, done: int, now: float, end: str) -> None:
        self._drawn = now
        bar = "#" * (WIDTH * done // self.total)
        line = f"{100 * done // self.total:3d}% |{bar:<{WIDTH}}| {done}/{self.total}"
        print(f"\r{line} [{now - self._began:.1f} s]", end=end, file=sys.stderr, flush=True)
