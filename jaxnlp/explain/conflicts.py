"""`INFEASIBLE`: the rows and bounds that conflict, and by how much."""

import time

import numpy as np
from scipy import sparse

from jaxnlp.explain import advice, matrices
from jaxnlp.explain.elastic import Certificate, Elastic
from jaxnlp.explain.integrality import integer_conflict
from jaxnlp.explain.model import Answer, Linear
from jaxnlp.explain.report import Explanation, Section

PATIENCE = 30  # seconds for the linear programmes, after which the violated rows must do
FEW_ROWS = 2000  # inequalities: of more, only the tightest are studied at first


def explain_infeasible(answer: Answer) -> Explanation:
    model, status = answer.model, answer.status
    if (crossed := _crossed_bounds(answer)).total:
        return Explanation.of(status, [crossed], advice.CROSSED)
    missed, deadline = violated(answer), time.monotonic() + PATIENCE
    if not (model.has_jacobian and np.isfinite(answer.here.constraints).all()):
        return Explanation.of(status, [missed], advice.unisolated(answer))

    at, certificate, whole = _least_violation(answer, deadline)
    if certificate is not None and certificate.misses.any():
        sections = _conflicts(answer, at, certificate)
        return Explanation.of(status, sections, advice.conflict(answer, whole))
    if certificate is not None and model.integer.any():
        sections = integer_conflict(answer, at, deadline) or [missed, _integers_missed(answer)]
        return Explanation.of(status, sections, advice.INTEGERS)
    if certificate is not None:
        mended = answer.rounded(at.x + certificate.step)
        violations = model.violations(answer.values(mended)[1])
        if np.all(violations <= answer.judgement.errors.allowed_rows / answer.tol**0.5):
            start = model.program.variables.unflatten(mended)
            return Explanation.of(status, [missed], advice.FEASIBLE_ELSEWHERE, start)
    return Explanation.of(status, [missed], advice.unisolated(answer))


def violated(answer: Answer) -> Section:
    """The rows that fail the success check at the answer."""
    errors = answer.judgement.errors
    failing = ~(errors.rows <= errors.allowed_rows)
    return Section.ranked("violated", answer.model.names, failing, errors.rows)


def _crossed_bounds(answer: Answer) -> Section:
    model, lower, upper = answer.model, answer.lower, answer.upper
    excess = np.where(model.integer, np.ceil(lower), lower) - upper

    def detail(index: int) -> str:
        low, high = lower[index - model.rows], upper[index - model.rows]
        if low > high:
            return f"lower bound {low:.6g} is above upper bound {high:.6g}"
        return f"no integer lies between {low:.6g} and {high:.6g}"

    excess = model.of_variables(excess)
    return Section.ranked("crossed", model.names, excess > 0, excess, detail)


def _least_violation(answer: Answer, deadline: float) -> tuple[Linear, Certificate | None, bool]:
    """Also whether all the rows were studied. A conflict among some is one among all."""
    model, at = answer.model, answer.here
    studied, count = np.zeros(model.rows, bool), FEW_ROWS
    while True:
        studied |= _tightest(answer, at, studied, count)
        at, certificate = Elastic(answer, at, np.flatnonzero(studied), deadline).minimise(at)
        others = _is_missed(answer, at) & ~studied
        if certificate is None or certificate.misses.any() or not others.any():
            return at, certificate, not others.any()
        count *= 2


def _is_missed(answer: Answer, at: Linear) -> np.ndarray:
    return answer.model.violations(at.constraints) > answer.judgement.errors.allowed_rows


def _tightest(answer: Answer, at: Linear, studied: np.ndarray, count: int) -> np.ndarray:
    """The most missed rows; the nearest inequalities; and the equalities that these lead to."""
    model, jacobian = answer.model, matrices.finite(at.jacobian)
    if model.rows <= FEW_ROWS:
        return np.ones(model.rows, bool)
    sizes = matrices.largest(jacobian, 1)
    room = np.where(model.is_eq, -np.abs(at.constraints), at.constraints)
    order = np.argsort(room / np.where(sizes > 0, sizes, 1), kind="stable")
    order = order[~studied[order]]
    worst, labels = order[_is_missed(answer, at)[order]][:count], matrices.components(jacobian)[0]
    linked = np.isin(labels, labels[worst])
    chosen = linked & model.is_eq
    chosen[worst] = True
    chosen[order[(linked & ~chosen)[order]][:count]] = True
    return chosen


def _conflicts(answer: Answer, at: Linear, certificate: Certificate) -> list[Section]:
    """Rows that share a variable which no bound holds are in one conflict.

    Its multipliers weigh its rows into one that is missed by the conflict's `depth`. So a row or
    bound that is to end it alone must give way by the depth over its own multiplier.
    """
    model, (_, misses, y, forces, _) = answer.model, certificate
    terms = matrices.finite(sparse.diags_array(y) @ matrices.finite(at.jacobian))
    labels = matrices.components(matrices.finite(terms[:, forces == 0]))[0]
    depth = np.bincount(labels, np.abs(y) * misses)
    holding = (y != 0) & (misses == 0) & (depth[labels] > 0)

    members = sparse.csr_array((np.ones(model.rows), (labels, np.arange(model.rows))))
    pressing = sparse.coo_array(members @ terms @ sparse.diags_array(np.sign(forces)))
    against, needs = pressing.data > 0, np.zeros(model.size)
    conflict, variable = (index[against] for index in pressing.coords)
    np.maximum.at(needs, variable, depth[conflict] / pressing.data[against])
    needs = np.r_[np.where(holding, depth[labels] / np.abs(y), 0), needs]

    def detail(index: int) -> str:
        variable = index - model.rows
        return answer.bound_name(variable, -forces[variable]) if variable >= 0 else ""

    return [
        Section.ranked("conflict", model.names, misses > 0, misses),
        Section.ranked("blocking", model.names, needs > 0, needs, detail, by=-needs),
    ]


def _integers_missed(answer: Answer) -> Section:
    """The integer variables in the rows that the answer misses."""
    model, rows = answer.model, _is_missed(answer, answer.here)
    entered = matrices.largest(matrices.finite(answer.here.jacobian[rows]), 0) > 0
    return Section.ranked("integer", model.names, model.of_variables(entered & model.integer))
