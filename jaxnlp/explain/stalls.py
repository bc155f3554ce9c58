"""`STALLED` and the limits: what is furthest from passing, and the likely cause."""

import numpy as np

from jaxnlp.core.status import Status
from jaxnlp.explain import advice
from jaxnlp.explain.conflicts import violated
from jaxnlp.explain.dependence import dependent
from jaxnlp.explain.model import Answer
from jaxnlp.explain.report import Explanation, Finding, Section
from jaxnlp.explain.roughness import roughness

NEARLY = 1000  # times what is allowed: an error that more digits could well remove


def explain_unfinished(answer: Answer) -> Explanation:
    model, (errors, _, _, active, _, _) = answer.model, answer.judgement
    excess = np.nan_to_num(errors.variables / errors.allowed_variables, posinf=np.inf)
    failing = model.of_variables(excess)
    missed = violated(answer)
    found = [missed, Section.ranked("stationarity", model.names, failing > 1, failing)]
    if answer.solution.bound is not None and answer.status != Status.STALLED:
        found = [_gap(answer, feasible=not missed.total), missed]
        return Explanation.of(answer.status, found, advice.open_tree(answer))

    held = active | np.pad(errors.rows > errors.allowed_rows, (0, model.size))
    causes, passes = [], not any(section.total for section in found)
    if fault := roughness(answer, held[: model.rows] & model.has_jacobian):
        causes.append(Section.of(fault))
    causes.append(dependent(answer, _touching(answer), max(1e-5, 1000 * model.eps)))
    near = max(np.max(excess), np.max(errors.rows / errors.allowed_rows, initial=0)) < NEARLY
    if model.dtype == np.float32 and (near or answer.status == Status.STALLED):
        causes.append(Section.of(Finding("precision", "float32", None, "it has seven digits")))
    elif passes and not fault:
        detail = "this point is about as good as the default asks"
        causes.append(Section.of(Finding("precision", "tol", None, detail)))
    kinds = [section.findings[0].kind for section in causes if section.total]
    return Explanation.of(answer.status, found + causes, advice.unfinished(answer, kinds))


def _touching(answer: Answer) -> np.ndarray:
    """The equalities, and what is at its limit. Far from a solution, multipliers cannot tell."""
    near, allowed = answer.tol**0.5, answer.judgement.errors.allowed_rows
    rows = answer.model.is_eq | (np.abs(answer.here.constraints) <= allowed / near)
    room = np.minimum(answer.x - answer.lower, answer.upper - answer.x)
    return np.r_[rows, room <= near * answer.reach] & answer.judgement.active


def _gap(answer: Answer, feasible: bool) -> Section:
    value, bound = float(answer.solution.value), float(np.asarray(answer.solution.bound))
    best = "the best that has been found" if feasible else "no feasible point has been found"
    return Section.of(
        Finding("gap", "value", value if feasible else None, best),
        Finding("gap", "bound", bound, "the best that an open node could still reach"),
    )
