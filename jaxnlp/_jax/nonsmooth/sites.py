"""The kinks of a function, and the function with something else put in the place of each."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.graph import Node, Value
from jaxnlp._jax.nonsmooth.inlining import Inlined, is_real
from jaxnlp._jax.nonsmooth.spellings import PAIR, Spelling, spelling_of
from jaxnlp._jax.nonsmooth.values import plain
from jaxnlp._jax.primitives import bind, parameters
from jaxnlp._jax.ties import rounded_once

COMPARISONS = frozenset("eq ne gt ge lt le".split())


class Site(NamedTuple):
    """One operation's kinks: so many, over all the turns of its loops, each of this width."""

    kind: str
    width: int
    number: int


class Kink(NamedTuple):
    """One operation's kinks at a point, in one turn of its loops.

    Attributes:
        argument: a row for each. It is finite, unless it is NaN.
        mixed: for slopes of that shape, the smooth function that touches the kink from below. With
            all the weight on one piece it is that piece, whatever the others are.
    """

    kind: str
    argument: Array
    mixed: Callable[[Array], Array]


# From kinks and what is given for them, to their values and whatever is to be told of them.
Rule = Callable[[Kink, Any], tuple[Array, Any]]


class Sites:
    """The operations through whose kinks a function's results depend on its input.

    Attributes:
        varying: the values that depend on the input.
        live: the nodes of those that the results depend on, other than through a jump.
        bodies: the same for the body of each `scan`, and for the branches of each `cond`.
    """

    def __init__(self, graph: Inlined, moving: Sequence[bool]) -> None:
        self.graph, self.varying = graph, _varying(graph, moving)
        self.spellings: dict[Node, Spelling] = {}
        self.bodies: dict[Node, list[Sites]] = {}
        self.live: set[Node] = set()
        wanted, outputs = set(graph.outputs), set(map(plain, graph.outputs))
        for node in reversed(graph.nodes):
            if not any(a in wanted and a in self.varying for a in node.results):
                continue
            self.live.add(node)
            if (spelling := spelling_of(node, self.varying, outputs)) is not None:
                self.spellings[node] = spelling
            elif node.name in ("scan", "cond"):
                self.bodies[node] = _bodies(node, [a in self.varying for a in node.operands])
            wanted.update(node.operands if spelling is None else spelling.sources)
        self.sites = [site for node in graph.nodes for site in self._sites_of(node)]

    @classmethod
    def of(cls, function: Callable[[Array], Any], x: Any) -> "Sites":
        return cls(Inlined(function, x), [True])

    def __call__(self, rule: Rule, given: Sequence[Any], *inputs: Any) -> tuple[Any, list[Any]]:
        """The function's result under a rule, and what that told of each site.

        What is given and what is told are pytrees, whose leaves have a row for each kink.
        """
        values, exact = dict(zip(self.graph.inputs, inputs, strict=True)), {}
        read = lambda value: values.get(value, value.constant)
        waiting, told = iter(given), []
        for node in self.graph.nodes:
            own = [next(waiting) for _ in self._sites_of(node)]
            # A branch is chosen as the user wrote it, so that one which is continuous stays so.
            compares = node.name in COMPARISONS
            operands = [exact[a]() if compares and a in exact else read(a) for a in node.operands]
            if node in self.spellings:
                result, one = _replaced(self.spellings[node], node.results[0], read, rule, own[0])
                results, more = [result], [one]
                exact[node.results[0]] = lambda n=node, a=operands: bind(n.equation, a)[0]
            elif own:
                through = _through_scan if node.name == "scan" else _through_cond
                results, more = through(node, self.bodies[node], rule, own, operands)
            else:
                results, more = bind(node.equation, operands), []
            values.update(zip(node.results, results, strict=True))
            told += more
        return self.graph.treedef.unflatten(map(read, self.graph.outputs)), told

    def _sites_of(self, node: Node) -> Iterator[Site]:
        if (spelling := self.spellings.get(node)) is not None:
            yield Site(spelling.kind, spelling.width, node.results[0].aval.size)
        turns = node.equation.params["length"] if node.name == "scan" else 1
        for body in self.bodies.get(node, []) if turns else []:
            yield from (site._replace(number=turns * site.number) for site in body.sites)


def _varying(graph: Inlined, moving: Sequence[bool]) -> set[Value]:
    """The values through which a derivative in the moving inputs passes."""
    varying = {value for value, moves in zip(graph.inputs, moving, strict=True) if moves}
    for node in graph.nodes:
        if node.name != "stop_gradient" and not varying.isdisjoint(node.operands):
            varying.update(a for a in node.results if _is_inexact(a.aval))
    return varying


def _is_inexact(aval: Any) -> bool:
    return is_real(aval) or getattr(getattr(aval, "dtype", None), "kind", "") == "c"


def _bodies(node: Node, moving: list[bool]) -> list[Sites]:
    params: Any = parameters(node.equation)
    if node.name == "cond":
        return [Sites(Inlined.of_body(branch), moving[1:]) for branch in params["branches"]]
    graph, first = Inlined.of_body(params["jaxpr"]), params["num_consts"]
    while True:
        varying, before = _varying(graph, moving), list(moving)
        for index, value in enumerate(graph.outputs[: params["num_carry"]], first):
            moving[index] |= value in varying
        if moving == before:
            return [Sites(graph, moving)]


def _replaced(spelling: Spelling, result: Value, read: Any, rule: Rule, given: Any) -> Any:
    sign, pieces = spelling.pieces(read)
    if spelling.kind == PAIR:
        a, b = (piece.reshape(-1, 1) for piece in pieces)
        argument = (a - b) / 2
        mixed = lambda s: (_weighted((1 + s) / 2, a) + _weighted((1 - s) / 2, b))[:, 0]
    else:
        argument = pieces = pieces.reshape(-1, spelling.width)
        mixed = lambda s: jnp.sum(_weighted(s, pieces), axis=1)
    widest = float(jnp.finfo(argument.dtype).max) ** 0.4
    bounded = lax.stop_gradient(jnp.clip(argument, -widest, widest))
    argument = rounded_once(jnp.where(jnp.abs(argument) < widest, argument, bounded))
    value, told = rule(Kink(spelling.kind, argument, mixed), given)
    return (sign * value.reshape(result.aval.shape)).astype(result.aval.dtype), told


def _weighted(weights: Array, piece: Array) -> Array:
    """A piece with no weight adds nothing to the value or to a derivative, even if infinite."""
    return weights * jnp.where((weights == 0) & ~jnp.isnan(piece), 0, piece)


def _through_scan(node: Node, bodies: list[Sites], rule: Rule, given: Any, operands: Any) -> Any:
    params: Any = parameters(node.equation)
    first, carried, length = params["num_consts"], params["num_carry"], params["length"]
    constants, carry = operands[:first], operands[first : first + carried]

    def turn(carry: list[Any], inputs: Any) -> Any:
        results, told = bodies[0](rule, inputs[1], *constants, *carry, *inputs[0])
        return results[:carried], (results[carried:], told)

    by_turn = jax.tree.map(lambda leaf: leaf.reshape(length, -1, *leaf.shape[1:]), given)
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, (stacked, told) = lax.scan(
        turn, carry, (operands[first + carried :], by_turn), **options
    )
    return carry + stacked, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), told)


def _through_cond(node: Node, bodies: list[Sites], rule: Rule, given: Any, operands: Any) -> Any:
    """Of the kinks in a branch that is not taken, all that is told is zero."""
    waiting = iter(given)
    shares = [[next(waiting) for _ in body.sites] for body in bodies]
    run = lambda k: bodies[k](rule, shares[k], *operands[1:])
    silent = [jax.eval_shape(lambda k=k: run(k)[1]) for k in range(len(bodies))]

    def branch(taken: int) -> Any:
        (results, own), told = run(taken), jax.tree.map(jnp.zeros_like, silent)
        told[taken] = own
        return results, [each for part in told for each in part]

    return lax.switch(operands[0], [lambda k=k: branch(k) for k in range(len(bodies))])
