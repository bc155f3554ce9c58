"""What the problems of Betts (1977) have in common.

Their bounds are limits of computability, which no iterate may cross. Simple limits that Betts
treats as constraints are constraints here too. Where he gives no box, -20..20 stands for his
default scaling range; it is inactive at every solution. He truncates results to five digits.
"""

from typing import Any

from jaxnlp.core.problem import Problem
from jaxnlp.problems._entry import Entry, define

UNSCALED = {"scale_variables": False, "scale_functions": False}
_DEFAULT_SETTINGS = {
    "initial_penalty": 1.0,
    "initial_basis": (),
    "scale_variables": True,
    "scale_functions": True,
}


def betts(
    name: str,
    problem: Problem,
    *,
    settings: dict[str, Any] | None = None,
    evaluations: int | None = None,
    subproblems: int | None = None,
    **details: Any,
) -> Entry:
    """Define a problem, given the settings that differ from Betts's defaults and his counts."""
    _, section, number, *_ = name.split("_")
    counts = {
        "accelerated_multiplier": evaluations,
        "accelerated_multiplier_unconstrained_subproblems": subproblems,
    }
    return define(
        name,
        problem,
        source=f"Betts (1977), problem {section}.{number}",
        settings=_DEFAULT_SETTINGS | (settings or {}),
        paper_evaluations={key: count for key, count in counts.items() if count is not None},
        **details,
    )
