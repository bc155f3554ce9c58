"""`explain`: from the user's call to the findings for each status."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxnlp._jax.tracing import is_staging, is_traced
from jaxnlp.core.inputs import NO_ARGS, check_problem, check_solution, read_statement
from jaxnlp.core.models import Frame, restated, split_model
from jaxnlp.core.problem import Problem
from jaxnlp.core.solution import Solution
from jaxnlp.core.status import Status
from jaxnlp.core.trees import Layout
from jaxnlp.explain.batches import explain_batch, members_of
from jaxnlp.explain.conflicts import explain_infeasible
from jaxnlp.explain.matrices import finite
from jaxnlp.explain.model import NOT_AT_HAND, Answer, Model
from jaxnlp.explain.optimum import explain_converged
from jaxnlp.explain.report import Explanation, Finding
from jaxnlp.explain.runaway import explain_unbounded
from jaxnlp.explain.stalls import explain_unfinished
from jaxnlp.explain.undefined import explain_not_finite

_EXPLAINERS = {
    Status.CONVERGED: explain_converged,
    Status.INFEASIBLE: explain_infeasible,
    Status.UNBOUNDED: explain_unbounded,
    Status.NOT_FINITE: explain_not_finite,
}


def explain(
    problem: Problem, solution: Solution, args: Any = NO_ARGS, *, in_axes: Any = ...
) -> Explanation:
    """Say what a solution means, or why the solve failed, whichever solver gave it.

    It names rows and variables by their pytree paths. Call it outside `jit`.

    Args:
        problem: the one that was solved.
        solution: its solution, or a batch of them.
        args: those of the solve.
        in_axes: for a batch, as it was given to `solve_batch`. By default it is worked out from
            the shapes of `args` and the solutions' values, for batches along the first axis.

    Returns:
        A report that prints as a short table. `.findings` holds its lines, up to 1,000 of a kind,
        each with `.kind`, `.name`, `.amount` and `.detail`. `.counts` has the number of each kind,
        `.advice` what to try, and `.start` a feasible point, if one turned up. For a batch,
        `.counts` is by status, and `.groups` holds the failures by cause. Each has `.status`, the
        indices of its `.members`, and the `.explanation` of the first.
    """
    check_problem(problem)
    check_solution(solution)
    if is_staging() or any(map(is_traced, jax.tree.leaves((solution, args)))):
        raise TypeError(NOT_AT_HAND)
    solution, args = jax.tree.map(_on_host, (dataclasses.replace(solution, history=None), args))
    examiner = _Examiner(problem)
    # Values that are not finite are what it looks for.
    with np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        if not np.ndim(solution.status):
            return examiner.examine(solution, args)
        member = members_of(solution, args, in_axes, examiner.agrees)
        return explain_batch(np.asarray(solution.status), lambda i: examiner.examine(*member(i)))


def _on_host(leaf: Any) -> Any:
    """An array in NumPy, unless that would change its type. Indexing is quick there."""
    plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
    return np.asarray(leaf) if plain and (leaf.ndim or not leaf.weak_type) else leaf


class _Examiner:
    """Explains solutions of one problem, which it traces once for each shape of `args`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._models: dict[Hashable, Model] = {}

    def examine(self, solution: Solution, args: Any) -> Explanation:
        answer, frame = self._answer(solution, args)
        found = _EXPLAINERS.get(answer.status, explain_unfinished)(answer)
        if warning := _mismatch(answer):
            findings, counts = (warning, *found.findings), {"mismatch": 1} | found.counts
            found = dataclasses.replace(found, findings=findings, counts=counts)
        if frame is None or found.start is None:
            return found
        return dataclasses.replace(found, start=frame.around(found.start))

    def agrees(self, solution: Solution, args: Any) -> bool:
        return _mismatch(self._answer(solution, args)[0]) is None

    def _answer(self, solution: Solution, args: Any) -> tuple[Answer, Frame | None]:
        x, frame = split_model(solution.x)
        whole = args if frame is None else (args, frame)
        if (shapes := Layout.of(args).shapes) not in self._models:
            problem = self._problem if frame is None else restated(self._problem, x)
            self._models[shapes] = Model(read_statement(problem, x), x, whole)
        model, layouts = self._models[shapes], map(Layout.of, solution.multipliers)
        if [a.size for a in layouts] != [a.size for a in model.program.shapes.layouts]:
            raise ValueError(
                "`solution` has other rows than `problem`. Pass the problem and args of its solve."
            )
        return Answer(model, dataclasses.replace(solution, x=x), whole, args), frame


def _mismatch(answer: Answer) -> Finding | None:
    """A sign that the problem or its `args` are not those that were solved."""
    model, solution, at, x = answer.model, answer.solution, answer.here, np.abs(answer.x)
    violation = np.max(np.r_[model.violations(at.constraints), answer.lower - answer.upper, 0])
    # A function's terms may be far larger than their sum.
    terms = np.nansum(np.abs(at.gradient) * x), np.max(abs(finite(at.jacobian)) @ x, initial=0)
    for name, value, given, size in (
        ("objective", model.program.sign * at.objective, float(solution.value), terms[0]),
        ("violation", float(violation), float(solution.residuals.feasibility), terms[1]),
    ):
        if model.eps**0.4 * (abs(value) + size + 1) < abs(value - given) < np.inf:
            return Finding("mismatch", name, value, f"the solution has {given:.6g}")
    return None
