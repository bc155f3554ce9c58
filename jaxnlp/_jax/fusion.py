"""Fewer and smaller kernels for a loop's body, with no hint in the body's own code.

Left to itself, XLA's CPU backend makes a kernel of each result and of each costly operation, and
repeats in every kernel the cheap operations that lead to it. A solver's pass, which is some
thousand decisions on scalars and short vectors, then grows fivefold. Here the values that are
worth keeping are chosen first, and those that are ready together are computed by one kernel.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxnlp._jax.backends import backend
from jaxnlp._jax.graph import Graph, Node, Value
from jaxnlp._jax.lanes.storing import stored
from jaxnlp._jax.packing import SHORT, Packing, is_plain, kind_of, pack, unpack
from jaxnlp._jax.primitives import bind

WORTH_KEEPING = 12  # operations repeated: fewer are cheaper to repeat than to store
SMALL_PRODUCT = 1024  # entries of a matrix: up to here its products are spelled out, and so fuse

# The work in each operation that XLA can fuse. It never repeats those of `WORTH_KEEPING`.
_WORK = {
    **dict.fromkeys("broadcast_in_dim convert_element_type copy iota reshape rev slice".split(), 0),
    **dict.fromkeys("split squeeze stop_gradient transpose unstack".split(), 0),
    **dict.fromkeys(
        "abs add add_any and clamp eq ge gt integer_pow is_finite le lt max".split(), 1
    ),
    **dict.fromkeys("min mul ne neg not or select_n shift_left sign square sub".split(), 1),
    **dict.fromkeys("concatenate pad stack".split(), 2),
    **dict.fromkeys(
        "cos div exp exp2 expm1 log log1p logistic pow rsqrt sin sqrt".split(), WORTH_KEEPING
    ),
    **dict.fromkeys(
        "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum tan tanh".split(),
        WORTH_KEEPING,
    ),
}


def while_loop(
    going: Callable[[Any], Any], body: Callable[[Any], Any], state: Any, real: np.dtype
) -> Any:
    """`lax.while_loop`, for a state whose floating-point type is `real`."""
    packing = Packing(state, real)
    first = packing.pack(state)
    step = loop_body(lambda packed: packing.pack(body(packing.unpack(packed))), real, first)
    return packing.unpack(lax.while_loop(lambda packed: going(packing.unpack(packed)), step, first))


def fused(function: Callable[..., Any], real: np.dtype | None) -> Callable[..., Any]:
    """The same function of pytrees of arrays, packed in the dtype `real` unless that is None."""
    return lambda *inputs: _evaluate(Graph(function, *inputs), {}, real, *inputs)


def loop_body(function: Callable[..., Any], real: np.dtype | None, *like: Any) -> Any:
    """`fused`, for inputs like these. Costly work that depends on none of them is done now.

    XLA would repeat that work in every pass.
    """
    graph, values = Graph(function, *like), {}
    before, kept = graph.take_invariants(_is_worth_hoisting)
    _run(before, values)
    return functools.partial(_evaluate, graph, {value: values[value] for value in kept}, real)


def _evaluate(graph: Graph, known: dict[Value, Any], real: np.dtype | None, *inputs: Any) -> Any:
    values = known | dict(zip(graph.inputs, jax.tree.leaves(inputs), strict=True))
    # An accelerator's compiler gives a kernel many results by itself, and barriers hinder it.
    kept = _worth_keeping(graph) if backend().is_cpu else set()
    for nodes, group in _schedule(graph, kept, real):
        _run(nodes, values)
        if len(group) > 1:
            packed = pack([values[v] for v in group], kind_of(group[0].aval, real))
            packed = lax.optimization_barrier(packed)  # or XLA would read through it
            values.update(zip(group, unpack(packed, [v.aval for v in group]), strict=True))
        elif group:
            values[group[0]] = stored(values[group[0]])
    return graph.treedef.unflatten(values.get(value, value.constant) for value in graph.outputs)


def _run(nodes: list[Node], values: dict[Value, Any]) -> None:
    for node in nodes:
        results = _apply(node, [values.get(value, value.constant) for value in node.operands])
        values.update(zip(node.results, results, strict=True))


def _is_worth_hoisting(node: Node) -> bool:
    """An accelerator would start a kernel even for a small constant."""
    work, small = _work(node), all(is_plain(v.aval) and v.aval.size <= SHORT for v in node.results)
    return work is None or work >= WORTH_KEEPING or (small and not backend().is_cpu)


def _work(node: Node) -> int | None:
    """None for an operation that is a kernel of its own."""
    if not all(is_plain(value.aval) for value in (*node.operands, *node.results)):
        return None
    return WORTH_KEEPING if _is_small_product(node) else _WORK.get(node.name)


def _worth_keeping(graph: Graph) -> set[Value]:
    """The values that would otherwise be worked out many times."""
    behind: dict[Value, int] = {}
    kept = set()
    for node in graph.nodes:
        if (own := _work(node)) is None:
            continue
        work = own + sum(behind.get(value, 0) for value in dict.fromkeys(node.operands))
        for value in node.results:
            spread = any(_rereads(reader, value) for reader in value.readers)
            if (
                work * (len(value.readers) - 1 + spread) >= WORTH_KEEPING
                and work > 2
                and value.aval.size
            ):
                kept.add(value)
            else:
                behind[value] = work
    return kept


def _rereads(reader: Node, value: Value) -> bool:
    """Whether it reads each entry more than once."""
    if reader.name == "dot_general":
        return any(other.aval.size > value.aval.size for other in reader.operands)
    spreads = reader.name not in ("concatenate", "pad", "stack") and _work(reader) is not None
    return spreads and reader.results[0].aval.size > value.aval.size


def _schedule(
    graph: Graph, kept: set[Value], real: np.dtype | None
) -> list[tuple[list[Node], list[Value]]]:
    """Runs of nodes, each followed by the values that are then kept together.

    The value with the longest chain of kept ones after it goes first, and takes along others of
    its kind that are ready.
    """
    needs: dict[Node | None, frozenset[Value]] = {}  # the nearest kept values before a node
    effects: frozenset[Value] = frozenset()
    for node in graph.nodes:
        before = (
            frozenset([v]) if v in kept else needs.get(v.node, frozenset()) for v in node.operands
        )
        needs[node] = frozenset().union(*before)
        if node.equation.effects:  # They keep their order.
            needs[node] = effects = effects | needs[node]
    waiting = [value for node in graph.nodes for value in node.results if value in kept]
    chain = dict.fromkeys(waiting, 0)
    for value in reversed(waiting):
        for earlier in needs[value.node]:
            chain[earlier] = max(chain[earlier], chain[value] + 1)
    waiting.sort(key=lambda value: -chain[value])
    kinds = {value: kind_of(value.aval, real) for value in waiting}

    groups: list[list[Value]] = []
    after: dict[Value, int] = {}  # the number of groups up to a value's own
    while waiting:
        kind = kinds[waiting[0]]
        ready = (v for v in waiting if kinds[v] == kind and needs[v.node] <= after.keys())
        group = (
            waiting[:1]
            if kind is None
            else [v for v, _ in zip(ready, range(backend().pack_parts), strict=False)]
        )
        groups.append(group)
        after.update(dict.fromkeys(group, len(groups)))
        waiting = [value for value in waiting if value not in after]
    runs: list[list[Node]] = [[] for _ in range(len(groups) + 1)]
    for node in graph.nodes:
        runs[max((after[value] for value in needs[node]), default=0)].append(node)
    return list(zip(runs, [*groups, []], strict=True))


def _is_small_product(node: Node) -> bool:
    """A product of a vector with a small matrix, or with another vector."""
    if node.name != "dot_general":
        return False
    (summed, _), (batch, _) = node.equation.params["dimension_numbers"]
    small, large = sorted((value.aval for value in node.operands), key=lambda aval: aval.ndim)
    alike = small.dtype == large.dtype == node.results[0].aval.dtype and small.dtype.kind == "f"
    plain = small.ndim == len(summed) == 1 and large.ndim <= 2 and not batch
    return plain and alike and 0 < large.size <= SMALL_PRODUCT


def _apply(node: Node, operands: list[Any]) -> list[Any]:
    if _work(node) is None or not _is_small_product(node):
        return bind(node.equation, operands)
    pairs = zip(operands, node.equation.params["dimension_numbers"][0], strict=True)
    (vector, _), (other, axes) = sorted(pairs, key=lambda pair: pair[0].ndim)
    return [lax.reduce_sum(other * lax.broadcast_in_dim(vector, other.shape, axes), axes)]
