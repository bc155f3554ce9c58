"""Finite differences of second order that never cross a bound."""

from collections.abc import Callable

import numpy as np

# Relative steps that balance truncation against rounding: for a function that is computed to the
# last digit, and for one that is itself a difference.
STEP, NESTED_STEP = np.finfo(float).eps ** (1 / 3), np.finfo(float).eps ** (1 / 4)


def differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    steps: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """The derivative, with a last axis for x. That in a fixed variable is zero."""
    centre, columns = function(x), []
    for i, (step, below, above) in enumerate(zip(steps, x - lower, upper - x, strict=True)):
        if min(below, above) >= step:
            offsets = np.array([-step, step])
        else:
            offsets = np.array([0.5, 1]) * min(2 * step, max(below, above))
            offsets = offsets if above >= below else -offsets
        points = np.tile(x, (2, 1))
        points[:, i] = np.clip(x[i] + offsets, lower[i], upper[i])
        a, b = points[:, i] - x[i]  # as they came out in rounding
        if a == 0 or b == 0 or a == b:
            columns.append(np.zeros_like(centre))
            continue
        values = [function(point) for point in points]
        with np.errstate(all="ignore"):  # The slope at x of the parabola through the three.
            first, second = (value - centre for value in values)
            columns.append((first * (b / a) - second * (a / b)) / (b - a))
    return np.stack(columns, axis=-1)
