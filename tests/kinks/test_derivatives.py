"""Derivatives of solutions that lie on kinks."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxnlp
from tests.support.kinks import CASES, CENTRE, SWITCHED, shrunk, switched

pytestmark = pytest.mark.exhaustive


def solution(centre, on, **options):
    return jaxnlp.solve(SWITCHED, np.ones(5), switched(**on) | {"centre": centre}, **options)


def _beside_the_tip():
    radius = np.hypot(*CENTRE[:2])
    block = (1 - 2 / radius) * np.eye(2) + 2 * np.outer(CENTRE[:2], CENTRE[:2]) / radius**3
    return np.pad(block, (0, 2))


SLOPES = {
    "lasso": np.diag([1, 0, 0, 1]),
    "all on kinks": np.zeros((4, 4)),
    "peak": np.array([[1, 0, 0, -1], [0, 2, 0, 0], [0, 0, 2, 0], [-1, 0, 0, 1]]) / 2,
    "groups": _beside_the_tip(),
    "ball": np.array([[1, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 1]]) / 2,
    "bound on a kink": np.diag([1, 0, 0, 0]),
}


@pytest.mark.parametrize("name", SLOPES)
def test_the_derivative_holds_the_active_kinks(name):
    on, expected = CASES[name]
    slopes = jax.jacrev(lambda centre: solution(centre, on).x[:4])(CENTRE)
    assert_allclose(slopes, SLOPES[name], atol=1e-9)
    value = jax.grad(lambda centre: solution(centre, on).value)(CENTRE)
    assert_allclose(value, CENTRE - expected, atol=1e-7)


def test_a_zero_that_is_just_reached_has_the_derivative_of_one_side():
    slopes = jax.jacrev(lambda centre: solution(centre, {"l1": 0.5}).x[:4])(CENTRE)
    assert_allclose(slopes, np.diag([1, 0, np.round(slopes[2, 2]), 1]), atol=1e-9)


def test_smoothing_rounds_each_kink_over_its_weight():
    mu, weight, h = 0.3, 2.0, 1e-6
    slope = lambda x, c: x - c + weight * x / np.hypot(x, mu / weight)
    rounded = lambda c: optimize.brentq(slope, -9, 9, (c,), xtol=1e-14)
    found = lambda centre: solution(centre, {"l1": weight}, smoothing=mu).x[:4]
    expected = [(rounded(c + h) - rounded(c - h)) / (2 * h) for c in CENTRE]
    assert_allclose(jax.jacrev(found)(CENTRE), np.diag(expected), atol=1e-6)
    assert_allclose(found(CENTRE), shrunk(CENTRE, weight), atol=1e-8)
