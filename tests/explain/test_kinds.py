"""Sparse, integer and very large problems; models as starts; and functions with no derivative."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxnlp
from jaxnlp import Problem
from jaxnlp.core.solution import Residuals
from tests.support.explanations import amounts, detail, explained, relabelled

pytestmark = pytest.mark.exhaustive
STAGES = 200


def journey(x, p):
    """A distance that speeds must cover, beside a tank that has no part in it."""
    moved = jnp.diff(x["place"], prepend=0) - x["speed"]
    return {"motion": moved, "tank": x["level"][1:] - x["level"][:-1] / 2 - 1}


TRIP = Problem(
    lambda x, p: (
        p["cost"] * jnp.sum(x["speed"] ** 2) + jnp.sum(x["level"] ** 2) - p["pay"] * x["place"][-1]
    ),
    eq=journey,
    ineq=lambda x, p: {
        "arrive": x["place"][-1] - p["goal"],
        "fuel": jnp.sqrt(p["fuel"]) + x["level"],
    },
    upper=lambda p: {"level": None, "place": None, "speed": p["limit"]},
)
USUAL = {"cost": 1.0, "pay": 0.0, "goal": 100.0, "limit": 1.0, "fuel": np.full(STAGES, 81.0)}


def trip(status, max_iterations=None, **changes):
    x0 = {name: np.zeros(STAGES) for name in ("level", "place", "speed")}
    return explained(TRIP, status, USUAL | changes, x0=x0, max_iterations=max_iterations)


def test_a_long_sparse_conflict_is_whole_as_data_and_short_in_print():
    found = trip("INFEASIBLE", goal=230.0)
    needed = amounts(found, "conflict", "blocking")
    arrays = {name.rpartition("[")[0] for name in needed}
    assert len(needed) == 2 * STAGES + 1 and arrays == {"ineq", 'eq["motion"]', 'x["speed"]'}
    assert list(needed.values()) == approx([30] * len(needed), rel=1e-5)
    text = str(found)
    assert len(text.splitlines()) < 25 and 'ineq["arrive"]' in text and 'x["speed"]' in text


def test_the_other_statuses_of_a_sparse_problem():
    spoilt = trip("NOT_FINITE", fuel=np.where(np.arange(STAGES) == 17, -1.0, 81.0))
    assert list(amounts(spoilt, "value")) == ['ineq["fuel"][17]']
    running = amounts(trip("UNBOUNDED", cost=0.0, pay=1.0, limit=np.inf), "runaway")
    assert 'x["place"][199]' in running and not any("level" in name for name in running)
    assert 'ineq["arrive"]' in amounts(trip("MAX_ITERATIONS", max_iterations=0), "violated")
    solved = trip("CONVERGED")
    assert amounts(solved, "active")['ineq["arrive"]'] == approx(2 * 100 / STAGES)
    assert set(solved.counts) == {"active"} and solved.counts["active"] == 2 * STAGES


def ended_at(x, status, problem, *args):
    """The solution of a solver that ended there, with no multipliers."""
    rows = problem.ineq(x, *args)
    zeros = jaxnlp.Multipliers(None, *jax.tree.map(np.zeros_like, (rows, x, x)))
    residuals = Residuals(np.inf, -min(map(np.min, jax.tree.leaves(rows))), 0.0)
    value = problem.objective(x, *args)
    return jaxnlp.Solution(x, value, jaxnlp.Status[status], zeros, residuals, None)


def test_two_of_a_million_rows_conflict():
    limits = np.linspace(-9, -1, 1_000_000)
    limits[123_456] = 3
    problem = Problem(lambda x, b: x @ x, ineq=lambda x, b: {"floor": x[0] - b, "roof": 1 - x})
    solution = ended_at(np.array([-20.0, 0]), "INFEASIBLE", problem, limits)  # below every floor
    needed = amounts(jaxnlp.explain(problem, solution, limits), "conflict", "blocking")
    assert needed == approx({'ineq["floor"][123456]': 2, 'ineq["roof"][0]': 2})
    stopped = jaxnlp.explain(problem, relabelled(solution, "MAX_ITERATIONS"), limits)
    assert stopped.counts["violated"] == 1_000_000 and len(str(stopped).splitlines()) < 25
    assert "dependent" not in stopped.counts
    assert stopped.findings[0][1:3] == ('ineq["floor"][123456]', 23)


def test_a_jacobian_that_does_not_fit_is_not_formed():
    problem = Problem(lambda x: jnp.sum(jnp.cumsum(x) ** 2), ineq=lambda x: jnp.cumsum(x) + 7998.5)
    found = jaxnlp.explain(problem, ended_at(-np.ones(8000), "STALLED", problem))
    assert amounts(found, "violated") == {"ineq[7999]": 1.5, "ineq[7998]": 0.5}


COUNTS = Problem(
    lambda x, p: jnp.sum((x["n"] - 2.4) ** 2) + (x["w"] - 3) ** 2,
    eq=lambda x, p: {"sum": 2 * x["n"][0] + 4 * x["n"][1] - p[0]},
    ineq=lambda x, p: {"cap": p[1] - x["w"], "least": x["n"][2] - p[2]},
    lower=0.0,
    upper=9.0,
    integer={"n": True, "w": False},
)


def test_each_status_of_an_integer_problem():
    x0 = {"n": np.zeros(3), "w": np.zeros(())}
    counts = lambda status, p, **limit: explained(COUNTS, status, np.array(p), x0=x0, **limit)
    odd = counts("INFEASIBLE", [7, 1, 0.5])
    assert amounts(odd, "conflict") == approx({'eq["sum"]': 1})
    assert list(amounts(odd, "integer")) == ['x["n"][0]', 'x["n"][1]']
    relaxed = counts("INFEASIBLE", [8, 1, 11.0])
    assert amounts(relaxed, "conflict", "blocking") == approx({'ineq["least"]': 2, 'x["n"][2]': 2})
    assert "MultiStart" not in relaxed.advice
    assert list(amounts(counts("NOT_FINITE", [8, np.nan, 0]), "value")) == ['ineq["cap"]']
    solved = counts("CONVERGED", [8, 1, 0.0])
    assert amounts(solved, "active")['ineq["cap"]'] == approx(4) and set(solved.counts) == {
        "active"
    }
    stopped = jaxnlp.solve(COUNTS, x0, np.array([8, 1, 0.0]))
    stopped = dataclasses.replace(stopped, status=np.int32(3), bound=stopped.value - 1)
    gap = amounts(jaxnlp.explain(COUNTS, stopped, np.array([8, 1, 0.0])), "gap")
    assert gap["value"] - gap["bound"] == approx(1)


def test_a_solver_without_derivatives_is_explained_by_differences():
    def objective(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        bowl = lambda x: np.sum((np.asarray(x) - 2) ** 2)
        return jax.pure_callback(bowl, shape, x, vmap_method="sequential")

    problem = Problem(objective, upper=np.array([1.0, 9.0]))
    found = explained(problem, "CONVERGED", x0=np.zeros(2), solver=jaxnlp.NelderMead())
    assert amounts(found, "active") == approx({"x[0]": 2}, rel=1e-3)
    assert "no second derivatives" in detail(found, "derivative")


def test_a_model_is_named_by_its_attributes():
    class Line(eqx.Module):
        slope: jax.Array
        activation: object = jnp.tanh

    problem = Problem(lambda m: m.activation(m.slope[1]), ineq=lambda m: m.slope[:1] - 2, upper=1.0)
    found = explained(problem, "INFEASIBLE", x0=Line(jnp.zeros(2)))
    assert amounts(found, "conflict", "blocking") == approx({"ineq[0]": 1, "x.slope[0]": 1})
