"""The formulas of rounded kinks, against their definitions and against JAX's derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnlp._jax.nonsmooth import MAX, NORM, PAIR
from jaxnlp.kinks.families import FAMILIES

TRUE = {MAX: lambda a: a.max(axis=1)} | dict.fromkeys(
    (PAIR, NORM), lambda a: np.linalg.norm(a, axis=1)
)
WIDTHS = np.array([1e-3, 0.1, 1, 10])


@pytest.mark.parametrize(("kind", "entries"), [(PAIR, 1), (NORM, 3), (MAX, 2), (MAX, 500)])
def test_a_rounded_kink_lies_just_above_and_has_the_slopes_and_curvature_given(kind, entries):
    family = FAMILIES[kind]
    a, change = np.random.default_rng(0).normal(size=(2, WIDTHS.size, entries))

    def rounded(a):
        kinks = family.rounded(a, WIDTHS)
        return jnp.sum(kinks.central * a, axis=1) + kinks.excess, kinks

    @jax.jit
    def found(a):
        (value, kinks), (slope, bends) = jax.jvp(rounded, (a,), (change,))
        response = family.response(kinks, kinks.central, 0 * WIDTHS).to(change)
        return value, kinks.central, slope, bends.central, response

    value, central, slope, bend, response = found(a)
    excess = value - TRUE[kind](a)
    assert (excess >= 0).all() and (excess <= WIDTHS * family.most_excess(entries)).all()
    assert_allclose(slope, np.sum(central * change, axis=1), atol=1e-9)
    assert_allclose(response, bend, atol=1e-8)
