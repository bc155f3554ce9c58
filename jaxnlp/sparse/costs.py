"""The model of cost by which the solver's linear algebra is chosen.

Times are in nanoseconds on one CPU core, fitted to XLA's kernels on an AMD EPYC. Only their ratios
matter, and only to speed.
"""

from typing import Any

from jaxnlp._jax.backends import backend

FLOP_TIME = 1 / 30  # in a dense product
UPDATE_TIME = 3.0  # a product of gathered entries, scattered
SUBSTITUTION_TIME = 2.0  # the same, with one factor in order
SWEEP_TIME = 10.0  # for each variable and row, in a directional derivative of a typical model
STAGE_TIME = 500_000  # compiling one shape of front, shared among a thousand factorisations


def kernel_time() -> float:
    """Starting a kernel. An accelerator takes longer over it, and far less over the rest."""
    return backend().kernel_time


def front_time(pivots: Any, boundary: Any) -> Any:
    """A front's share of a factorisation and two solves.

    The terms are the library calls, moving the Schur complement and the panel, and arithmetic.
    """
    k, r = 1.0 * pivots, 1.0 * boundary
    flops = k * (2 * r**2 + 1.5 * k * r + k**2 / 2)
    return 1500 + 2 * r**2 + 8 * k * (k + r) + FLOP_TIME * flops


def dense_time(size: int, rows: int) -> float:
    """An iteration with dense matrices: a sweep for each variable, JᵀJ and a Cholesky factor."""
    return SWEEP_TIME * size * (size + rows) + FLOP_TIME * size**2 * (size / 2 + 2 * rows)
