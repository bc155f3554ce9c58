"""Constrained nonlinear optimisation in pure JAX: compiled, batched and differentiable.

State a `Problem`, and give it to `solve` or `solve_batch`. `jaxnlp.problems` holds test problems,
and `jaxnlp.plot` draws solves. Every other module is internal.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxnlp.batch import solve_batch
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.problem import Problem
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import Status
from jaxnlp.covariance import covariance
from jaxnlp.explain import explain
from jaxnlp.scipy_interface import minimize
from jaxnlp.solve import solve
from jaxnlp.solvers.accelerated_multiplier import AcceleratedMultiplier
from jaxnlp.solvers.branch_and_bound import BranchAndBound
from jaxnlp.solvers.global_search.genetic_search import GeneticSearch
from jaxnlp.solvers.global_search.multi_start import MultiStart
from jaxnlp.solvers.gradient_projection_flow import GradientProjectionFlow
from jaxnlp.solvers.interior_point import InteriorPoint
from jaxnlp.solvers.minimizers.fletcher_powell import FletcherPowell
from jaxnlp.solvers.minimizers.grid_search import GridSearch
from jaxnlp.solvers.minimizers.nelder_mead import NelderMead
from jaxnlp.solvers.minimizers.newton import Newton
from jaxnlp.solvers.minimizers.optax_minimizer import OptaxMinimizer
from jaxnlp.solvers.minimizers.powell_directions import PowellDirections
from jaxnlp.solvers.minimizers.rank_one import RankOne
from jaxnlp.solvers.penalty.generalized_lagrangian import GeneralizedLagrangian
from jaxnlp.solvers.penalty.kowalik_osborne_ryan import KowalikOsborneRyan
from jaxnlp.solvers.penalty.powell_multiplier import PowellMultiplier
from jaxnlp.solvers.penalty.sumt import SUMT
from jaxnlp.solvers.semismooth_bundle import SemismoothBundle

if TYPE_CHECKING:
    from jaxnlp import plot as plot
    from jaxnlp import problems as problems

__all__ = [
    "SUMT",
    "AcceleratedMultiplier",
    "BranchAndBound",
    "FlatProblem",
    "FletcherPowell",
    "GeneralizedLagrangian",
    "GeneticSearch",
    "GradientProjectionFlow",
    "GridSearch",
    "InteriorPoint",
    "Iterate",
    "KowalikOsborneRyan",
    "MultiStart",
    "Multipliers",
    "NelderMead",
    "Newton",
    "OptaxMinimizer",
    "PowellDirections",
    "PowellMultiplier",
    "Problem",
    "RankOne",
    "SemismoothBundle",
    "Solution",
    "Solver",
    "Status",
    "Traits",
    "covariance",
    "explain",
    "minimize",
    "solve",
    "solve_batch",
]


def __getattr__(name: str) -> ModuleType:
    """The two public modules load on first use."""
    if name in ("plot", "problems"):
        return importlib.import_module(f"jaxnlp.{name}")
    raise AttributeError(f"module 'jaxnlp' has no attribute {name!r}")
