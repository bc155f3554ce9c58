"""Problems of one shape, which share the solver's programs; and an explanation's entries."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxnlp

START = np.full(3, 0.3)


def small(objective, rows=lambda x, *_: [1e3 + x[0] - x[1]] * 3, lower=-np.inf, upper=np.inf):
    """Three variables, with bounds, and three inequalities that are given as a list."""
    ineq = lambda *inputs: jnp.stack(rows(*inputs))
    return jaxnlp.Problem(objective, ineq=ineq, lower=lower, upper=upper)


def explained(problem, status, *args, x0=START, **options):
    solution = jaxnlp.solve(problem, x0, *args, **options)
    assert solution.status == jaxnlp.Status[status]
    found = jaxnlp.explain(problem, solution, *args)
    assert found.status == solution.status and status in str(found)
    assert "mismatch" not in found.counts
    assert ("jaxnlp.explain" in str(solution)) == (status != "CONVERGED")
    return found


def relabelled(solution, status):
    """As if a solver had ended there with this status."""
    return dataclasses.replace(solution, status=np.int32(jaxnlp.Status[status]))


def amounts(explanation, *kinds):
    """By name, in order, of the findings of these kinds."""
    return {f.name: f.amount for f in explanation.findings if f.kind in kinds}


def detail(explanation, kind):
    return next(f.detail for f in explanation.findings if f.kind == kind)
