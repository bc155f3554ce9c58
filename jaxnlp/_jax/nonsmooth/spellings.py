"""The ways of writing a kink, each read as one of three kinds.

Every kind is the largest value of s · argument over a convex set of slopes s, plus a smooth term.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.graph import Node, Value
from jaxnlp._jax.nonsmooth.harmless import DEPTH, ORDERINGS, is_harmless
from jaxnlp._jax.nonsmooth.inlining import is_real
from jaxnlp._jax.nonsmooth.values import number, plain, squared
from jaxnlp._jax.ties import ONCE

PAIR = "pair"  # the larger of a and b: the argument is (a - b) / 2, and -1 <= s <= 1
MAX = "max"  # the largest of several: s lies in the unit simplex
NORM = "norm"  # the Euclidean norm: s lies in the unit ball

GUARD = 1e-8  # a constant up to this, under a root of squares, only keeps a slope finite

Read = Callable[[Value], Array]
# The coefficient of each product of values.
Polynomial = dict[tuple[Value, ...], float]


class Spelling(NamedTuple):
    """How a node is a kink.

    Attributes:
        width: the length of the argument of each of its kinks.
        sources: the values that it reads.
        pieces: gives a sign, and what that is to multiply the largest or the norm of: two arrays
            of the result's shape for a pair, and otherwise one with a last axis of the width.
    """

    kind: str
    width: int
    sources: list[Value]
    pieces: Callable[[Read], tuple[Any, Any]]


def spelling_of(
    node: Node, varying: Collection[Value], outputs: Collection[Value]
) -> Spelling | None:
    """None unless its result has kinks in the values that are `varying`."""
    name, operands = node.name, node.operands
    if name not in _READERS or not (is_real(aval := node.results[0].aval) and aval.size):
        return None
    if not all(is_real(operand.aval) for operand in operands[name == "select_n" :]):
        return None
    return None if is_harmless(node, varying, outputs) else _READERS[name](node, varying)


def is_root(node: Node) -> bool:
    return node.name == "sqrt" or (node.name == "pow" and number(node.operands[1]) == 0.5)


def _absolute(node: Node, _: Any) -> Spelling | None:
    (z,) = node.operands
    return Spelling(PAIR, 1, [z], lambda read: (1, (read(z), -read(z))))


def _pair(node: Node, _: Any) -> Spelling | None:
    sign, shape = 1 if node.name == "max" else -1, node.results[0].aval.shape
    both = lambda read: tuple(sign * jnp.broadcast_to(read(a), shape) for a in node.operands)
    return Spelling(PAIR, 1, node.operands, lambda read: (sign, both(read)))


def _largest(node: Node, _: Any) -> Spelling | None:
    (operand,), axes = node.operands, node.equation.params["axes"]
    sign, width = 1 if node.name == "reduce_max" else -1, _extent(operand, axes)
    if sign > 0 and (signed := _unsigned(operand)) is not operand and width:
        both = lambda read: (1, _gathered(jnp.stack([read(signed), -read(signed)], -1), axes))
        return Spelling(MAX, 2 * width, [signed], both)
    pieces = lambda read: (sign, sign * _gathered(read(operand)[..., None], axes))
    return Spelling(MAX, width, [operand], pieces) if width > 1 else None


def _norm(node: Node, _: Any) -> Spelling | None:
    squares = _squares(node.operands[0]) if is_root(node) else None
    if squares is None:
        return None
    shape = (*node.results[0].aval.shape, squares.width)
    pieces = lambda read: (1, jnp.broadcast_to(squares.roots(read), shape))
    return Spelling(NORM, squares.width, squares.sources, pieces)


def _where(node: Node, varying: Collection[Value]) -> Spelling | None:
    """One whose branches differ by a constant multiple of the difference that it tests."""
    test = node.operands[0].node
    while test is not None and test.name == "broadcast_in_dim" and not test.operands[0].aval.shape:
        test = test.operands[0].node
    if len(node.operands) != 3 or test is None or test.name not in ORDERINGS:
        return None
    (_, otherwise, then), shape = node.operands, node.results[0].aval.shape
    high, low = map(plain, test.operands[:: 1 if test.name[0] == "g" else -1])
    for whole in ((high, low), ()):
        tested = _combined(_polynomial(high, whole), _polynomial(low, whole), -1)
        parted = _combined(_polynomial(then, whole), _polynomial(otherwise, whole), -1)
        if factor := _quotient(parted, tested, varying):
            break
    else:
        return None

    def pieces(read: Read) -> tuple[Any, Any]:
        terms = (size * math.prod(map(read, values)) for values, size in factor.items())
        sign = jnp.where(sum(terms) < 0, -1, 1).astype(then.aval.dtype)
        return sign, tuple(jnp.broadcast_to(sign * read(a), shape) for a in (then, otherwise))

    return Spelling(PAIR, 1, [then, otherwise], pieces)


_READERS = {"abs": _absolute, "max": _pair, "min": _pair, "select_n": _where}
_READERS |= {"reduce_max": _largest, "reduce_min": _largest, "sqrt": _norm, "pow": _norm}


class _Squares(NamedTuple):
    """A sum of squares. `roots` gives its terms' roots, along a last axis of the width."""

    width: int
    sources: list[Value]
    roots: Callable[[Read], Array]


def _squares(value: Value) -> _Squares | None:
    shape, dtype = value.aval.shape, value.aval.dtype
    if (constant := number(value)) is not None:
        root = lambda _: jnp.full((*shape, 1), constant**0.5, dtype)
        return _Squares(1, [], root) if 0 <= constant <= GUARD else None
    if (node := value.node) is None or not all(is_real(a.aval) for a in node.operands):
        return None
    name, params = node.name, node.equation.params
    if (base := squared(node)) is not None:
        base = _unsigned(base)
        return _Squares(1, [base], lambda read: read(base)[..., None])
    if name == "dot_general" and node.operands[0] is node.operands[1]:
        (left, right), (front, back) = params["dimension_numbers"]
        base = node.operands[0]
        if left != right or front != back or len(left) + len(front) != base.aval.ndim:
            return None
        roots = lambda read: jnp.transpose(read(base), (*front, *left)).reshape(*shape, -1)
        return _Squares(_extent(base, left), [base], roots) if base.aval.size else None
    if name == "add":
        terms = [_squares(a) for a in node.operands if number(a) != 0]
        if not terms or None in terms:
            return None
        parts: Any = terms
        spread = lambda read: [jnp.broadcast_to(a.roots(read), (*shape, a.width)) for a in parts]
        sources = [source for part in parts for source in part.sources]
        width = sum(part.width for part in parts)
        return _Squares(width, sources, lambda read: jnp.concatenate(spread(read), -1))
    if name in ("mul", "div"):
        inner, weight = node.operands
        inner, weight = (weight, inner) if name == "mul" and number(inner) else (inner, weight)
        if not (size := number(weight) or 0) > 0 or (part := _squares(inner)) is None:
            return None
        root = size ** (0.5 if name == "mul" else -0.5)
        return _moved(part, lambda roots: jnp.broadcast_to(root * roots, (*shape, part.width)))
    if name not in _MOVES or (part := _squares(node.operands[0])) is None:
        return None
    if name == "reduce_sum":
        width = part.width * _extent(node.operands[0], params["axes"])
        summed = _moved(part, lambda roots: _gathered(roots, params["axes"]))
        return summed._replace(width=width) if width else None
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return _moved(part, lambda a: lax.broadcast_in_dim(a, (*shape, part.width), axes))
    if params.get("dimensions") is not None and name == "reshape":
        return None
    return _moved(part, lambda roots: roots.reshape(*shape, part.width).astype(dtype))


_MOVES = {"reduce_sum", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type", ONCE}


def _moved(squares: _Squares, move: Callable[[Array], Array]) -> _Squares:
    return squares._replace(roots=lambda read: move(squares.roots(read)))


def _unsigned(value: Value) -> Value:
    """What it is the absolute value of, or else itself."""
    node = value.node.operands[0].node if value.node and value.node.name == ONCE else value.node
    inner = node.operands[0] if node and node.name == "abs" else value
    return inner if is_real(inner.aval) else value


def _extent(value: Value, axes: Any) -> int:
    return math.prod(value.aval.shape[axis] for axis in axes)


def _gathered(array: Array, axes: Any) -> Array:
    """With these axes merged into the last."""
    kept = [axis for axis in range(array.ndim - 1) if axis not in axes]
    moved = jnp.transpose(array, (*kept, *axes, array.ndim - 1))
    return moved.reshape(*moved.shape[: len(kept)], -1)


def _polynomial(value: Value, whole: Collection[Value], depth: int = DEPTH) -> Polynomial:
    """The value multiplied out, but for those parts that are to stay `whole`."""
    if (constant := number(value)) is not None:
        return {(): constant}
    node = (value := plain(value)).node
    name = "" if node is None or value in whole or not depth else node.name
    if node is None or name not in ("add", "sub", "neg", "mul"):
        return {(value,): 1.0}
    first, *second = (_polynomial(operand, whole, depth - 1) for operand in node.operands)
    if name == "neg":
        return _combined({}, first, -1)
    if name == "mul":
        return _product(first, second[0])
    return _combined(first, second[0], 1 if name == "add" else -1)


def _combined(first: Polynomial, second: Polynomial, weight: float) -> Polynomial:
    """first + weight · second, without the terms that cancel."""
    pairs = ((key, first.get(key, 0), weight * second.get(key, 0)) for key in first | second)
    return {key: a + b for key, a, b in pairs if not math.isclose(a, -b, rel_tol=1e-14)}


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = defaultdict(float)
    for left, a in first.items():
        for right, b in second.items():
            product[tuple(sorted((*left, *right), key=id))] += a * b
    return dict(product)


def _quotient(above: Polynomial, below: Polynomial, varying: Collection[Value]) -> Polynomial:
    """The factor that does not vary by which they differ. It is empty if there is none."""
    lead = next((key[0] for key in below if len(key) == 1 and key[0] in varying), None)
    factor = {
        tuple(value for value in key if value is not lead): size / below[(key[key.index(lead)],)]
        for key, size in above.items()
        if lead in key
    }
    constant = not any(value in varying for key in factor for value in key)
    return factor if constant and not _combined(above, _product(factor, below), -1) else {}
