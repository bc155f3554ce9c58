"""The `BranchAndBound` solver."""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
from jax import Array

from jaxnlp._jax.lanes import SMALL_PROBLEM
from jaxnlp.core import kkt
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import TRACED, Iterate, Solver, Traits
from jaxnlp.core.status import Status
from jaxnlp.solvers.branch_and_bound.search import Search, State
from jaxnlp.solvers.common.delegating import Delegating
from jaxnlp.solvers.common.integers import integer_mask
from jaxnlp.solvers.common.options import check_integer, check_range
from jaxnlp.solvers.interior_point import InteriorPoint
from jaxnlp.sparse.algebra import QUIET_SIZE

LANES = 8  # more would mostly solve nodes that an incumbent is about to rule out
STEP_FOOTPRINT = 2**19  # matrix entries over all the lanes and passes of a step, to keep it short
MOST_PASSES = 32  # of the local solver, in a step
SLOTS_PER_INTEGER, USUAL_SLOTS = 64, (256, 4096)
POOL_NUMBERS, FEWEST_SLOTS = 2**22, 64


@dataclass(frozen=True, kw_only=True)
class BranchAndBound(Delegating):
    """The default solver for integer variables: a tree of continuous relaxations, run as a batch.

    The integers of the result are exact, and its other variables are solved and checked with them
    fixed. Success says that no node is left whose bound beats the value by more than `gap`. That
    proves the point optimal if the relaxation is convex; otherwise the bounds are only local ones.

    Args:
        tol: the tolerance of the relaxations; by default `local`'s own.
        max_iterations: the most nodes, counting roundings and trial branchings.
        local: the solver of the relaxations; `InteriorPoint()` by default.
        gap: the distance from the value to `Solution.bound` at which to stop, as a share of the
            value.
        lanes: how many relaxations are solved at once; by default 8, or fewer if they are large.
        pool: the most nodes kept open. By default 64 for each integer variable, from 256 to 4,096,
            or fewer if they are large.
    """

    max_iterations: int = 100_000
    local: Solver = field(default_factory=InteriorPoint, metadata=TRACED)
    gap: float = 1e-4
    lanes: int | None = None
    pool: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "gap", 0, 1, closed=True)
        for name in ("lanes", "pool"):
            if getattr(self, name) is not None:
                check_integer(self, name, 1)

    def traits(self) -> Traits:
        local = self.local.traits()
        # At worst a step takes one pass of one relaxation, besides one to start and one to end it.
        passes = (self.local.max_iterations + 1) * local.passes_per_iteration + 2
        return local._replace(integers=True, passes_per_iteration=passes, lazy_start=False)

    def algebra(self, problem: FlatProblem) -> Algebra:
        """The local solver's, but sparse sooner: lanes share the cost of reading its indices."""
        local, algebra = self.local, self.local.algebra(problem)
        open_choice = isinstance(local, InteriorPoint) and local.sparse == "auto"
        if open_choice and algebra.dense and SMALL_PROBLEM < problem.size < QUIET_SIZE:
            return replace(local, sparse=True).algebra(problem)
        return algebra

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> State:
        return self._search(problem).begin(
            x0, multipliers, self._lanes(problem), self._slots(problem)
        )

    def step(self, problem: FlatProblem, state: State) -> State:
        passes = STEP_FOOTPRINT // (self._lanes(problem) * _footprint(problem))
        return self._search(problem).step(state, min(max(passes, 1), MOST_PASSES))

    def report(self, problem: FlatProblem, state: State) -> Iterate:
        status, bound = self._search(problem).conclusion(state)
        best, found = state.incumbent.outcome, state.incumbent.found
        solved = status == Status.CONVERGED
        return Iterate(
            x=best.x,
            multipliers=best.multipliers,
            # Functions that are undefined at one point end nothing: the search goes on.
            value=jnp.where(jnp.isfinite(best.value), best.value, jnp.inf),
            violation=state.incumbent.standing.miss,
            status=status,
            iterations=state.effort.nodes,
            evaluations=state.effort.evaluations,
            assessment=kkt.Assessment(best.residuals, found, solved, kinks=best.kinks),
            bound=bound,
        )

    def _held(self, problem: FlatProblem) -> int:
        pool = self._slots(problem) * _node_size(problem)
        return pool + (self._lanes(problem) - 1) * _footprint(problem)

    def _search(self, problem: FlatProblem) -> Search:
        return Search(problem, self.local, float(self.gap))

    def _lanes(self, problem: FlatProblem) -> int:
        fitting = min(max(STEP_FOOTPRINT // _footprint(problem), 1), LANES)
        return self.lanes or (1 if problem.integer is None else fitting)

    def _slots(self, problem: FlatProblem) -> int:
        least, most = USUAL_SLOTS
        usual = min(max(SLOTS_PER_INTEGER * int(integer_mask(problem).sum()), least), most)
        return self.pool or min(usual, max(POOL_NUMBERS // _node_size(problem), FEWEST_SLOTS))


def _node_size(problem: FlatProblem) -> int:
    return 5 * problem.size + problem.num_eq + problem.num_ineq


def _footprint(problem: FlatProblem) -> int:
    return problem.algebra.footprint(problem.size, problem.num_eq + problem.num_ineq)
