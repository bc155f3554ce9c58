"""`CONVERGED`: the active constraints and their prices, and what is left undetermined."""

import numpy as np

from jaxnlp._jax.nonsmooth.listing import KINK
from jaxnlp.core.one_mode import Mode
from jaxnlp.explain import advice
from jaxnlp.explain.dependence import dependent
from jaxnlp.explain.model import Answer
from jaxnlp.explain.plateaus import on_plateau
from jaxnlp.explain.refinement import Refinement, mode_of, refined
from jaxnlp.explain.report import Explanation, Finding, Section
from jaxnlp.explain.roughness import roughness, suspects

_NO_SECOND = "has none: JAX has no second derivatives of the functions"
_PARTING = "is one-sided or NaN in a parameter that moves dependent constraints apart"
_ON_KINK = "holds those kinks; from a nonsmooth or derivative-free solver it is NaN"


def explain_converged(answer: Answer) -> Explanation:
    model, mode = answer.model, mode_of(answer)
    found, prices, active = refined(answer, mode), answer.judgement.prices, answer.judgement.active
    exact = found if found is not None and found.established else None
    if exact is not None:
        active, prices = exact.active, np.where(exact.weak, 0, prices)
    active = active & ~model.of_variables(model.integer)
    travel = np.zeros(model.size) if found is None else found.travel
    loose = on_plateau(answer, (active & (prices > 0))[model.rows :], travel)
    loose |= exact is not None and exact.flat
    tied = dependent(answer, active, model.eps**0.5)

    places = model.of_variables(answer.x)
    sections = [
        Section.ranked("active", model.names, active, prices, answer.constraint_detail),
        Section.ranked("undetermined", model.names, model.of_variables(loose), places),
        tied,
    ]
    if exact is not None:
        sections += _remarks(answer, exact, bool(tied.total))
    elif found is not None:
        sections.append(_note(f"is NaN: {_why_not(answer, active, loose, bool(tied.total))}"))
    elif mode is Mode.NONE:
        sections.append(_note(_NO_SECOND))
    return Explanation.of(answer.status, sections, advice.converged(answer, sections))


def _remarks(answer: Answer, found: Refinement, tied: bool) -> list[Section]:
    """On a derivative that exists."""
    model, (kinks, weak_kinks) = answer.model, found.kinks
    one_sided = "one-sided"
    if found.weak.sum() + weak_kinks > 1:
        one_sided += ", and NaN in a parameter that moves several such"
    weak = lambda _: f"is active with no price: {one_sided}"
    remarks = [
        (kinks, Section.of(Finding("holding", "kinks", kinks, suspects(model, KINK)))),
        (kinks, _note(_ON_KINK)),
        (weak_kinks, _note(f"is on a kink that holds it with no force: {one_sided}")),
        (found.flat.any(), _note("is NaN for the undetermined variables")),
        (tied, _note(_PARTING)),
        (True, Section.ranked("derivative", model.names, found.weak, None, weak)),
    ]
    return [section for due, section in remarks if due]


def _note(detail: str) -> Section:
    return Section.of(Finding("derivative", "x", None, detail))


def _why_not(answer: Answer, active: np.ndarray, loose: np.ndarray, tied: bool) -> str:
    if loose.any():
        return "the minimum is not isolated"
    if tied:
        return "the dependent constraints touch"
    if fault := roughness(answer, active[: answer.model.rows]):
        return "; ".join(filter(None, [f"{fault.name} is not smooth here", fault.detail]))
    return "along the active constraints the curvature vanishes or is negative"
