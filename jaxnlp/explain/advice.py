"""What to try next. A solver is named only if it accepts the problem."""

from jaxnlp._jax.nonsmooth.listing import KINK
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.program import DENSE_LIMIT
from jaxnlp.core.status import Status
from jaxnlp.explain.model import Answer
from jaxnlp.explain.report import Section

CROSSED = "Widen these bounds, or check the args from which they are computed."
INTEGERS = (
    "Real numbers can meet all the constraints, and the search found no whole numbers that do. "
    "Relax one of these rows, or widen the bounds of its variables."
)
FEASIBLE_ELSEWHERE = (
    "The constraints do not conflict: there is a feasible point elsewhere. Solve again from the "
    ".start of this explanation."
)
UNEXAMINED = (
    "These were not examined, for want of time. To examine member i, pass "
    "jax.tree.map(lambda leaf: leaf[i], solution) and its args."
)
_FLOAT64 = 'Use float64: jax.config.update("jax_enable_x64", True), with x0 in float64.'
_HANDLED = (
    'InteriorPoint(hessian="exact") handles such kinks, if JAX has second derivatives. A variable '
    "that rests on one can seem not to be stationary."
)
_FIXED_INTEGERS = "The prices hold with the integers fixed."
_UNDETERMINED = (
    "Other values of the undetermined variables do as well. If they have run on to a plateau, a "
    "better point may lie elsewhere: try another start, or bound them."
)
_FOR_CAUSE = {
    "jump": "Make the function continuous, or solve on each side of the jump, with bounds.",
    "kink": "Write the kink with abs, maximum or minimum, or give it a variable and constraints.",
    "noise": "Compute the function more exactly, or pass a looser tol.",
    "inconsistent": "Look for a stop_gradient, a rounding, or a wrong custom derivative rule.",
    "dependent": "Remove a constraint that others imply, or restate one whose gradient vanishes.",
}


def conflict(answer: Answer, whole: bool) -> str:
    text = "Relax one constraint of each conflict, or check its sign: ineq means >= 0."
    text += "" if whole else " Only the most violated rows were studied, so there may be more."
    return f"{text} {_elsewhere(answer)}"


def unisolated(answer: Answer) -> str:
    text = "No conflict could be isolated. Check these constraints: ineq means >= 0."
    return f"{text} {_elsewhere(answer)}"


def _elsewhere(answer: Answer) -> str:
    model = answer.model
    other = (
        ""
        if model.integer.any() or not (model.has_jacobian and model.differentiable)
        else " or MultiStart()"
    )
    return f"If they are not convex, a feasible point may lie elsewhere: try another start{other}."


def not_finite(found: list[Section], inputs: list[Section]) -> str:
    if inputs and not found:
        return "Correct these inputs."
    if not found:
        return (
            "The functions are finite at this point, so they overflowed in their sum or failed at "
            "a later one. Rescale them, or add bounds that keep x where they are defined."
        )
    text = "Correct these inputs, if the functions read them. " * bool(inputs)
    if found[0].findings[0].kind == "value":
        return text + "Start where the functions are defined, and keep x there with bounds."
    return text + (
        "Start away from this point, or keep x from it with bounds. If the line is a branch that "
        "jnp.where does not take, guard its input with a second jnp.where."
    )


def unbounded(answer: Answer, running: bool) -> str:
    sense = "maximised" if answer.model.program.sign < 0 else "minimised"
    cure = "Add the missing bound or constraint" if running else "Bound them away from these values"
    return f"{cure}, or check the objective's sign: it is being {sense}."


def open_tree(answer: Answer) -> str:
    limit = "time_limit" if answer.status == Status.TIME_LIMIT else "max_iterations"
    return (
        f"Raise {limit}, or accept a wider gap with BranchAndBound(gap=). Tighter bounds on the "
        "variables make the tree smaller."
    )


def unfinished(answer: Answer, causes: list[str]) -> str:
    model, steps = answer.model, [_FOR_CAUSE[cause] for cause in causes if cause in _FOR_CAUSE]
    if "kink" in causes and {each.kind for each in model.nonsmooth} == {KINK}:
        steps[0] = _HANDLED
    if not {"jump", "kink", "noise", "inconsistent"}.isdisjoint(causes):
        fits = Algebra().footprint(model.size, model.rows) <= DENSE_LIMIT
        solver = "GeneralizedLagrangian()"
        solver = f"GeneticSearch(local={solver})" if model.integer.any() else solver
        steps += [f"With few variables, {solver} needs no derivatives."] * fits
    if "precision" in causes:
        steps.append(
            f"{_FLOAT64} Or pass a looser tol." if model.eps > 1e-10 else "Pass a looser tol."
        )
    if answer.status != Status.STALLED:
        limit = "time_limit" if answer.status == Status.TIME_LIMIT else "max_iterations"
        otherwise = "Otherwise raise" if steps else "Nothing seems to be in the way. Raise"
        steps.append(f"{otherwise} {limit}, or go on from this point and its multipliers.")
    return " ".join(steps) or "No cause was found. Try another start, or a looser tol."


def converged(answer: Answer, sections: list[Section]) -> str:
    kinds = {section.findings[0].kind for section in sections if section.total}
    steps = [
        ("active" not in kinds, "No constraint is active."),
        ("active" in kinds and answer.model.integer.any(), _FIXED_INTEGERS),
        ("dependent" in kinds, "Dependent constraints can share their prices in other ways."),
        ("undetermined" in kinds, _UNDETERMINED),
    ]
    return " ".join(text for due, text in steps if due)
