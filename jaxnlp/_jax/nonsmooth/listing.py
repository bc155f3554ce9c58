"""What may not be smooth in a function, with the user's line for each, to be shown in a report."""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax import Array
from jax.extend import source_info_util

from jaxnlp._jax.graph import Node
from jaxnlp._jax.nonsmooth.inlining import Inlined, is_real
from jaxnlp._jax.nonsmooth.sites import Sites
from jaxnlp._jax.nonsmooth.spellings import is_root
from jaxnlp._jax.primitives import CALLS

KINK, OTHER_KINK, BRANCH, JUMP = "kink", "other kink", "branch", "jump"

_OTHER_KINKS = set(
    "abs cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min sort "
    "top_k".split()
)
_JUMPS = {"argmax", "argmin", "ceil", "floor", "rem", "round", "sign"}
_SPOKEN = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
_SPOKEN |= {"select_n": "where", "convert_element_type": "astype", "rem": "mod"}
_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


class Nonsmooth(NamedTuple):
    """An operation on values that depend on x.

    Attributes:
        kind: "kink" for one that the interior point handles, and "other kink" for one that it does
            not; "branch" for a `where` or `cond` on x, which may be smooth or not; or "jump".
        name: as the user wrote it, such as "clip".
        source: "file:line", or "" if JAX cannot tell.
    """

    kind: str
    name: str
    source: str


def nonsmooth_operations(function: Callable[[Array], Any], x: Any) -> list[Nonsmooth]:
    """Those of a function of one array, of which only the type matters; each once, in order."""
    sites = Sites.of(function, x)
    return list(dict.fromkeys(_listed(sites, set(sites.graph.inputs))))


def _listed(sites: Sites, dependent: set[Any]) -> Iterator[Nonsmooth]:
    """`dependent` has the inputs that depend on x, if only by jumps."""
    for node in sites.graph.nodes:
        moving = [operand in dependent for operand in node.operands]
        if not (any(moving) and node.results) or node.name == "stop_gradient":
            continue
        dependent.update(node.results)
        for body in sites.bodies.get(node, []):
            yield from _listed(body, {a for a in body.graph.inputs if a in body.varying})
        kind = KINK if node in sites.spellings else _kind(node, sites, moving)
        if kind and (found := _described(kind, node, sites.graph)):
            yield found


def _kind(node: Node, sites: Sites, moving: list[bool]) -> str:
    name, result, operand = node.name, node.results[0].aval, node.operands[0].aval
    if name in ("select_n", "cond"):
        return BRANCH if moving[0] and is_real(result) else ""
    if name == "convert_element_type":
        counted = operand.dtype.kind in "biu" and is_real(result)
        return JUMP if counted or (is_real(operand) and result.dtype.kind in "iu") else ""
    if name in _JUMPS:
        return JUMP if is_real(operand) else ""
    unhandled = name in _OTHER_KINKS and not (name == "abs" and is_real(operand))
    return OTHER_KINK if unhandled and node in sites.live else ""


def _described(kind: str, node: Node, graph: Inlined) -> Nonsmooth | None:
    origin = graph.origins[node]
    name = "norm" if is_root(node) else _SPOKEN.get(node.name, node.name)
    if origin.primitive.name in CALLS:
        name = str(origin.params.get("name", name)).strip("_")
    place = source_info_util.summarize(origin.source_info).partition(" (")[0].rpartition(":")[0]
    # The package's own guards and losses are smooth.
    own = place.startswith(_PACKAGE + "core" + os.sep)
    return None if own else Nonsmooth(kind, name, place)
