"""`CONVERGED`: the active constraints and their prices, and what is left undetermined."""

import functools

import numpy as np

from jaxnlp.core.one_mode import Mode, second_order_mode
from jaxnlp.explain import advice
from jaxnlp.explain.dependence import dependent
from jaxnlp.explain.model import Answer
from jaxnlp.explain.plateaus import on_plateau
from jaxnlp.explain.report import Explanation, Finding, Section
from jaxnlp.explain.roughness import roughness
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.sensitivity import active_set, newton
from jaxnlp.sensitivity.newton import KKTPoint


def explain_converged(answer: Answer) -> Explanation:
    model, (_, _, prices, active, _, _) = answer.model, answer.judgement
    mode = _mode(answer)
    point = (
        None if mode is Mode.NONE or model.program.algebra.matrix_free else _refined(answer, mode)
    )
    flat, weak, travel = np.zeros(model.size, bool), np.zeros_like(active), np.zeros(model.size)
    established = point is not None and bool(point.established)
    if point is not None:
        travel = np.nan_to_num(np.asarray(point.x) - answer.x)
    # The solver's slopes at kinks are not in the solution, and without them the rule strays.
    strayed = not established or np.any(np.abs(travel) > model.eps**0.3 * answer.reach)
    kinked = model.program.algebra.certificate > 0 and strayed and _is_on_kink(answer, active)
    if kinked:
        established, travel = False, 0 * travel
    if point is not None and established:
        flat, weak = np.asarray(point.flat), np.asarray(point.weak)
        active = np.r_[point.system.rows, ~point.system.free] | weak
        prices = np.where(weak, 0, prices)
    active = active & ~model.of_variables(model.integer)
    loose = flat | on_plateau(answer, (prices > 0)[model.rows :] & active[model.rows :], travel)
    tied = (
        dependent(answer, active, model.eps**0.5)
        if model.has_jacobian and not model.integer.any()
        else Section.of()
    )

    notes = []
    if mode is Mode.NONE:
        notes.append(
            Finding(
                "derivative", "x", None, "has none: JAX has no second derivatives of the functions"
            )
        )
    elif kinked:
        notes.append(Finding("derivative", "x", None, "was not examined, since x lies on a kink"))
    elif point is not None and not established:
        notes.append(
            Finding("derivative", "x", None, f"is NaN: {_why_not(answer, active, loose, tied)}")
        )
    elif flat.any():
        notes.append(Finding("derivative", "x", None, "is NaN for the undetermined variables"))
    if established and tied.total:
        notes.append(
            Finding(
                "derivative",
                "x",
                None,
                "is one-sided or NaN in a parameter that moves dependent constraints apart",
            )
        )
    several = (
        "one-sided, and NaN in a parameter that moves several such"
        if weak.sum() > 1
        else "one-sided"
    )
    places = model.of_variables(answer.x)
    sections = [
        Section.ranked("active", model.names, active, prices, answer.constraint_detail),
        Section.ranked("undetermined", model.names, model.of_variables(loose), places),
        tied,
        Section.of(*notes),
        Section.ranked(
            "derivative", model.names, weak, None, lambda _: f"is active with no price: {several}"
        ),
    ]
    return Explanation.of(
        answer.status,
        sections,
        advice.converged(answer, bool(active.any()), bool(loose.any()), bool(tied.total)),
    )


def _is_on_kink(answer: Answer, active: np.ndarray) -> bool:
    fault = roughness(answer, active[: answer.model.rows])
    return fault is not None and fault.kind == "kink"


def _mode(answer: Answer) -> Mode:
    program = answer.model.program
    functions = lambda x, _: program.bind(answer.parameters).functions(x)
    with solver_settings():
        return second_order_mode(functions, answer.rounded(answer.x), (), program.primitives)


def _refined(answer: Answer, mode: Mode) -> KKTPoint:
    """The point at which the derivative rule would differentiate."""
    x, multipliers = answer.rounded(answer.x), answer.judgement.multipliers
    start = functools.partial(active_set.start, x, multipliers, np.bool_(True))
    return newton.iterate(answer.model.program, answer.parameters, mode, start, active_set.advance)


def _why_not(answer: Answer, active: np.ndarray, loose: np.ndarray, tied: Section) -> str:
    if fault := roughness(answer, active[: answer.model.rows]):
        return f"{fault.name} is not smooth here"
    if loose.any():
        return "the minimum is not isolated"
    if tied.total:
        return "the dependent constraints touch"
    return "along the active constraints the curvature vanishes or is negative"
