"""`UNBOUNDED`: the variables that run away."""

import numpy as np
from scipy import sparse

from jaxnlp.explain import advice, matrices
from jaxnlp.explain.model import Answer
from jaxnlp.explain.report import Explanation, Section

LARGE_TERM = 1e-4  # of the largest in its row: it is one of those that balance each other there


def explain_unbounded(answer: Answer) -> Explanation:
    """Those that account for the objective, and those that rows tie to them.

    Size alone does not tell. A variable may be large by its units, or adrift because nothing
    depends on it.
    """
    model, at, x = answer.model, answer.here, answer.x
    gains = np.nan_to_num(-at.gradient * x)
    leading = gains > model.eps**0.5 * np.max(gains, initial=0)
    terms = sparse.coo_array(abs(matrices.finite(at.jacobian @ sparse.diags_array(x))))
    terms.data *= terms.data >= LARGE_TERM * matrices.largest(terms, 1)[terms.row]
    # An inequality with room for all its terms ties nothing.
    terms.data *= model.is_eq[terms.row] | (terms.data > at.constraints[terms.row])
    labels = matrices.components(matrices.finite(terms))[1]
    open_ended = np.isinf(np.where(x > 0, answer.upper, answer.lower)) & (np.abs(x) > 1)
    running = np.isin(labels, labels[leading & open_ended]) & open_ended

    places = model.of_variables(x)
    if running.any():
        way = lambda i: (
            "towards +inf, with no upper bound"
            if places[i] > 0
            else "towards -inf, with no lower bound"
        )
        found = Section.ranked("runaway", model.names, model.of_variables(running), places, way)
    else:
        steepness = np.nan_to_num(np.abs(at.gradient) * answer.reach)
        steepest, by = (
            model.of_variables(steepness >= LARGE_TERM * np.max(steepness)),
            model.of_variables(steepness),
        )
        found = Section.ranked("pole", model.names, steepest, places, by=by)
    return Explanation.of(answer.status, [found], advice.unbounded(answer, bool(running.any())))
