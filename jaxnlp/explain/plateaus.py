"""Variables that can move far at no cost.

The derivatives at one point cannot tell a plateau from a variable in small units. So the objective
is tried at distances where its curvature there would have made it plainly worse.
"""

import numpy as np

from jaxnlp.core import scales
from jaxnlp.explain.model import Answer

MOST_TRIED = 200  # variables, those with the least effect first
FARTHEST = 1e6  # reaches: the curvature of a plateau can be next to nothing
STRIDES = (1, 10, 100)


def on_plateau(answer: Answer, pinned: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Each variable is tried alone. Some are tried together, the way that Newton's method went."""
    model, at, reach = answer.model, answer.here, answer.reach
    noise = 4 * scales.rounding(model.dtype) * abs(at.objective)
    allowed = np.maximum(model.violations(at.constraints), answer.judgement.errors.allowed_rows)

    def costs_nothing(move: np.ndarray) -> bool:
        for stride in STRIDES:
            moved = answer.rounded(at.x + stride * move)
            if np.nanmax(np.abs(moved - at.x) / reach) < 0.01:
                return False
            objective, rows = answer.values(moved)
            # A slope that the check let pass may go on, for as long as it is within the tolerance.
            rise = min(2 * abs(at.gradient @ (moved - at.x)), answer.tol * abs(at.objective))
            if not (
                objective <= at.objective + noise + rise
                and np.all(model.violations(rows) <= allowed)
            ):
                return False
        return True

    curvature, found = answer.judgement.curvature.astype(float), np.zeros(model.size, bool)
    steps = np.clip(
        np.nan_to_num(np.sqrt(200 * noise / curvature)),
        reach / 10,
        np.where(curvature > 0, FARTHEST, 0.1) * reach,
    )
    order = np.argsort((np.abs(at.gradient) + curvature * reach) * reach, kind="stable")
    for variable in order[(~pinned & (reach > 0))[order]][:MOST_TRIED]:
        move = np.where(np.arange(model.size) == variable, steps, 0)
        found[variable] = costs_nothing(move) or costs_nothing(-move)

    shares = np.where(found | (reach == 0), 0, np.abs(travel) / reach)
    going = shares > max(shares.max() / 100, 1e-3)
    return found | (going & (going.any() and costs_nothing(np.where(going, travel, 0))))
