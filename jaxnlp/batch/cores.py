"""Sharing a plain batch among a CPU's cores. Each runs the same programs on its own members."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np

from jaxnlp._jax.backends import backend
from jaxnlp._jax.sharding import placement
from jaxnlp.batch.members import Members
from jaxnlp.core.one_mode import OPAQUE_PRIMITIVES
from jaxnlp.core.program import Program
from jaxnlp.runtime.pacing import Stepper

LEAST_ROUNDS = 4  # members for each lane of a core: with fewer, lanes mostly idle after the last
MOST_NUMBERS = 2**25  # in the matrices of all the cores' lanes


class Share(Stepper, Protocol):
    """The lanes of one core.

    Attributes:
        done: how many of its members have ended.
        taken: how many have been given a lane.
    """

    done: int
    taken: int

    def advance(self, passes: int, stop: bool = False) -> tuple[bool, int]:
        """With `stop`, the members in the lanes end at once."""
        ...

    def results(self) -> Any: ...


def usable_cores() -> int:
    """How many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cores_for(program: Program, count: int, lanes: int) -> int:
    """How many cores pay. The user's callbacks are never called from several at once."""
    if not backend().is_cpu or program.effects or program.primitives & OPAQUE_PRIMITIVES:
        return 1
    fitting = MOST_NUMBERS // (lanes * program.footprint)
    return max(1, min(usable_cores(), count // (LEAST_ROUNDS * lanes), fitting))


class Cores:
    """A batch as one `Share`. Members are dealt out in turn, so a hard stretch falls to all."""

    def __init__(self, begin: Callable[[Members], Share], members: Members, cores: int) -> None:
        self._count, self._x64 = members.count, placement()[0]
        members = dataclasses.replace(members, shared=jax.device_put(members.shared))
        self._shares = [begin(jax.device_put(hand)) for hand in _dealt(members, cores)]
        self._going, self._compiled = list(self._shares), False
        self._threads = ThreadPoolExecutor(cores, "jaxnlp")
        self.overhead = self._shares[0].overhead

    def close(self) -> None:
        self._threads.shutdown()

    @property
    def compile_seconds(self) -> float:
        return self._shares[0].compile_seconds

    @property
    def done(self) -> int:
        return min(self._count, sum(share.done for share in self._shares))

    @property
    def begun(self) -> np.ndarray:
        """Which members have been given a lane."""
        turn, core = np.divmod(np.arange(self._count), len(self._shares))
        return turn < np.array([share.taken for share in self._shares])[core]

    def advance(self, passes: int, stop: bool = False) -> tuple[bool, int]:
        def in_thread(share: Share) -> tuple[bool, int]:
            with jax.enable_x64(self._x64):
                return share.advance(passes, stop)

        if self._compiled and len(self._going) > 1:
            found = list(self._threads.map(in_thread, self._going))
        else:  # Only the caller's thread has the caller's settings, so it does the compiling.
            passes = 1 if len(self._going) > 1 else passes
            found, self._compiled = [share.advance(passes, stop) for share in self._going], True
        self._going = [share for share, (going, _) in zip(self._going, found, strict=True) if going]
        return bool(self._going), max(made for _, made in found)

    def results(self) -> Any:
        def gathered(*hands: Any) -> np.ndarray:
            rows = np.stack(hands, axis=1)
            return rows.reshape(len(rows) * len(hands), *rows.shape[2:])[: self._count]

        first, *others = (share.results() for share in self._shares)
        return jax.tree.map(gathered, first, *others) if others else first


def _dealt(members: Members, cores: int) -> Sequence[Members]:
    """Hands of one size, so that one program serves them all. The last member fills any gap."""
    if cores == 1:
        return [members]
    table = np.arange(-(-members.count // cores) * cores).reshape(-1, cores)
    rows = lambda index: {i: leaf[index] for i, leaf in members.rows.items()}
    hands = np.minimum(table.T, members.count - 1)
    return [dataclasses.replace(members, rows=rows(index)) for index in hands]
