"""A traced function as one flat list of operations, each computed once."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxnlp._jax.primitives import parameters

SMALL_CONSTANT = 256  # entries: equal constants up to this size are told to be the same


@dataclass(eq=False)
class Value:
    """An array of the graph: an input, a constant, or a result of its `node`."""

    aval: Any
    node: "Node | None" = None
    constant: Any = None
    readers: list["Node"] = field(default_factory=list)


@dataclass(eq=False)
class Node:
    """An equation, on the graph's values."""

    equation: JaxprEqn
    operands: list[Value]
    results: list[Value] = field(default_factory=list)
    known: bool = True  # all its parameters are ones that we know

    @property
    def name(self) -> str:
        return self.equation.primitive.name if self.known else ""


class Graph:
    """A function with its calls inlined, its repeated operations merged and its dead ones dropped.

    Attributes:
        nodes: in an order in which they can be evaluated.
        treedef: of the function's result.
    """

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
        self.treedef = jax.tree.structure(shapes)
        self._seen: dict[Hashable, Any] = {}
        self.nodes: list[Node] = []
        self.inputs = [Value(variable.aval) for variable in traced.jaxpr.invars]
        self.outputs = self._inline(traced, self.inputs)
        self._keep(self.nodes)

    def take_invariants(self, wanted: Callable[[Node], bool]) -> tuple[list[Node], list[Value]]:
        """Take out the wanted nodes that depend on no input. Return all that their results need.

        Also those results, which must from now on be given.
        """
        varying, invariant = set(self.inputs), []
        for node in self.nodes:
            if node.equation.effects or not varying.isdisjoint(node.operands):
                varying.update(node.results)
            else:
                invariant.append(node)
        taken = set(filter(wanted, invariant))
        self._keep([node for node in self.nodes if node not in taken])
        read = set(self.outputs).union(*(node.operands for node in self.nodes))
        results = [v for node in invariant if node in taken for v in node.results if v in read]
        for value in results:
            value.node = None
        return _needed(invariant, results), results

    def _keep(self, nodes: list[Node]) -> None:
        self.nodes = _needed(nodes, self.outputs)
        for node in nodes:
            for value in (*node.operands, *node.results):
                value.readers = []
        for node in self.nodes:
            for operand in dict.fromkeys(node.operands):
                operand.readers.append(node)

    def _inline(self, traced: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            values[variable] = self._constant(constant, variable.aval)
        read = lambda a: self._constant(a.val, a.aval) if isinstance(a, Literal) else values[a]
        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, constant: Any, aval: Any) -> Value:
        plain = isinstance(constant, np.ndarray | np.generic | int | float)
        small = plain and np.size(constant) <= SMALL_CONSTANT
        key = (aval, np.asarray(constant).tobytes() if small else id(constant))
        return self._seen.setdefault(key, Value(aval, constant=constant))

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params, name = parameters(equation), equation.primitive.name
        if params is not None and name == "jit" and _is_plain_call(params):
            return self._inline(params["jaxpr"], operands)
        if params is not None and name == "select_n" and len(set(operands[1:])) == 1:
            return operands[1:2]
        try:
            key = (equation.primitive, *operands, *equation.params.items())
            if params is not None and not equation.effects and key in self._seen:
                return self._seen[key]
        except TypeError:  # a parameter that cannot be hashed
            key = None
        node = Node(equation, operands, known=params is not None)
        node.results = [Value(variable.aval, node) for variable in equation.outvars]
        self.nodes.append(node)
        self._seen[key] = node.results
        return node.results


def _needed(nodes: list[Node], results: list[Value]) -> list[Node]:
    """Those that lead to these results, or have effects."""
    live, kept = set(results), []
    for node in reversed(nodes):
        if node.equation.effects or not live.isdisjoint(node.results):
            kept.append(node)
            live.update(node.operands)
    return kept[::-1]


def _is_plain_call(params: dict[str, Any]) -> bool:
    """Whether a `jit` says nothing of where its arrays lie."""
    shardings = (*params["in_shardings"], *params["out_shardings"])
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
