"""Constrained nonlinear optimisation in pure JAX."""

import importlib
from typing import Any

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.problem import Problem
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import Status
from jaxnlp.solve import solve

_MODULES = {
    "solve_batch": "batch",
    "minimize": "scipy_interface",
    "InteriorPoint": "solvers.interior_point",
    "AcceleratedMultiplier": "solvers.accelerated_multiplier",
    "SUMT": "solvers.sumt",
    "PowellMultiplier": "solvers.powell_multiplier",
    "KowalikOsborneRyan": "solvers.kowalik_osborne_ryan",
    "NelderMead": "solvers.minimizers.nelder_mead",
    "PowellDirections": "solvers.minimizers.powell_directions",
    "FletcherPowell": "solvers.minimizers.fletcher_powell",
    "RankOne": "solvers.minimizers.rank_one",
    "Newton": "solvers.minimizers.newton",
    "OptaxMinimizer": "solvers.minimizers.optax_minimizer",
    "GridSearch": "solvers.minimizers.grid_search",
    "GradientProjectionFlow": "solvers.gradient_projection_flow",
    "SemismoothBundle": "solvers.semismooth_bundle",
    "GeneralizedLagrangian": "solvers.generalized_lagrangian",
    "MultiStart": "solvers.multi_start",
    "GeneticSearch": "solvers.genetic_search",
}

__all__ = [
    "FlatProblem",
    "Iterate",
    "Multipliers",
    "Problem",
    "Solution",
    "Solver",
    "Status",
    "Traits",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in ("problems", "plot"):
        return importlib.import_module(f"jaxnlp.{name}")
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxnlp.{_MODULES[name]}"), name)
