"""Timing a compiled function."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike


@dataclass(frozen=True)
class Timing:
    """One compiled function, timed.

    Attributes:
        result: What it returned.
        seconds: Its quickest run.
        compile_seconds: Tracing, lowering and compiling it.
        memory_bytes: The compiler's count of its arguments, results and working memory, if any.
        run_again: Runs it once more, and returns the seconds.
    """

    result: Any
    seconds: float
    compile_seconds: float
    memory_bytes: int | None
    run_again: Callable[[], float]


def best_of(run: Callable[[], Any], repeats: int = 3) -> tuple[Any, float]:
    """The result of `run`, and the seconds that the quickest of `repeats` calls took."""
    result, quickest = None, float("inf")
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        quickest = min(quickest, time.perf_counter() - began)
    return result, quickest


def measure(function: Callable[..., Any], *arguments: Any, repeats: int = 3) -> Timing:
    """Compile `function` for `arguments`, then time the best of `repeats` runs."""
    jax.block_until_ready(arguments)
    compiled, compile_seconds = best_of(lambda: jax.jit(function).lower(*arguments).compile(), 1)
    result, seconds = best_of(lambda: compiled(*arguments), repeats)
    memory = compiled.memory_analysis()
    memory_bytes = memory and (
        memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    )
    run_again = lambda: best_of(lambda: compiled(*arguments), 1)[1]
    return Timing(result, seconds, compile_seconds, memory_bytes, run_again)


def precision(dtype: DTypeLike) -> AbstractContextManager[Any]:
    """A context in which JAX is set up as a user of this dtype would have it."""
    return jax.enable_x64(np.dtype(dtype) == np.float64)
