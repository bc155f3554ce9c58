"""A `vmap` that keeps the batch axis last, so that small problems fill the vector units.

`jax.vmap` moves the batch axis to the front. The innermost loop of every kernel then runs over
a handful of variables, and each small factorisation is a library call. With the batch axis last,
the innermost loop runs over the lanes: it is long, contiguous and free of branches.
"""

from collections.abc import Callable, Set
from typing import Any

import jax

from jaxnlp._jax.lanes.interpreter import map_lanes
from jaxnlp._jax.lanes.storing import stored

# Libraries build loops and checks on these that count on `jax.vmap` to leave a flag unbatched.
NEED_VMAP = {"while", "pure_callback"}
# The largest dense problem that gains from having its lanes last.
SMALL_PROBLEM = 24

__all__ = ["NEED_VMAP", "SMALL_PROBLEM", "lane_map", "map_lanes", "stored"]


def lane_map(primitives: Set[str], dense_size: int) -> Callable[[Callable[..., Any]], Any]:
    """The quicker map over a last axis, for a solver's pass with dense matrices of this size."""
    plain = dense_size > SMALL_PROBLEM or primitives & NEED_VMAP
    return _vmap_lanes if plain else map_lanes


def _vmap_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)
