"""Jumps, kinks, noise and wrong derivatives near a point, from values and slopes along one line.

Over each short interval, the trapezoidal rule on the slopes should give the change in value. The
worst interval is divided again and again. A smooth function's error then vanishes as the cube of
the width; a jump's stays; a kink keeps its change of slope; a wrong derivative keeps its share.
"""

from typing import NamedTuple

import numpy as np

from jaxnlp._jax.nonsmooth.listing import BRANCH, JUMP, KINK, OTHER_KINK
from jaxnlp.core import scales
from jaxnlp.explain import matrices
from jaxnlp.explain.model import Answer, Model
from jaxnlp.explain.report import Finding

INTERVALS = 9  # odd, so that the point itself is inside one
WIDTHS = (1e-8, 1e-6, 1e-4, 1e-2)  # of the line, nearest first, as shares of the variables' reach
ZOOMS = 3
FINEST = 50  # roundings of x, in an interval
LASTING = 0.3  # the share of a fault that must outlast the zooms
MOST_NAMED = 3

# The kinds of operation that can cause each fault, the likeliest first.
_SUSPECTS = {
    "jump": (JUMP, BRANCH),
    "kink": (OTHER_KINK, BRANCH, KINK),
    "noise": (JUMP,),
    "inconsistent": (JUMP,),
}


class _Samples(NamedTuple):
    """A row for each interval, and a column for each function. All are in the function's units."""

    misses: np.ndarray  # the trapezoidal rule's error
    bends: np.ndarray  # the change of slope beyond the usual, times the width
    changes: np.ndarray
    noise: np.ndarray

    @property
    def faults(self) -> np.ndarray:
        faults = self.misses + self.bends
        return np.where(faults > self.noise, faults, 0)


def roughness(answer: Answer, rows: np.ndarray) -> Finding | None:
    """The nearest fault of the objective or of these rows."""
    model, watched = answer.model, np.r_[True, rows]
    for width in (width for width in WIDTHS if width > FINEST * INTERVALS * model.eps):
        # The line stays within the bounds, where clipping would bend it.
        room = np.minimum(answer.x - answer.lower, answer.upper - answer.x)
        direction = scales.probe_vector(model.size, np.dtype(float)) * np.minimum(
            width * answer.reach, room
        )
        samples = _sample(answer, direction, -1, 1, watched)
        shares = np.nan_to_num(
            samples.faults.max(axis=0) / (samples.changes + samples.noise).max(axis=0)
        )
        worst = int(np.argmax(shares))
        if shares[worst] > 0.01:
            index, only = np.flatnonzero(watched)[worst], np.zeros_like(watched)
            only[index] = True
            if found := _classified(answer, direction, width, only):
                name = model.names[index - 1] if index else "objective"
                return Finding(found[0], name, found[1], suspects(model, *_SUSPECTS[found[0]]))
    return None


def suspects(model: Model, *kinds: str) -> str:
    """The model's operations of these kinds, with their lines."""
    found = [each for kind in kinds for each in model.nonsmooth if each.kind == kind]
    named = [f"{name} at {source}" if source else name for _, name, source in found[:MOST_NAMED]]
    more = f", and {len(found) - MOST_NAMED} more" * (len(found) > MOST_NAMED)
    return f"see {', '.join(named)}{more}" if found else ""


def _classified(
    answer: Answer, direction: np.ndarray, width: float, only: np.ndarray
) -> tuple[str, float | None] | None:
    begin, end, shrunk = -1.0, 1.0, 1
    first = last = _sample(answer, direction, begin, end, only)
    for _ in range(ZOOMS):
        if width / shrunk < FINEST * INTERVALS**2 * answer.model.eps:
            break
        worst = int(np.argmax(last.faults))
        begin, end = np.linspace(begin, end, INTERVALS + 1)[worst : worst + 2]
        last, shrunk = _sample(answer, direction, begin, end, only), shrunk * INTERVALS
    if shrunk == 1 or not last.faults.any():
        return None
    miss, everywhere = last.misses.max(), np.median(first.misses) > first.misses.max() / 30
    if miss > LASTING * first.misses.max() and miss > last.bends.max():
        return "noise" if everywhere else "jump", float(miss)
    if not answer.model.differentiable:  # Its slopes are differences, and blur all else.
        return None
    if shrunk * last.bends.max() > LASTING * first.faults.max():
        return "kink", None
    if everywhere and shrunk * np.median(last.misses) > LASTING * np.median(first.misses):
        return "inconsistent", float(np.median(last.misses / last.changes))
    return None


def _sample(
    answer: Answer, direction: np.ndarray, begin: float, end: float, watched: np.ndarray
) -> _Samples:
    values, slopes, terms = [], [], []
    for t in np.linspace(begin, end, INTERVALS + 1):
        at = answer.linear(answer.x + t * direction)
        jacobian, gradient = (
            matrices.finite(at.jacobian),
            np.nan_to_num(at.gradient, posinf=0, neginf=0),
        )
        values.append(np.r_[at.objective, at.constraints][watched])
        slopes.append(np.r_[gradient @ direction, jacobian @ direction][watched])
        terms.append(np.r_[np.abs(gradient) @ np.abs(at.x), abs(jacobian) @ np.abs(at.x)][watched])
    rises = np.array(slopes) * (end - begin) / INTERVALS
    changes, predicted, bends = (
        np.diff(values, axis=0),
        (rises[1:] + rises[:-1]) / 2,
        np.diff(rises, axis=0),
    )
    noise = 16 * scales.rounding(answer.model.dtype) * np.max(np.abs(values) + terms, axis=0)
    return _Samples(
        np.nan_to_num(np.abs(changes - predicted)),
        np.nan_to_num(np.abs(bends - np.median(bends, axis=0))),
        np.maximum(np.abs(changes), np.abs(predicted)),
        noise,
    )
