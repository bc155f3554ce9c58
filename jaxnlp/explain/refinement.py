"""The derivative rule's view of an answer: its Newton steps, read in the user's own rows."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxnlp.core.loop import Outcome
from jaxnlp.core.one_mode import Mode, second_order_mode
from jaxnlp.core.status import Status
from jaxnlp.explain.model import Answer
from jaxnlp.kinks.restated import Restated, extended
from jaxnlp.monitor import Monitor
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.runtime.pacing import Pace
from jaxnlp.sensitivity import active_set, newton
from jaxnlp.solve.stepping import Alternating


class Refinement(NamedTuple):
    """All but `travel` mean something only if the derivative is `established`.

    Attributes:
        travel: from the answer to the last of the steps.
        flat: the variables that the KKT conditions leave undetermined.
        active: the rows, and then the bounds.
        weak: those of them that have no multiplier.
        kinks: how many pieces of kinks hold the answer, and how many of those do so weakly.
    """

    established: bool
    travel: np.ndarray
    flat: np.ndarray
    active: np.ndarray
    weak: np.ndarray
    kinks: tuple[int, int]


def mode_of(answer: Answer) -> Mode:
    """That in which the functions have second derivatives."""
    program = answer.model.program
    functions = lambda x, _: program.bind(answer.parameters).functions(x)
    with solver_settings():
        return second_order_mode(functions, answer.rounded(answer.x), (), program.primitives)


def refined(answer: Answer, mode: Mode) -> Refinement | None:
    """None where the rule cannot be run, or would take as long as a solve of many minutes."""
    model, parameters = answer.model, answer.parameters
    program, x, given = model.program, answer.rounded(answer.x), answer.judgement.multipliers
    if mode is Mode.NONE or program.algebra.matrix_free:
        return None
    if program.algebra.certificate:
        if (outcome := _certified(answer)) is None or outcome.kinks is None:
            return None
        parameters: Any = Restated.of(program, parameters, outcome.kinks, None)
        outcome = extended(parameters, outcome)
        x, given = outcome.x, outcome.multipliers
    start = functools.partial(active_set.start, x, given, np.bool_(True))
    point = newton.iterate(program, parameters, mode, start, active_set.advance)

    # The rows and variables that stand for kinks come after the user's of the same kind.
    counts = model.is_eq.sum(), (~model.is_eq).sum(), model.size
    parts = given.eq, given.ineq, x
    own = np.concatenate([np.arange(a.size) < n for a, n in zip(parts, counts, strict=True)])
    added = ~own & (np.arange(own.size) < own.size - x.size)
    weak = np.asarray(point.weak)
    active = np.r_[point.system.rows, ~point.system.free] | weak
    holding = added & active & (np.r_[point.y, np.zeros(x.size)] != 0)
    return Refinement(
        bool(point.established),
        np.nan_to_num(np.asarray(point.x - x))[: model.size],
        np.asarray(point.flat)[: model.size],
        active[own],
        weak[own],
        (int(np.sum(holding | (added & weak))), int(np.sum(added & weak))),
    )


def _certified(answer: Answer) -> Outcome | None:
    """A solve from the answer, since a `Solution` does not keep the slopes of its kinks."""
    call = answer.model.call._replace(values=answer.parameters)
    if not call.split:
        return None
    start = call.start(answer.solution.x, answer.solution.multipliers)
    stepper = Alternating(call, Monitor(), *start)
    outcome = stepper.end(Pace().run(stepper, None, None))[0]
    return outcome if outcome.status == Status.CONVERGED else None
