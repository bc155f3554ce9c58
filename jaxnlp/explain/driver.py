"""`explain`: from the user's call to the findings for each status."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxnlp._jax.tracing import is_staging, is_traced
from jaxnlp.core.inputs import NO_ARGS, check_problem, check_solution, read_statement
from jaxnlp.core.models import restated, split_model
from jaxnlp.core.problem import Problem
from jaxnlp.core.solution import Solution
from jaxnlp.core.status import Status
from jaxnlp.explain.batches import explain_batch, members_of
from jaxnlp.explain.conflicts import explain_infeasible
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
        in_axes: for a batch, as it was given to `solve_batch`. By default, the arrays of `args`
            that begin with the batch's shape are taken to have a row for each member.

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
    solution, examiner = dataclasses.replace(solution, history=None), _Examiner(problem)
    if not np.ndim(solution.status):
        return examiner.examine(solution, args)
    member = members_of(solution, args, in_axes)
    return explain_batch(np.asarray(solution.status), lambda i: examiner.examine(*member(i)))


class _Examiner:
    """Explains solutions of one shape. It traces the problem for the first of them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, None

    def examine(self, solution: Solution, args: Any) -> Explanation:
        x, frame = split_model(solution.x)
        whole_args = args if frame is None else (args, frame)
        if self._model is None:
            problem = self._problem if frame is None else restated(self._problem, x)
            self._model = Model(read_statement(problem, x), x, whole_args)
        answer = Answer(self._model, dataclasses.replace(solution, x=x), whole_args, args)
        with np.errstate(all="ignore"):
            found = _with_mismatch(
                answer, _EXPLAINERS.get(answer.status, explain_unfinished)(answer)
            )
        if frame is None or found.start is None:
            return found
        return dataclasses.replace(found, start=frame.around(found.start))


def _with_mismatch(answer: Answer, found: Explanation) -> Explanation:
    """With a warning first, if the problem or its `args` are not those that were solved."""
    given = float(answer.solution.value)
    value = answer.model.program.sign * answer.values(answer.x)[0]
    if answer.status == Status.NOT_FINITE or not abs(value - given) < np.inf:
        return found
    # Its terms may be far larger than their sum.
    size = abs(value) + np.nansum(np.abs(answer.here.gradient * answer.x)) + 1
    if abs(value - given) <= answer.model.eps**0.4 * size:
        return found
    warning = Finding("mismatch", "objective", value, f"the solution has {given:.6g}")
    counts = {"mismatch": 1} | found.counts
    return dataclasses.replace(found, findings=(warning, *found.findings), counts=counts)
