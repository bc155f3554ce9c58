"""Idioms whose kinks cannot hold a solution. A model with no others compiles as a smooth one."""

from collections.abc import Collection

from jaxnlp._jax.graph import Node, Value
from jaxnlp._jax.nonsmooth.values import number, plain, readers, squared

HUGE = 1e15  # a limit so far out only keeps a value finite
TINY = 1e-6  # and one so near zero, before a logarithm or the like, only keeps that finite
DEPTH = 4  # of the sums and products that are followed
ORDERINGS = ("gt", "ge", "lt", "le")


def is_harmless(node: Node, varying: Collection[Value], outputs: Collection[Value]) -> bool:
    """`outputs` are those of the graph, without copies. They may be read in any way."""
    name, result, limits = node.name, node.results[0], list(map(number, node.operands))
    if name in ("max", "min", "select_n") and any(abs(limit or 0) >= HUGE for limit in limits):
        return True
    if name not in ("abs", "max", "min") or result in outputs:
        return False
    if name == "abs":
        capped = [reader for reader in readers(result) if reader.name == "min"]
        hubers = any(_is_huber(reader, varying, outputs) for reader in capped)
        return hubers or _is_hidden(result, result, varying, outputs, DEPTH)
    if name == "max" and any(0 < (limit or 0) <= TINY for limit in limits):
        return all(_has_pole(reader, result) for reader in readers(result))
    if 0 in limits:  # The square of a hinge has a continuous slope.
        return all(squared(reader) is not None for reader in readers(result))
    return name == "min" and _is_huber(node, varying, outputs)


def _has_pole(node: Node, value: Value) -> bool:
    return node.name in ("log", "rsqrt", "sqrt") or (
        node.name == "div" and plain(node.operands[0]) is not value
    )


def _is_hidden(
    size: Value, value: Value, varying: Collection[Value], outputs: Collection[Value], depth: int
) -> bool:
    """Whether a value made from an absolute one counts only where that `size` exceeds a limit."""

    def hides(reader: Node) -> bool:
        if reader.name in ORDERINGS or (value is size and squared(reader) is not None):
            return True
        if reader.name in ("add", "sub", "mul", "div"):
            return depth > 0 and _is_hidden(size, reader.results[0], varying, outputs, depth - 1)
        test = reader.operands[0].node
        if reader.name != "select_n" or test is None or test.name not in ORDERINGS:
            return False
        low, high = map(plain, test.operands[:: 1 if test.name[0] == "l" else -1])
        near, limit = (reader.operands[2], high) if low is size else (reader.operands[1], low)
        fixed = size in (low, high) and limit not in varying and number(limit) != 0
        return fixed and plain(near) is not value

    return value not in outputs and all(map(hides, readers(value)))


def _is_huber(node: Node, varying: Collection[Value], outputs: Collection[Value]) -> bool:
    """Whether it is the q = min(|e|, δ) of q² / 2 + δ (|e| - q), as Optax writes the loss."""
    size, limit = sorted(map(plain, node.operands), key=lambda value: value not in varying)
    uses = readers(node.results[0])
    squares = [use for use in uses if squared(use) is not None]
    rests = [use for use in uses if use.name == "sub" and plain(use.operands[0]) is size]
    if size.node is None or size.node.name != "abs" or limit in varying:
        return False
    if len(uses) != 2 or not (squares and rests) or set(readers(size)) != {node, rests[0]}:
        return False
    terms = _times(squares[0], None, 0.5), _times(rests[0], limit, number(limit))
    if terms[0] is None or terms[1] is None:
        return False
    sums = [readers(term) for term in terms if term is not None]
    parts = {size, *node.results, *squares[0].results, *rests[0].results, *terms}
    return sums[0] == sums[1] and [a.name for a in sums[0]] == ["add"] and parts.isdisjoint(outputs)


def _times(node: Node, factor: Value | None, constant: float | None) -> Value | None:
    """The result's product with this factor or constant, if that is all that it is used for."""
    uses = readers(node.results[0])
    if len(uses) != 1 or uses[0].name != "mul":
        return None
    same = lambda a: plain(a) is factor or (constant is not None and number(a) == constant)
    return uses[0].results[0] if any(map(same, uses[0].operands)) else None
