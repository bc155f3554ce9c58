"""The solver: its options, and one pass of its state machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import DenseMatrix, joined, max_norm
from jaxnlp.solvers.accelerated_multiplier import convergence
from jaxnlp.solvers.accelerated_multiplier.basis import Estimate, by_violation, estimate_multipliers
from jaxnlp.solvers.accelerated_multiplier.cycle import (
    Cycle,
    Phase,
    Rules,
    is_negligible,
    next_phase,
)
from jaxnlp.solvers.accelerated_multiplier.hessians import Secants, exact_hessian
from jaxnlp.solvers.accelerated_multiplier.safeguards import (
    Extent,
    Refuge,
    has_diverged,
    is_escaping,
)
from jaxnlp.solvers.accelerated_multiplier.scaling import (
    Scaled,
    Scaling,
    function_units,
    variable_units,
)
from jaxnlp.solvers.accelerated_multiplier.search import Search, begin, judge, propose
from jaxnlp.solvers.common.options import check_choice, check_range

PATIENCE = 8  # cycles without a lower Kuhn-Tucker error
# Evaluations; most solves have ended by then. Starting anew costs the rank-one estimates as well.
FIRST_REVIEW = {"exact": 64, "rank_one": 256}
POLISHING_PASSES = 20  # allowed for the paper's tests, at points that pass the shared check


class State(NamedTuple):
    """The accepted `point`, in the user's units, and the `trial` to be evaluated next."""

    point: Linearization
    trial: Array
    scaling: Scaling
    cycle: Cycle
    search: Search
    secants: Secants | None
    origin: Extent  # of the start
    outset: Extent  # of the point at which this phase began
    refuge: Refuge
    reference: kkt.Reference
    multipliers: Multipliers
    assessment: kkt.Assessment
    status: Array
    polishing: Array
    iterations: Array
    evaluations: Array
    review: Array  # the count of evaluations at which the scaling is next looked at


@dataclass(frozen=True, kw_only=True)
class AcceleratedMultiplier(Solver):
    """The accelerated multiplier method of Betts (1977), for smooth problems.

    Each cycle minimises an augmented penalty function, estimates the multipliers and the active
    constraints (the basis), and extrapolates to the solution with a Newton-Raphson step.

    Args:
        tol: the tolerance of the success check; by default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: the most steps to accept, over all cycles.
        hessian: "exact" for automatic second derivatives, or "rank_one" for the paper's estimates.
        initial_penalty: the first penalty weight r, in scaled units.
        penalty_growth: κ, the factor by which each cycle at least raises the weight.
        initial_basis: the inequalities guessed to be active, as indices into the flattened `ineq`.
        scale_variables: measure each variable in units of its size at the start.
        scale_functions: measure each function in units of its slope at the start.
        objective_scale: a factor for the objective, in place of the automatic one.
        magnitude_tol: δ₁, the limit on the squared Kuhn-Tucker error of the scaled problem, and
            the value below which an inequality may enter the basis.
        resolution_tol: δ₂, the limit on the relative length of the remaining Newton step.
    """

    hessian: Literal["exact", "rank_one"] = "exact"
    initial_penalty: float = 1.0
    penalty_growth: float = 10.0
    initial_basis: Sequence[int] = ()
    scale_variables: bool = True
    scale_functions: bool = True
    objective_scale: float | None = None
    magnitude_tol: float = 1e-5
    resolution_tol: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self, "hessian", ("exact", "rank_one"))
        check_choice(self, "scale_variables", (True, False))
        check_choice(self, "scale_functions", (True, False))
        for name in ("initial_penalty", "magnitude_tol", "resolution_tol"):
            check_range(self, name, 0)
        check_range(self, "penalty_growth", 1)
        check_range(self, "objective_scale", 0, optional=True)
        indices = np.asarray(self.initial_basis)
        counts = indices.size == 0 or (indices.dtype.kind in "iu" and indices.min() >= 0)
        if indices.ndim != 1 or not counts:
            raise ValueError(
                "`initial_basis` must list positions in `ineq`, counted from 0, such as (0, 2), "
                f"not {self.initial_basis!r}."
            )
        object.__setattr__(self, "initial_basis", tuple(indices.tolist()))

    def traits(self) -> Traits:
        return Traits(passes_per_iteration=10, lazy_start=True)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> State:
        size, count, dtype = problem.size, problem.num_eq + problem.num_ineq, problem.dtype
        if max(self.initial_basis, default=-1) >= problem.num_ineq:
            raise ValueError(
                f"`initial_basis` names inequality {max(self.initial_basis)}, but `ineq` has "
                f"{problem.num_ineq} entries. Count them from 0, without the equalities."
            )
        given = multipliers or problem.zero_multipliers()
        warm = joined(given.eq, jnp.maximum(given.ineq, 0))
        guessed = _is_eq(problem)
        guessed[[problem.num_eq + index for index in self.initial_basis]] = True

        zero, inf, none = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0)
        rows, columns = jnp.zeros(count, dtype), jnp.zeros(size, dtype)
        point = Linearization(x0, inf, rows, columns, DenseMatrix(jnp.zeros((count, size), dtype)))
        return State(
            point=point,
            trial=x0,
            scaling=Scaling.none(point),
            cycle=Cycle.first(size, jnp.asarray(guessed), warm, zero + float(self.initial_penalty)),
            search=Search.first(x0, warm),
            secants=None if self.hessian == "exact" else Secants.first(problem),
            origin=Extent(inf, inf, inf),
            outset=Extent(inf, inf, inf),
            refuge=Refuge.at(point),
            reference=kkt.Reference.blank(problem),
            multipliers=problem.zero_multipliers(),
            assessment=kkt.Assessment.blank(problem.dtype),
            status=jnp.int32(RUNNING),
            polishing=none,
            iterations=none,
            evaluations=none,
            review=none + FIRST_REVIEW[self.hessian],
        )

    def step(self, problem: FlatProblem, state: State) -> State:
        """Evaluate the trial point, change phase if this one is over, and choose the next trial."""
        point = problem.algebra.linearize(problem.functions, state.trial)
        starting = state.cycle.phase == Phase.START
        state = select(starting, self._started(problem, state, point), state)
        state = select(state.search.finished, state, _judged(problem, state, point))
        state = self._guarded(problem, state)

        is_eq, here = _is_eq(problem), state.scaling.apply(problem, state.point)
        order = by_violation(here, is_eq)
        estimate = estimate_multipliers(here, is_eq, order)
        diverged = has_diverged(state.origin, here, is_eq)
        feasible = is_negligible(here, state.cycle.penalty.misses(here.constraints), problem.tol)
        unbounded = diverged & feasible & (state.cycle.phase == Phase.RESTORE)
        rules = Rules(is_eq, float(self.magnitude_tol), float(self.penalty_growth), problem.tol)
        cycle = next_phase(rules, state.cycle, here, order, estimate, diverged)
        state = select(state.search.finished, _entered(problem, state, cycle, here), state)

        state, hessian = _proposed(problem, state, here, diverged)
        state, converged = self._tested(problem, state, here, estimate, hessian)
        cornered = state.refuge.restarted & ~state.refuge.is_open(here, is_eq, problem.tol)
        status = jnp.where(state.cycle.fruitless >= PATIENCE, Status.STALLED, RUNNING)
        status = jnp.where(unbounded, Status.UNBOUNDED, status)
        status = jnp.where(state.cycle.inconsistent & cornered, Status.INFEASIBLE, status)
        status = jnp.where(converged, Status.CONVERGED, status)
        status = jnp.where(here.finite, status, Status.NOT_FINITE)
        return self._reviewed(problem, state._replace(status=status.astype(jnp.int32)), here)

    def report(self, problem: FlatProblem, state: State) -> Iterate:
        point = state.point
        values = Values(point.objective, *jnp.split(point.constraints, [problem.num_eq]))
        return Iterate(
            x=point.x,
            multipliers=state.multipliers,
            value=point.objective,
            violation=jnp.where(state.evaluations > 0, values.violation, jnp.inf),
            status=state.status,
            iterations=state.iterations,
            evaluations=state.evaluations,
            # Without exact curvature the check is not the full one.
            assessment=state.assessment if self.hessian == "exact" else None,
        )

    def _units(self, problem: FlatProblem, point: Linearization) -> Scaling:
        """The scaling that the options ask for at a point."""
        scaling = Scaling.none(point)
        if self.scale_variables:
            scaling = scaling._replace(variables=variable_units(problem, point.x))
        if self.scale_functions:
            scaling = function_units(problem, point, scaling.variables)
        if self.objective_scale is not None:
            unit = jnp.full_like(scaling.objective, 1 / float(self.objective_scale))
            scaling = scaling._replace(objective=unit)
        return scaling

    def _started(self, problem: FlatProblem, state: State, point: Linearization) -> State:
        """Fix the scaling at the first point, and take up the multipliers of a warm start."""
        scaling = self._units(problem, point)
        here, cycle = scaling.apply(problem, point), state.cycle
        warm = cycle.multipliers * scaling.rows / scaling.objective
        # Another solver may leave a tiny multiplier on a slack row.
        rows = cycle.basis.rows | (warm > 0.01 * jnp.maximum(here.constraints, 0))
        weight = jnp.maximum(cycle.weight, 10 * max_norm(warm) ** 2)  # (37)
        return state._replace(
            point=point,
            scaling=scaling,
            cycle=Cycle.first(problem.size, rows, warm, weight),
            origin=Extent.around(here, _is_eq(problem)),
            refuge=Refuge.at(point),
            reference=select(
                state.evaluations == 0, kkt.Reference.at(problem, point), state.reference
            ),
            evaluations=state.evaluations + 1,
        )

    def _guarded(self, problem: FlatProblem, state: State) -> State:
        """Begin again, with more weight, if Step 1 is escaping or Step 7 has given up."""
        cycle, is_eq = state.cycle, _is_eq(problem)
        here = state.scaling.apply(problem, state.point)
        state = state._replace(refuge=state.refuge.noting(state.point, here, is_eq))
        escaping = (cycle.phase == Phase.MINIMIZE) & is_escaping(state.outset, here, is_eq)
        retreating = state.refuge.is_open(here, is_eq, problem.tol)
        refuge, weight = select(
            retreating,
            state.refuge.retreat(cycle.weight),
            state.refuge.restart(jnp.full_like(cycle.weight, float(self.initial_penalty))),
        )
        fresh = _afresh(problem, state._replace(point=refuge.point, refuge=refuge), weight)
        return select(cycle.inconsistent | (escaping & retreating), fresh, state)

    def _reviewed(self, problem: FlatProblem, state: State, here: Scaled) -> State:
        """In a long solve, start anew from here if the units of the start no longer fit."""
        cycle, due = state.cycle, state.evaluations >= state.review
        state = state._replace(review=jnp.where(due, 2 * state.review, state.review))
        penalised = cycle.basis.rows | (here.constraints < 0)
        stale = state.scaling.is_stale(self._units(problem, state.point), penalised)
        weight = jnp.full_like(cycle.weight, float(self.initial_penalty))
        fresh = _afresh(problem, state._replace(trial=state.point.x), weight)
        return select(due & stale, fresh, state)

    def _tested(
        self, problem: FlatProblem, state: State, here: Scaled, estimate: Estimate, hessian: Array
    ) -> tuple[State, Array]:
        """Step 8: the state with its assessment, and whether it has converged."""
        scaling, search, point = state.scaling, state.search, state.point
        restoring = state.cycle.phase == Phase.RESTORE
        multipliers = convergence.user_multipliers(problem, scaling, point, estimate)
        # An estimate may be far too large, and would then excuse too much.
        trusted = jnp.where(restoring, 0, hessian if state.secants is None else 0.01 * hessian)
        curvature = convergence.user_curvature(scaling, point.x, trusted)
        assessment = kkt.check(problem, point, multipliers, state.reference, curvature)

        small = estimate.error < float(self.magnitude_tol)  # (40)
        resolved = convergence.resolution(here, estimate, search) < float(self.resolution_tol)
        # As in the paper, both tests yield once rounding keeps them from being met.
        lost = search.proposal.decrease <= state.cycle.penalty.noise(here)
        polishing = state.polishing + assessment.optimal
        done = (~restoring & ((small & resolved) | lost)) | (polishing > POLISHING_PASSES)
        state = state._replace(multipliers=multipliers, assessment=assessment, polishing=polishing)
        return state, assessment.optimal & done


def _afresh(problem: FlatProblem, state: State, weight: Array) -> State:
    """The state before a first cycle, with no multipliers and only the equalities in the basis."""
    none = jnp.zeros_like(state.cycle.multipliers)
    return state._replace(
        cycle=Cycle.first(problem.size, jnp.asarray(_is_eq(problem)), none, weight),
        search=Search.first(state.trial, none),
        secants=state.secants and Secants.first(problem),
    )


def _judged(problem: FlatProblem, state: State, point: Linearization) -> State:
    """Move to the trial point, or stay and shorten the step."""
    here, trial = (state.scaling.apply(problem, each) for each in (state.point, point))
    search, accepted = judge(state.search, state.cycle, here, trial)
    return state._replace(
        point=select(accepted, point, state.point),
        search=search,
        secants=state.secants and state.secants.updated(state.cycle, here, trial),
        iterations=state.iterations + accepted,
        evaluations=state.evaluations + 1,
    )


def _entered(problem: FlatProblem, state: State, cycle: Cycle, here: Scaled) -> State:
    """The state at the start of a new phase."""
    secants, minimized = state.secants, state.cycle.phase == Phase.MINIMIZE
    if secants is not None:
        secants = select(minimized, secants.merged(state.cycle.weight), secants)
        # An estimate that is far too large allows no step from which it could be corrected.
        idle = (cycle.fruitless == PATIENCE // 2) & (state.cycle.fruitless < cycle.fruitless)
        secants = select(idle, Secants.first(problem), secants)
    return state._replace(
        cycle=cycle,
        search=begin(state.search, cycle, here),
        secants=secants,
        outset=Extent.around(here, _is_eq(problem)),
    )


def _proposed(
    problem: FlatProblem, state: State, here: Scaled, diverged: Array
) -> tuple[State, Array]:
    """The state with its next trial, and the Hessian from which that came."""
    x, cycle = state.point.x, state.cycle
    if state.secants is None:
        hessian = exact_hessian(problem, state.scaling, x, here, cycle, state.search)
    else:
        hessian = state.secants.hessian(cycle)
    search = propose(state.search, cycle, here, hessian, state.secants is None, problem.tol)
    finished = search.finished | (diverged & (cycle.phase == Phase.MINIMIZE))
    trial = jnp.where(finished, x, state.scaling.move(problem, x, here, search.proposal.step))
    return state._replace(search=search._replace(finished=finished), trial=trial), hessian


def _is_eq(problem: FlatProblem) -> np.ndarray:
    return np.arange(problem.num_eq + problem.num_ineq) < problem.num_eq
