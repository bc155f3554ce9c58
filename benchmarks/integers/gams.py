"""A reader for the scalar models that GAMS Convert writes. Python's parser reads their algebra."""

import ast
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# GAMS's own default for an integer's upper bound was 100 when these models were written.
RANGES = {
    "positive": (0, math.inf),
    "negative": (-math.inf, 0),
    "binary": (0, 1),
    "integer": (0, 100),
}
FUNCTIONS = {"arctan", "cos", "exp", "log", "log10", "sin", "sqrt", "tan", "tanh"}
LONGEST_CHAIN = 200  # terms that Python's parser is given at once, since it recurses on each


class Call(NamedTuple):
    """A function of `FUNCTIONS`, or "multiply", "divide" or "power", of some `Sum`s."""

    name: str
    operands: tuple["Sum", ...]


class Sum(NamedTuple):
    """A constant, and pairs of a term and its weight. A term is a variable's name or a `Call`."""

    constant: float
    terms: tuple[tuple[str | Call, float], ...] = ()

    def times(self, factor: float) -> "Sum":
        return Sum(self.constant * factor, tuple((t, w * factor) for t, w in self.terms if factor))

    def mentions(self, name: str) -> bool:
        return any(
            term == name
            or (isinstance(term, Call) and any(s.mentions(name) for s in term.operands))
            for term, _ in self.terms
        )


@dataclass(frozen=True)
class Model:
    """Minimise `objective` with `eq` == 0 and `ineq` >= 0. A maximum has been negated."""

    names: list[str]
    objective: Sum
    eq: list[Sum]
    ineq: list[Sum]
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    start: np.ndarray


def read(text: str) -> Model:
    """The model in a file's text. An objective variable that one equation defines is removed."""
    lines = [line for line in text.lower().splitlines() if not line.startswith(("*", "$"))]
    variables: dict[str, dict[str, float]] = {}
    eq, ineq, goal, sense = [], [], None, 1.0
    for statement in map(str.strip, " ".join(lines).split(";")):
        if match := re.fullmatch(r"(?:(\w+)\s+)?variables?\s+(.*)", statement):
            if match[1] and match[1] not in RANGES:
                raise ValueError(f"{match[1]} variables are not supported")
            lo, up = RANGES.get(match[1], (-math.inf, math.inf))
            whole = match[1] in ("binary", "integer")
            for name in re.split(r"[\s,]+", match[2]):
                variables[name] = {"lo": lo, "up": up, "l": 0.0, "whole": whole}
        elif match := re.fullmatch(r"\w+\s*\.\.(.*)=([egl])=(.*)", statement):
            difference = _added([_parse(match[1]), _parse(match[3]).times(-1)])
            (eq if match[2] == "e" else ineq).append(difference.times(-1 if match[2] == "l" else 1))
        elif match := re.fullmatch(r"(\w+)\.(lo|up|l|fx)\s*=\s*(\S+)", statement):
            for field in ("lo", "up") if match[2] == "fx" else (match[2],):
                variables[match[1]][field] = float(match[3])
        elif match := re.fullmatch(r"solve\s.*\s(min|max)imizing\s+(\w+)", statement):
            goal, sense = match[2], 1.0 if match[1] == "min" else -1.0
    if goal is None:
        raise ValueError("there is no solve statement")

    objective = Sum(0.0, ((goal, 1.0),))
    uses = [row for row in eq + ineq if row.mentions(goal)]
    unbounded = variables[goal]["lo"] == -math.inf and variables[goal]["up"] == math.inf
    if unbounded and len(uses) == 1 and uses[0] in eq:
        terms = dict(uses[0].terms)
        weight, rest = terms.pop(goal, 0), Sum(uses[0].constant, tuple(terms.items()))
        if weight and not rest.mentions(goal):
            objective = rest.times(-1 / weight)
            eq.remove(uses[0])
            del variables[goal]
    lower, upper, whole, level = (
        np.array([fields[key] for fields in variables.values()], float)
        for key in ("lo", "up", "whole", "l")
    )
    start = np.clip(level, lower, upper)
    return Model(list(variables), objective.times(sense), eq, ineq, lower, upper, whole > 0, start)


def _parse(text: str) -> Sum:
    """A long sum is cut at its outermost signs."""
    cuts, depth = [0], 0
    for match in re.finditer(r"[()]|(?<=\s)[+-](?=\s)", text):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0 and match[0] in "+-" and text[: match.start()].rstrip()[-1:] not in "*/":
            cuts.append(match.start())
    cuts = [*cuts[::LONGEST_CHAIN], len(text)]
    parts = (text[begin:end].strip() for begin, end in zip(cuts, cuts[1:], strict=False))
    return _added([_convert(ast.parse(part, mode="eval").body) for part in parts])


def _convert(tree: ast.expr) -> Sum:
    match tree:
        case ast.Constant(value=int() | float() as number):
            return Sum(float(number))
        case ast.Name(id=name):
            return Sum(0.0, ((name, 1.0),))
        case ast.UnaryOp(op=sign, operand=operand):
            return _convert(operand).times(-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            factor = -1 if isinstance(sign, ast.Sub) else 1
            return _added([_convert(left), _convert(right).times(factor)])
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() | ast.Pow() as kind, right=right):
            name = {ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}[type(kind)]
            return _called(name, _convert(left), _convert(right))
        case ast.Call(func=ast.Name(id="sqr"), args=[base]):
            return _called("power", _convert(base), Sum(2.0))
        case ast.Call(func=ast.Name(id=name), args=operands) if name in {"power", *FUNCTIONS}:
            return _called(name, *map(_convert, operands))
    raise ValueError(f"cannot read {ast.unparse(tree)[:40]}")


def _added(sums: list[Sum]) -> Sum:
    weights: dict[str | Call, float] = {}
    for term, weight in (pair for part in sums for pair in part.terms):
        weights[term] = weights.get(term, 0) + weight
    return Sum(sum(part.constant for part in sums), tuple(weights.items()))


def _called(name: str, *operands: Sum) -> Sum:
    """The call, with constants folded so that a linear row stays one."""
    if not any(operand.terms for operand in operands):
        return Sum(float(getattr(np, name)(*(operand.constant for operand in operands))))
    first, last = operands[0], operands[-1]
    if name == "multiply" and not (first.terms and last.terms):
        return first.times(last.constant) if first.terms else last.times(first.constant)
    if name == "divide" and not last.terms:
        return first.times(1 / last.constant)
    return Sum(0.0, ((Call(name, operands), 1.0),))
