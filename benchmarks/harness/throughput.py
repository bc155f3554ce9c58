"""Time a batch, by us or by a peer, in the terms that all the batch benchmarks report."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

import jaxnlp
from benchmarks.models.batches import Workload
from jaxnlp.benchmark.timing import measure, precision

# With "-c", the peer's functions are compiled to C.
PEERS = ("ipopt", "fatrop", "fatrop-c", "sqp-c", "slsqp")


@dataclass(frozen=True)
class Throughput:
    """What each member of a batch came to, and what the whole batch cost.

    For a peer, `compile_seconds` is the time to build and compile its graphs, and the last three
    are None.
    """

    success: np.ndarray
    value: np.ndarray
    iterations: np.ndarray
    seconds: float
    compile_seconds: float
    memory_bytes: int | None = None
    solution: Any = None
    run_again: Callable[[], float] | None = None

    @property
    def rate(self) -> float:
        """Successful solves per second."""
        return float(self.success.sum() / self.seconds)

    def columns(self) -> dict[str, Any]:
        """The figures, as a table's columns."""
        return {
            "Members": self.success.size,
            "Success %": f"{100 * self.success.mean():.2f}",
            "Mean iterations": float(self.iterations.mean()),
            "ms a solve": 1e3 * self.seconds / self.success.size,
            "Solved a second": self.rate,
            "Compile s": self.compile_seconds,
        }


def installed_peers() -> tuple[str, ...]:
    """The peers that can run here: they need the `bench` extra, and some a C compiler."""
    usable = (peer for peer in PEERS if shutil.which("gcc") or not peer.endswith("-c"))
    return tuple(usable) if find_spec("casadi") else ()


def time_batch(
    workload: Workload, count: int, dtype: DTypeLike, repeats: int = 3, **options: Any
) -> Throughput:
    """Compile and time `solve_batch`, with these keywords, on `count` members of a workload."""
    solve = lambda x0s, params: jaxnlp.solve_batch(workload.problem, x0s, params, **options)
    with precision(dtype):
        timing = measure(solve, *workload.sample(count, dtype), repeats=repeats)
        found = jax.device_get(timing.result)
        members = np.asarray(found.success), found.value, found.stats.iterations
        costs = timing.seconds, timing.compile_seconds, timing.memory_bytes
        return Throughput(*members, *costs, found, timing.run_again)
