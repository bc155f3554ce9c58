"""A model as functions: term by term for CasADi and the judge, and in bulk for JAX."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxnlp
from benchmarks.integers.gams import Call, Model, Sum

OPERATORS = {"multiply": operator.mul, "divide": operator.truediv, "power": operator.pow}


def term_by_term(model: Model, library: Any, x: Sequence[Any]) -> tuple[Any, list[Any], list[Any]]:
    """The objective, the equalities and the inequalities, by the scalar functions of a library."""
    variables = dict(zip(model.names, x, strict=True))

    @functools.cache
    def value(term: str | Call) -> Any:
        if isinstance(term, str):
            return variables[term]
        return (OPERATORS.get(term.name) or getattr(library, term.name))(*map(total, term.operands))

    def total(row: Sum) -> Any:
        return sum((weight * value(term) for term, weight in row.terms), row.constant)

    return total(model.objective), list(map(total, model.eq)), list(map(total, model.ineq))


def as_problem(model: Model) -> jaxnlp.Problem:
    objective = _in_bulk(model, [model.objective])
    eq, ineq = (_in_bulk(model, rows) if rows else None for rows in (model.eq, model.ineq))
    return jaxnlp.Problem(
        lambda x: objective(x)[0],
        eq=eq,
        ineq=ineq,
        lower=model.lower,
        upper=model.upper,
        integer=model.integer,
    )


def _in_bulk(model: Model, rows: list[Sum]) -> Callable[[Any], Any]:
    """Like calls at one height of the expressions become one array operation."""
    groups: dict[tuple[int, str, float | None], list[Call]] = defaultdict(list)

    @functools.cache
    def height(term: str | Call) -> int:
        if isinstance(term, str):
            return 0
        found = 1 + max(height(inner) for operand in term.operands for inner, _ in operand.terms)
        constant_power = term.name == "power" and not term.operands[1].terms
        groups[found, term.name, term.operands[1].constant if constant_power else None].append(term)
        return found

    for term, _ in (pair for row in rows for pair in row.terms):
        height(term)
    stages = sorted(groups.items(), key=lambda item: item[0][0])
    order = [*model.names, *(call for _, calls in stages for call in calls)]
    places = {term: place for place, term in enumerate(order)}

    def totals(sums: Sequence[Sum], known: Any) -> Any:
        entries = [(k, places[term], w) for k, row in enumerate(sums) for term, w in row.terms]
        constants = jnp.array([row.constant for row in sums], known.dtype)
        if not entries:
            return constants
        targets, sources, weights = map(np.array, zip(*entries, strict=True))
        terms = weights.astype(known.dtype) * known[sources]
        one_each = np.array_equal(targets, np.arange(len(sums)))
        return constants + terms if one_each else constants.at[targets].add(terms)

    def evaluate(known: Any) -> Any:
        for (_, name, exponent), calls in stages:
            operands = [
                totals(sums, known) for sums in zip(*(c.operands for c in calls), strict=True)
            ]
            if exponent is not None:
                operands[1] = int(exponent) if exponent.is_integer() else exponent
            known = jnp.concatenate([known, (OPERATORS.get(name) or getattr(jnp, name))(*operands)])
        return totals(rows, known)

    return evaluate
