"""Generated problems with a planted KKT point. All share one shape, and so one compilation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxnlp
from benchmarks.cutest import judge

pytestmark = pytest.mark.exhaustive

SIZE, EQUALITIES, INEQUALITIES = 6, 2, 4
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


class Data(NamedTuple):
    """With d = x - centre: minimise scale · (slope·d + d·curvature·d / 2 + Σ d⁴), subject to
    eq d = 0 and margins + ineq d - bends |d|² >= 0, within bounds. It is convex."""

    centre: np.ndarray
    scale: float
    slope: np.ndarray
    curvature: np.ndarray
    eq: np.ndarray
    ineq: np.ndarray
    margins: np.ndarray
    bends: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def objective(x, data):
    d = x - data.centre
    return data.scale * (data.slope @ d + d @ data.curvature @ d / 2 + jnp.sum(d**4))


def inequalities(x, data):
    d = x - data.centre
    return data.margins + data.ineq @ d - data.bends * (d @ d)


PROBLEM = jaxnlp.Problem(
    objective,
    eq=lambda x, data: data.eq @ (x - data.centre),
    ineq=inequalities,
    lower=lambda data: data.lower,
    upper=lambda data: data.upper,
)


def plant(seed):
    """A problem solved at its centre, a start, and the derivative of the solution in `slope`."""
    random = np.random.default_rng(seed)
    centre, root = random.normal(size=SIZE), random.normal(size=(SIZE, SIZE))
    eq, ineq = random.normal(size=(EQUALITIES, SIZE)), random.normal(size=(INEQUALITIES, SIZE))
    eq[1] *= 0  # a spare row of each kind, to repeat another in
    active = np.arange(INEQUALITIES) < random.integers(0, 3)
    on_bound = np.arange(SIZE) < random.integers(0, 3)
    z, z_lower = (mask * random.uniform(0.5, 2, mask.size) for mask in (active, on_bound))
    data = Data(
        centre=centre,
        scale=1.0,
        slope=eq.T @ random.normal(size=EQUALITIES) + ineq.T @ z + z_lower,
        curvature=root @ root.T + np.eye(SIZE) / 10,
        eq=eq,
        ineq=ineq,
        margins=~active * random.uniform(0.5, 2, INEQUALITIES),
        bends=random.uniform(0, 0.3, INEQUALITIES),
        lower=centre
        - ~on_bound * random.choice([1, np.inf], SIZE).clip(max=np.where(on_bound, 1, np.inf)),
        upper=centre + random.choice([2, np.inf], SIZE),
    )
    normals = np.vstack([eq[:1], ineq[active], np.eye(SIZE)[on_bound]])
    tangents = np.linalg.svd(normals)[2][len(normals) :].T
    hessian = data.curvature + 2 * (z @ data.bends) * np.eye(SIZE)
    derivative = -tangents @ np.linalg.solve(tangents.T @ hessian @ tangents, tangents.T)
    return data, centre + 3 * random.normal(size=SIZE), derivative


@jax.jit
def solve_all(starts, data):
    """The batch, and each member's derivative of x[-1] in `slope`, masked by success."""

    def total(slope):
        batch = jaxnlp.solve_batch(PROBLEM, starts, data._replace(slope=slope), lanes=2)
        return jnp.sum(jnp.where(batch.success, batch.x[:, -1], 0)), batch

    return jax.grad(total, has_aux=True)(data.slope)


def solve_three(start, *members):
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *members)
    return jax.device_get(solve_all(np.stack([start] * 3), stacked))


def is_solution(x, data):
    """The benchmark's independent check, which fits its own multipliers."""
    d = x - data.centre
    gradient = data.scale * (data.slope + data.curvature @ d + 4 * d**3)
    ineq = data.margins + data.ineq @ d - data.bends * (d @ d)
    normals = data.ineq - 2 * np.outer(data.bends, d)
    point = judge.Point(x, 0.0, gradient, data.eq @ d, data.eq, ineq, normals)
    return judge.judge(True, judge.assess(point, data.lower, data.upper), None) == "solved"


@quick
@given(seeds, st.permutations(range(INEQUALITIES)))
def test_the_planted_point_is_recovered_whatever_the_order_or_repetition_of_rows(seed, order):
    data, start, derivative = plant(seed)
    take = lambda rows: data._replace(
        ineq=data.ineq[rows], margins=data.margins[rows], bends=data.bends[rows]
    )
    repeated = take([0, 1, 2, 0])._replace(eq=data.eq[[0, 0]] * [[1], [-3]])
    gradients, batch = solve_three(start, data, take(order), repeated)
    assert batch.success.all()
    assert_allclose(batch.x, [data.centre] * 3, atol=1e-6)
    assert_allclose(gradients, [derivative[-1]] * 3, atol=1e-6)


@quick
@given(seeds, st.integers(-8, 8), st.lists(st.integers(-5, 5), min_size=5, max_size=5))
def test_rescaling_changes_nothing(seed, objective_power, row_powers):
    data, start, derivative = plant(seed)
    first, *rest = factors = 10.0 ** np.array(row_powers)
    rows = data._replace(
        eq=data.eq * first,
        ineq=data.ineq * factors[1:, None],
        margins=data.margins * rest,
        bends=data.bends * rest,
    )
    scale = 10.0**objective_power
    members = data._replace(scale=scale), rows, rows._replace(scale=scale)
    gradients, batch = solve_three(start, *members)
    assert batch.success.all()
    assert_allclose(batch.x, [data.centre] * 3, atol=1e-5)
    assert_allclose(gradients, [derivative[-1]] * 3, atol=1e-5)


@quick
@given(seeds)
def test_success_implies_the_independent_check(seed):
    """These may be nonconvex, infeasible or degenerate."""
    data, start, _ = plant(seed)
    random = np.random.default_rng(seed)
    members = [
        data._replace(curvature=-data.curvature),
        data._replace(margins=3 * random.normal(size=INEQUALITIES)),
        data._replace(bends=random.normal(size=INEQUALITIES), margins=data.margins - 1),
    ]
    _, batch = solve_three(start, *members)
    assert batch.success[0]
    assert set(batch.status) <= {jaxnlp.Status.CONVERGED, jaxnlp.Status.INFEASIBLE}
    for x, success, member in zip(batch.x, batch.success, members, strict=True):
        assert is_solution(x, member) or not success


@quick
@given(seeds, st.sampled_from(Data._fields), st.sampled_from([np.nan, np.inf, -np.inf]))
def test_poison_anywhere_stays_in_its_member(seed, field, poison):
    data, start, derivative = plant(seed)
    values = np.array(getattr(data, field))
    values.flat[seed % values.size] = poison
    poisoned = data._replace(**{field: values})
    gradients, batch = solve_three(start, data, poisoned, data)
    assert batch.success[::2].all()
    assert_allclose(batch.x[::2], [data.centre] * 2, atol=1e-6)
    assert_allclose(gradients[::2], [derivative[-1]] * 2, atol=1e-6)
    # Some infinities only take a bound or a row away.
    harmless = [("lower", -np.inf), ("upper", np.inf), ("margins", np.inf), ("bends", -np.inf)]
    row_is_off = field == "ineq" and np.isposinf(values @ (batch.x[1] - data.centre)).any()
    if (field, poison) in harmless or row_is_off:
        assert np.isfinite(batch.x[1]).all() and np.isfinite(gradients).all()
    else:
        assert not batch.success[1] and not gradients[1].any()
