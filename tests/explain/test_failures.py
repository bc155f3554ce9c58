"""Each way to fail, on small dense problems whose fault is planted."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from pytest import approx

import jaxnlp
from tests.support.explanations import START, amounts, detail, explained, relabelled, small

exhaustive = pytest.mark.exhaustive
square = lambda x, *_: x @ x
bowl = lambda x: jnp.sum((x - 1) ** 2)


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    return f"{__file__}:{first + next(i for i, line in enumerate(lines) if text in line)}"


def test_a_conflict_names_its_rows_and_bounds_and_not_a_row_that_is_merely_active():
    rows = lambda x: [x[0] + x[1] - 5, 10 - 10 * x[1], x[2] - 1]
    found = explained(small(square, rows, upper=np.array([2, np.inf, np.inf])), "INFEASIBLE")
    needed = {"ineq[0]": 2, "ineq[1]": 20, "x[0]": 2}
    assert amounts(found, "conflict", "blocking") == approx(needed)
    assert "upper bound 2" in str(found) and "ineq[2]" not in str(found)


def test_discs_that_do_not_meet_conflict_and_a_row_that_can_be_mended_does_not():
    rows = lambda x: [1 - x[0] ** 2 - x[1] ** 2, 1 - (x[0] - 3) ** 2 - x[1] ** 2, x[2] ** 3 - 1]
    found = amounts(explained(small(square, rows), "INFEASIBLE"), "conflict", "blocking")
    assert set(found) == {"ineq[0]", "ineq[1]"}
    # The radii that they would need add up to the distance between their centres.
    assert sum((1 + miss) ** 0.5 for miss in found.values()) >= 3 - 1e-3


@exhaustive
def test_a_row_that_can_never_hold_conflicts_with_nothing_else():
    found = explained(small(square, lambda x: [-1 - x[0] ** 2, x[1] - 2, x[2]]), "INFEASIBLE")
    assert amounts(found, "conflict", "blocking") == approx({"ineq[0]": 1})


@exhaustive
def test_bounds_that_cross_at_run_time_are_named():
    problem = small(square, lower=lambda p: p, upper=1.0)
    found = explained(problem, "INFEASIBLE", np.array([0, 3.0, 0]))
    assert amounts(found, "crossed") == {"x[1]": 2}


def test_an_infeasible_verdict_that_a_feasible_point_refutes_comes_with_that_point():
    problem = small(square, lambda x: [x[0] + x[1] - 5, 1 - x[1], x[2] - 1])
    stopped = jaxnlp.solve(problem, START, max_iterations=0)
    found = jaxnlp.explain(problem, relabelled(stopped, "INFEASIBLE"))
    assert min(problem.ineq(found.start)) >= -1e-9 and "conflict" not in found.counts


def test_a_nan_is_traced_to_its_row_and_line_and_not_to_one_that_is_masked():
    def rows(x):
        masked = jnp.log(x[0] - 5)
        masked = lax.cond(x[0] > 5, lambda: masked > 0, lambda: False)
        root = jnp.sqrt(x[1] - 1)
        return [x[0] + masked, 2 * root, x[2]]

    found = explained(small(square, rows), "NOT_FINITE")
    assert list(amounts(found, "value")) == ["ineq[1]"]
    assert f"sqrt at {line_of(rows, 'jnp.sqrt')}" in detail(found, "value")


def test_a_derivative_is_told_from_a_value_inside_a_scan():
    def rows(x):
        def step(total, _):
            total += 1
            total += jnp.linalg.norm(x[1:] - 0.3) ** 0.5
            return total, None

        return [x[0] + 9, x[1] + 9, lax.scan(step, 0.0, length=2)[0]]

    problem = small(square, rows)
    failed = dataclasses.replace(jaxnlp.solve(small(square), START, max_iterations=0), x=START)
    found = jaxnlp.explain(problem, relabelled(failed, "NOT_FINITE"))
    assert list(amounts(found, "value", "slope")) == ["ineq[2]"]
    assert "in x[1] and 1 more" in detail(found, "slope")
    assert line_of(rows, "linalg.norm") in detail(found, "slope")


@exhaustive
def test_a_branch_that_is_not_taken_can_spoil_the_gradient():
    def objective(x):
        root = jnp.sqrt(x[1] - 1)
        return jnp.where(x[1] > 1, root, 0.0) + x @ x

    found = explained(small(objective), "NOT_FINITE")
    assert list(amounts(found, "value", "slope")) == ["objective"]
    assert line_of(objective, "sqrt") in detail(found, "slope") and "jnp.where" in found.advice


@exhaustive
def test_a_nan_in_the_data_is_named_with_the_residual_that_it_spoils():
    fit = jaxnlp.Problem.least_squares(lambda x, data: {"fit": x - data["y"]})
    fit = dataclasses.replace(small(square), objective=fit.objective)
    found = explained(fit, "NOT_FINITE", {"y": np.array([1, 2, np.nan])})
    assert list(amounts(found, "value", "input")) == ['residuals["fit"][2]', 'args["y"][2]']


def test_a_runaway_takes_along_what_a_row_ties_to_it_and_not_what_is_merely_large():
    problem = small(lambda x: (x[2] - 5e6) ** 2 - x[0], lambda x: [x[1] - 2 * x[0], x[0], x[2]])
    assert list(amounts(explained(problem, "UNBOUNDED"), "runaway")) == ["x[1]", "x[0]"]


@exhaustive
def test_a_pole_is_told_from_a_runaway():
    problem = small(lambda x: x @ x - 1 / x[0], lower=0.0)
    fallen = jaxnlp.solve(problem, START)
    found = jaxnlp.explain(problem, relabelled(fallen, "UNBOUNDED"))
    assert list(amounts(found, "runaway", "pole")) == ["x[0]"] and "pole" in found.counts


def test_a_jump_is_found_with_its_height():
    found = explained(small(lambda x: bowl(x) + 5 * (x[0] > 0.5)), "STALLED")
    assert amounts(found, "jump") == approx({"objective": 5}, rel=1e-3)
    assert "x[0]" in amounts(found, "stationarity") and __file__ in detail(found, "jump")


@exhaustive
@pytest.mark.parametrize(
    "kind, hidden",
    [("inconsistent", lambda x: 3 * x[0]), ("noise", lambda x: 1e-2 * jnp.sin(1e13 * x.sum()))],
)
def test_what_the_derivative_does_not_see_is_a_cause(kind, hidden):
    objective = lambda x: jnp.sum((x - 1) ** 4) + lax.stop_gradient(hidden(x))
    assert list(amounts(explained(small(objective), "STALLED"), kind)) == ["objective"]


def test_at_a_cusp_the_constraints_that_touch_are_named():
    objective = lambda x: (x[0] - 2) ** 2 + x[1] ** 2 + (x[2] - 1) ** 2
    rows = lambda x: [(1 - x[0]) ** 3 - x[1], 0.5 - x[2], x[2] + 1]
    problem = small(objective, rows, lower=0.0)
    found = jaxnlp.explain(problem, relabelled(jaxnlp.solve(problem, START), "STALLED"))
    assert set(amounts(found, "dependent")) == {"ineq[0]", "x[1]"}


@pytest.mark.parametrize("status, limit", [("MAX_ITERATIONS", 0), ("TIME_LIMIT", 1e-9)])
def test_at_a_limit_the_worst_comes_first_and_no_cause_is_made_up(status, limit):
    problem = small(
        lambda x: x[0] ** 2 + (x[1] - 9) ** 4, lambda x: [x[2] ** 3 - 800, x[0] + 9, x[1] + 9]
    )
    found = explained(problem, status, **{status.lower(): limit})
    assert set(found.counts) == {"violated", "stationarity"} and status.lower() in found.advice
    assert list(amounts(found, "violated")) == ["ineq[0]"]
    errors = list(amounts(found, "stationarity").values())
    assert errors == sorted(errors, reverse=True)


@exhaustive
def test_float32_is_a_cause_where_it_hides_the_minimum():
    problem = jaxnlp.Problem(lambda x: jnp.sum(((x + 1e4) - 1e4 - 0.123456) ** 2))
    with jax.enable_x64(False):
        found = explained(problem, "STALLED", x0=np.ones(2, np.float32), solver=jaxnlp.Newton())
    assert "float32" in amounts(found, "precision") and "jax_enable_x64" in found.advice


def test_other_args_than_the_solves_are_noticed():
    problem = small(lambda x, p: jnp.sum((x - p) ** 4))
    stopped = jaxnlp.solve(problem, START, 2.0, max_iterations=1)
    assert "mismatch" not in jaxnlp.explain(problem, stopped, 2.0).counts
    assert "mismatch" in jaxnlp.explain(problem, stopped, 3.0).counts
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda solution: jaxnlp.explain(problem, solution, 2.0))(stopped)


def test_a_batch_groups_its_failures_by_cause():
    rows = lambda x, p: [x[0] - p["need"][0], x[1] - p["need"][1], jnp.sqrt(p["root"]) + x[2]]
    problem = small(square, rows, upper=1.0)
    need = np.array([[0, 0], [2, 0], [0, 2], [3, 0], [0, 0], [0.5, 0]])
    root = np.array([1, 1, 1, 1, -1, 1.0])
    each = [
        jaxnlp.solve(problem, START, {"need": n, "root": r})
        for n, r in zip(need, root, strict=True)
    ]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    assert "jaxnlp.explain" in str(batch)
    for found in (
        jaxnlp.explain(problem, batch, {"need": need, "root": root}),
        jaxnlp.explain(
            problem, batch, {"need": need.T, "root": root}, in_axes=(None, {"need": 1, "root": 0})
        ),
    ):
        assert found.counts == {"CONVERGED": 2, "INFEASIBLE": 3, "NOT_FINITE": 1}
        causes = [(g.status.name, g.members, g.explanation.findings[0].name) for g in found.groups]
        assert causes == [
            ("INFEASIBLE", [1, 3], "ineq[0]"),
            ("INFEASIBLE", [2], "ineq[1]"),
            ("NOT_FINITE", [4], "ineq[2]"),
        ]
        assert "2 INFEASIBLE, at [1, 3]" in str(found)


@exhaustive
def test_shared_data_as_long_as_the_batch_is_not_taken_for_its_rows():
    problem = small(
        square, lambda x, p: [x[0] - p["own"], x[1] - p["shared"].sum(), x[2]], upper=4.0
    )
    data = {"own": np.array([1.0, 5, 1]), "shared": np.array([1.0, 2, 3])}
    each = [jaxnlp.solve(problem, START, data | {"own": own}) for own in data["own"]]
    found = jaxnlp.explain(problem, jax.tree.map(lambda *a: jnp.stack(a), *each), data)
    assert [group.members for group in found.groups] == [[0, 2], [1]]
    assert amounts(found.groups[0].explanation, "conflict") == approx({"ineq[1]": 2})
