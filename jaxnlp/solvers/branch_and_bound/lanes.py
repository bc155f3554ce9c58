"""The relaxations in hand. The local solver steps through all of them at once."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.fusion import fused
from jaxnlp._jax.lanes import lane_map
from jaxnlp._jax.packing import Packing
from jaxnlp.core import loop
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Solver
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part
from jaxnlp.solvers.branch_and_bound.relaxations import Relaxation
from jaxnlp.solvers.branch_and_bound.tasks import Task
from jaxnlp.solvers.common.integers import integer_mask
from jaxnlp.solvers.global_search.base import evaluated


class Lanes(NamedTuple):
    """Every array has the lanes as its last axis.

    Attributes:
        runs: the local solver's, packed.
        busy: the lanes that hold a task.
        running: those whose relaxation goes on.
        early_bounds: the bound for which a relaxation was cut short, or -inf.
    """

    tasks: Task
    relaxations: Relaxation
    runs: Any
    busy: Array
    running: Array
    early_bounds: Array


class Result(NamedTuple):
    """A lane that has ended, with the shared check's outcome."""

    task: Task
    relaxation: Relaxation
    outcome: loop.Outcome
    early_bound: Array

    @property
    def cut_short(self) -> Array:
        return self.early_bound > -jnp.inf


@dataclass(frozen=True, eq=False)
class LaneSolver:
    """The operations on the lanes, for one problem. `example` gives only shapes."""

    problem: FlatProblem
    local: Solver
    example: Relaxation

    def idle(self, task: Task, count: int) -> Lanes:
        """Lanes with nothing to do. They are stepped with the rest, so each holds a valid run."""
        run, no = self._packing.pack(self._begin(self.example)), jnp.asarray(False)
        one = Lanes(task, self.example, run, no, no, jnp.zeros_like(task.node.bound))
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], count, axis=-1), one)

    def start(self, lanes: Lanes, chosen: Array, task: Task, relaxation: Relaxation) -> Lanes:
        """With a task in the lane of the mask `chosen`, if there is one."""
        run, empty = self._begin(relaxation), relaxation.empty
        bound = jnp.where(empty, jnp.inf, -jnp.inf).astype(self.problem.dtype)
        packed, yes = self._packing.pack(run), jnp.asarray(True)
        one = Lanes(task, relaxation, packed, yes, run.running & ~empty, bound)
        return jax.tree.map(lambda new, old: jnp.where(chosen, new[..., None], old), one, lanes)

    def advance(self, lanes: Lanes, ceiling: Array, passes: Array) -> Lanes:
        """Take so many passes of the local solver, but none once a relaxation has ended."""
        problem = self.problem

        def one_pass(
            relaxation: Relaxation, bound: Array, packed: Any, running: Array, early: Array
        ) -> tuple[Any, Array, Array]:
            relaxed = relaxation.problem(problem)
            run = loop.advance(self.local, relaxed, self._packing.unpack(packed))
            bound = jnp.fmax(bound, _early_bound(relaxed, run.progress.last))
            hopeless = (bound >= ceiling) & (run.running | (bound == jnp.inf))
            going = run.running & ~hopeless & (run.progress.stats.evaluations < relaxation.patience)
            after = (self._packing.pack(run), going, jnp.where(hopeless, bound, early))
            return select(running, after, (packed, running, early))

        def none_has_ended(carry: Any) -> Array:
            (_, running, _), left = carry
            return (left > 0) & jnp.any(running) & jnp.all(running == lanes.busy)

        mapping = lane_map(problem.primitives, problem.size if problem.algebra.dense else 0)
        every = mapping(fused(one_pass, problem.dtype))
        given = (lanes.relaxations, lanes.tasks.node.bound)
        step = lambda carry: (every(*given, *carry[0]), carry[1] - 1)
        first = (lanes.runs, lanes.running, lanes.early_bounds)
        runs, running, early_bounds = lax.while_loop(none_has_ended, step, (first, passes))[0]
        return lanes._replace(runs=runs, running=running, early_bounds=early_bounds)

    def result(self, lanes: Lanes, lane: Array) -> Result:
        task, relaxation, packed, _, _, early = jax.tree.map(lambda leaf: leaf[..., lane], lanes)
        relaxed, progress = relaxation.problem(self.problem), self._packing.unpack(packed).progress
        start = relaxed.clip(relaxation.start)
        outcome = loop.verdict(self.local, relaxed, start, progress)
        if integer_mask(self.problem).all():
            outcome = _by_values(relaxed, start, outcome)
        # One that was cut short holds nothing of use, so its point must not pass for an answer.
        status = jnp.where(early > -jnp.inf, Status.INFEASIBLE, outcome.status)
        return Result(task, relaxation, outcome._replace(status=status), early)

    def _begin(self, relaxation: Relaxation) -> loop.Run:
        relaxed, warm = relaxation.problem(self.problem), relaxation.multipliers
        if not self.local._nan_starts_cold:
            warm = Multipliers(*map(finite_part, warm))
        state = self.local.init(relaxed, relaxed.clip(relaxation.start), warm)
        return loop.start(self.local, relaxed, state)

    @functools.cached_property
    def _packing(self) -> Packing:
        shapes = jax.eval_shape(self._begin, self.example)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return Packing(blank, self.problem.dtype)


def _early_bound(relaxed: FlatProblem, point: loop.Point) -> Array:
    """With no variable free, the first evaluation gives the relaxation's value; otherwise -inf."""
    known = jnp.all(relaxed.lower == relaxed.upper) & jnp.isfinite(point.violation)
    infeasible = False if point.assessment is None else ~point.assessment.feasible
    value = jnp.where(infeasible & (point.violation > 0), jnp.inf, point.value)
    return jnp.where(known, value, -jnp.inf)


def _by_values(relaxed: FlatProblem, x: Array, outcome: loop.Outcome) -> loop.Outcome:
    """With no variable free, derivatives need not exist, and an undefined point is infeasible."""
    plain = evaluated(relaxed, x)
    violation = plain.residuals.feasibility
    undefined = ~(plain.value < jnp.inf) | ~(violation < jnp.inf)
    status = jnp.where(undefined, Status.INFEASIBLE, plain.status)
    certain = jnp.all(relaxed.lower == relaxed.upper) & (undefined | (violation == 0))
    return select(certain, plain._replace(status=status), outcome)
