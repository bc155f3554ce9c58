"""The kinks' part in a pass of the interior point: when to round them, and how much."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.status import RUNNING
from jaxnlp.core.trees import select
from jaxnlp.kinks.bluntness import PATIENCE, has_failed, is_finest, next_bluntness
from jaxnlp.kinks.certificate import certificate
from jaxnlp.kinks.memory import Findings, Widths
from jaxnlp.kinks.model import flattened
from jaxnlp.kinks.stiffness import Stiffened
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial
from jaxnlp.solvers.interior_point.direction import Direction
from jaxnlp.solvers.interior_point.line_search import Decision
from jaxnlp.solvers.interior_point.scaling import OBJECTIVE_SLOPE
from jaxnlp.solvers.interior_point.start import FIRST_MU, PUSH
from jaxnlp.solvers.interior_point.state import Phase, State
from jaxnlp.solvers.interior_point.watchdog import Watchdog, descends

STRIKES = 3  # a step or two may cross a kink on the way to a smooth solution
BLAME = 0.5  # the share of a step's promise that kinks must undo, for a strike
SHORT = 0.3  # in lengths: a longer step overshoots smooth bends too, and counts once a search


def steering_of(barrier: Barrier, state: State, trial: Trial) -> "Smooth":
    if isinstance(trial.hessian, Stiffened):
        return Steering(barrier, state, trial.hessian.findings)
    return Smooth(barrier, state)


class Smooth:
    """What a pass does if there are no kinks."""

    def __init__(self, barrier: Barrier, state: State) -> None:
        self.barrier, self.state, self.rounded = barrier, state, jnp.asarray(False)

    def pulled(self, trial: Trial) -> Trial:
        """The trial with the slopes of the functions that the line search compares."""
        return trial

    def aimed(self, trial: Trial) -> Trial:
        """The trial with the rows that the Newton step is to meet."""
        return trial

    def true(self, trial: Trial) -> Trial:
        """The trial with the values of the user's functions."""
        return trial

    def judged(self, trial: Trial, decision: Decision) -> Decision:
        return decision

    def least(self, mu: Array) -> Array:
        """The lowest that the barrier update may go."""
        return mu

    def check(self, trial: Trial) -> tuple[kkt.Assessment, Array, Array]:
        return self.state.termination.check(self.barrier, trial)

    def after(self, after: State, trial: Trial, direction: Direction, accepted: Array) -> State:
        """The state that the pass ends with."""
        return after


class Steering(Smooth):
    """What it does if there are. While they are rounded, μ is their bluntness in scaled units."""

    def __init__(self, barrier: Barrier, state: State, findings: Findings) -> None:
        super().__init__(barrier, state)
        self.findings, self.rounding, self.memory = findings, findings.rounding, state.memory
        hessian: Any = barrier.problem.algebra.hessian
        self.problem, self.groups = barrier.problem, hessian.groups
        self.rounded = state.memory.engaged & ~state.restoration.active

    def pulled(self, trial: Trial) -> Trial:
        gradient, residual = (a + self.rounding.pull for a in (trial.gradient, trial.dual_residual))
        return trial._replace(gradient=gradient, dual_residual=residual)

    def aimed(self, trial: Trial) -> Trial:
        return trial._replace(residual=trial.residual + self.rounded * self.rounding.shift)

    def true(self, trial: Trial) -> Trial:
        objective, constraints, *_ = self.rounding
        true = trial.linear._replace(objective=objective, constraints=constraints)
        return trial._replace(linear=select(self.memory.engaged, true, trial.linear))

    def judged(self, trial: Trial, decision: Decision) -> Decision:
        """A filter would let steps jump to and fro across the kinks of a row."""
        lower = descends(self.state.search, trial, decision)
        return decision._replace(passes=jnp.where(self.rounded, lower, decision.passes))

    def least(self, mu: Array) -> Array:
        return jnp.where(self.rounded, self.state.barrier.mu, mu)

    def check(self, trial: Trial) -> tuple[kkt.Assessment, Array, Array]:
        """A point on a concave kink must also have passed with the slopes of each side."""
        memory, unit = self.memory, trial.scaling.objective
        found = self.state.termination.check(self.barrier, self.true(trial), self.rounding.error)
        assessment, is_kkt, duals = found
        same = trial.linear.objective >= memory.tested - kkt.MARGIN * self.problem.tol * unit
        self._flips = jnp.where(same, memory.flips, 0)
        untested = self.findings.tied & (self._flips < 2)
        # The check passes sooner than the value is as good as the tolerance can make it.
        patient = (self.state.barrier.iterations < PATIENCE) & (self.state.termination.stalls == 0)
        rough = patient & (self.rounding.gap > 2 * self.rounding.cost)
        is_kkt &= is_finest(self.barrier, memory.widths.bluntness) & ~rough
        self._to_flip = is_kkt & untested
        slopes = certificate(self.problem, self.groups, self.findings.seen, memory.engaged, unit)
        assessment = assessment._replace(optimal=assessment.optimal & ~untested, kinks=slopes)
        return assessment, is_kkt & ~untested, duals

    def after(self, after: State, trial: Trial, direction: Direction, accepted: Array) -> State:
        after = self._remembered(after, trial, direction, accepted)
        flipped = after.memory._replace(flips=self._flips + 1, tested=trial.linear.objective)
        arrived = accepted & (self.state.phase != Phase.FINAL) & (self.state.phase != Phase.MEASURE)
        after = select(arrived & self._to_flip, _again(after._replace(memory=flipped)), after)

        # The slopes cancel in the gradient, which then no longer shows the objective's scale.
        slopes = self.rounding.terms, trial.reference.scale.slopes
        unit = jnp.minimum(*(max_norm(each * trial.scaling.lengths) for each in slopes))
        unit = jnp.maximum(after.scaling.objective, accepted * unit / OBJECTIVE_SLOPE)
        after = after._replace(scaling=after.scaling._replace(objective=unit))
        after = select(self.memory.engaged, self._followed(after, trial, direction), after)
        after = self._engaged(after, trial)
        return after._replace(memory=after.memory._replace(share=after.search.alpha))

    def _remembered(
        self, after: State, trial: Trial, direction: Direction, accepted: Array
    ) -> State:
        """With the kinks at the point from which the next step sets out."""
        state, memory = self.state, self.memory._replace(inner=after.memory.inner)
        here = memory._replace(
            x=trial.point.x,
            seen=self.findings.seen,
            step=direction.step.x,
            stepped=memory.stepping,
            lengths=memory.engaged * jnp.maximum(memory.lengths, trial.scaling.lengths),
            violation=jnp.where(
                state.phase == Phase.MEASURE, after.report.violation, memory.violation
            ),
        )
        memory = select(accepted | (state.phase == Phase.FINAL), here, memory)
        # Slopes that are far from the central ones can give a step that does not descend.
        stale = memory.stepped & (state.phase == Phase.TRIAL) & ~accepted
        stale &= (state.search.backtracks >= PATIENCE) | (after.phase != Phase.TRIAL)
        after = select(stale, _again(state._replace(report=after.report)), after)
        jumps = (after.phase <= Phase.START) | (after.phase == Phase.ESCAPE)
        stepping = (memory.widths.bluntness > 0) & ~stale & ~jumps
        return after._replace(memory=memory._replace(stepping=stepping))

    def _engaged(self, after: State, trial: Trial) -> State:
        """Begin to round, if kinks keep spoiling the steps. The next pass measures their sizes."""
        search, memory, crossed = self.state.search, after.memory, self.findings.crossed
        blamed = (crossed > 0) & (crossed >= BLAME * jnp.abs(search.alpha * search.slope))
        short = search.alpha * search.size(self.state.scaling.lengths) <= SHORT
        counted = (self.state.phase == Phase.TRIAL) & ~memory.engaged
        counted &= short | (search.backtracks + search.corrections == 0)
        memory = memory._replace(strikes=memory.strikes + (blamed & counted))
        troubled = (after.termination.stalls > 0) | has_failed(after)
        if after.watchdog is not None:
            troubled |= after.watchdog.strict
        due = memory.strikes >= jnp.where(troubled, 1, STRIKES)
        due &= ~memory.engaged & ((after.report.status == RUNNING) | has_failed(after))

        after, zero = after._replace(memory=memory), 0 * after.push
        begun = _again(after)._replace(
            push=zero + PUSH,
            barrier=after.barrier.first(zero)._replace(mu=FIRST_MU * after.scaling.objective),
            inertia=after.inertia.first(zero),
            restoration=after.restoration._replace(theta=zero),
            termination=after.termination.first(),
            watchdog=Watchdog.first(self.problem),
            memory=memory._replace(engaged=due, strikes=0 * memory.strikes),
        )
        # Steps that no kink has held back may have run far from the rows.
        strayed = after.report.violation > jnp.maximum(memory.violation, self.problem.tol)
        search, start = after.search.first(after.point), after.start.first(after.start.x)
        search = search._replace(step=search.step._replace(x=start.x - after.point.x))
        back = begun._replace(
            point=after.point._replace(duals=0 * after.point.duals),
            phase=jnp.int32(Phase.START),
            start=start,
            scaling=after.scaling._replace(lengths=trial.reference.scale.lengths),
            search=search.with_lengths(True, 1, 0),
        )
        return select(due, select(strayed, back, begun), after)

    def _followed(self, after: State, trial: Trial, direction: Direction) -> State:
        """With the next widths and μ if they are due, about to evaluate the point with them."""
        memory, barrier, unit = after.memory, self.barrier, after.scaling.objective
        first = (memory.widths.bluntness == 0) & (after.phase != Phase.START)
        sizes = [each.width(group) for each, group in zip(memory.seen, self.groups, strict=True)]
        found = trial, direction, self.rounding, flattened(sizes)
        due, bluntness, stalls = next_bluntness(barrier, (self.state, after), *found)
        bluntness = jnp.where(first, FIRST_MU, bluntness)
        relaxation = bluntness * self.rounding.tightening
        memory = memory._replace(
            widths=Widths(bluntness, [bluntness * size for size in sizes], relaxation),
            strikes=memory.strikes + (~first & (bluntness > 2 * memory.widths.bluntness)),
        )

        values = self.rounding.constraints + jnp.pad(relaxation, (self.problem.num_eq, 0))
        start = after.start.first(after.start.x)
        cold = after.point._replace(
            slack=barrier.is_ineq * start.slacks(barrier, values, after.scaling, ~first),
            duals=barrier.present * start.least_duals(barrier, after.scaling, trial.mu),
        )
        mu = jnp.where(after.restoration.active, after.barrier.mu, bluntness * unit)
        kept = {"relaxation": after.barrier.relaxation, "fallen": jnp.asarray(True)}
        following = _again(after)._replace(
            point=select(first, cold, after.point),
            barrier=after.barrier.first(0 * mu)._replace(mu=mu, **kept),
            termination=after.termination._replace(stalls=stalls),
            watchdog=Watchdog.first(self.problem),
            memory=memory,
        )
        return select(first | due, following, after)


def _again(state: State) -> State:
    """About to evaluate the current point once more, since its functions have changed."""
    return state._replace(
        phase=jnp.where(state.phase == Phase.RESET, state.phase, jnp.int32(Phase.REFACTOR)),
        search=state.search.with_lengths(True, 0, 0).afresh(True),
        report=state.report._replace(status=jnp.full_like(state.report.status, RUNNING)),
    )
