"""Reading the values of a graph: constants, copies and squares."""

import numpy as np

from jaxnlp._jax.graph import Node, Value
from jaxnlp._jax.nonsmooth.inlining import is_real
from jaxnlp._jax.ties import ONCE


def number(value: Value) -> float | None:
    """The value of a constant that was written as a number."""
    node, constant = value.node, value.constant
    if node is not None and node.name in ("convert_element_type", "broadcast_in_dim", ONCE):
        return number(node.operands[0]) if is_real(value.aval) else None
    written = isinstance(constant, np.ndarray | np.generic | int | float) and not value.aval.shape
    return float(constant) if written and not np.iscomplexobj(constant) else None


def plain(value: Value) -> Value:
    """Without the operations that only copy it."""
    while (node := value.node) is not None and len(node.operands) == 1:
        inner = node.operands[0].aval
        copies = node.name == ONCE or (node.name == "broadcast_in_dim" and not inner.shape)
        if not (copies or (node.name == "convert_element_type" and is_real(inner))):
            break
        value = node.operands[0]
    return value


def readers(value: Value) -> list[Node]:
    """Those of the value and of its copies."""
    through = (readers(a.results[0]) if a.name == ONCE else [a] for a in value.readers)
    return [reader for each in through for reader in each]


def squared(node: Node) -> Value | None:
    """What it is the square of, if anything."""
    name, operands = node.name, node.operands
    twice = name == "square" or (name == "mul" and operands[0] is operands[1])
    twice |= name == "integer_pow" and node.equation.params["y"] == 2
    twice |= name == "pow" and number(operands[1]) == 2
    return operands[0] if twice and operands[0].aval.shape == node.results[0].aval.shape else None
