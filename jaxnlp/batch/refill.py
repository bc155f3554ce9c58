"""The loop of a batch: each lane takes the next member as soon as its own ends."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.backends import backend
from jaxnlp._jax.fusion import loop_body
from jaxnlp._jax.packing import Packing
from jaxnlp._jax.work import peak_bytes
from jaxnlp.batch.chunks import in_chunks
from jaxnlp.batch.ledger import Ledger
from jaxnlp.batch.members import Members
from jaxnlp.batch.schedule import Schedule, lanes_last
from jaxnlp.core import loop
from jaxnlp.core.program import Parameters, Program, Task
from jaxnlp.core.solution import History
from jaxnlp.core.solver import Solver, Traits
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.monitor import Monitor, Watched
from jaxnlp.sensitivity import differentiable

# Where a start or a verdict costs as much as a step, wait until this share of the lanes needs one.
REFILL_SHARE = 0.25
# Packed values compile in a fifth less time, and on a CPU run in a fifth more. This many members
# are taken as a sign that the time to run is what matters.
MANY = 256

Own = dict[int, Array]
Turn = Callable[["Lanes"], tuple[Any, ...]]  # to the state, who has ended, the results, the passes
Report = Callable[[Array, Array], None]  # is told which lanes have ended, and their members


class Lanes(NamedTuple):
    """The loop's state. A lane whose member is past the end of the batch is idle.

    Attributes:
        fresh: the lanes whose members have yet to start.
        taken: how many members have been given a lane.
    """

    member: Array
    own: Own
    fresh: Array
    state: Any
    taken: Array
    passes: Array
    ledger: Ledger
    tables: dict[str, Array]


def task_of(program: Program, captured: Any, members: Members, own: Own) -> Task:
    """What the solver is given for the member with these rows."""
    numbers, x0, multipliers = members.member(own)
    return program.task(Parameters(numbers, captured), x0, multipliers)


class Refilling:
    """The fused loop that solves every member. `given` reads a member's pytree."""

    def __init__(
        self,
        program: Program,
        traits: Traits,
        monitor: Monitor,
        members: Members,
        given: Callable[[Any], tuple[Solver, Task]],
        lanes: int | None,
    ) -> None:
        def begin(own: Own) -> Watched:
            return monitor.start(program, *given(members.member(own)))

        def advance(own: Own, watched: Watched) -> Watched:
            return monitor.advance(program, *given(members.member(own)), watched)

        def conclude(own: Own, watched: Watched) -> tuple[loop.Outcome, History | None]:
            solver, (problem, x0, _) = given(members.member(own))
            outcome = loop.verdict(solver, problem, x0, watched.run.progress, monitor.keep_last)
            return outcome, watched.history

        # Each is traced once, for its shapes and for its values.
        self._begin, self._advance, self._conclude = map(jax.jit, (begin, advance, conclude))
        self.count, self._members = members.count, members
        self._lazy = traits.lazy_start and not monitor.active
        self._real = None if self.count > MANY and backend().is_cpu else program.dtype
        one = jax.tree.map(lambda a: a[0], members.rows)
        self._blank = _zeros(jax.eval_shape(self._begin, one))
        self._ledger = Ledger.of(jax.eval_shape(self._conclude, one, self._blank))
        self._packing = Packing(self._blank, self._real)
        self._schedule = Schedule.choose(program, self.count, lanes)
        if lanes is None and (room := backend().lane_bytes) is not None:
            # Only a step's own trace shows what a population, or a user's solver, holds.
            peaks = [peak_bytes(part, one, self._blank) for part in (self._advance, self._conclude)]
            peaks.append(peak_bytes(self._begin, one))
            self._schedule = self._schedule.within(room // max(peaks))

    def results(self, report: Report | None = None) -> tuple[loop.Outcome, History | None]:
        """Of all the members."""
        return self._ledger.read(self.run(self.first(), report).tables)

    def first(self) -> Lanes:
        member, ledger = jnp.arange(self._schedule.lanes, dtype=jnp.int32), self._ledger
        like = jax.eval_shape(self._packing.pack, self._blank) if self._lazy else self._blank
        books = (member[-1] + 1, jnp.int32(0), ledger, ledger.blank(self.count))
        return Lanes(member, self._fetch(member), member >= 0, _zeros(like, member.size), *books)

    def run(
        self,
        lanes: Lanes,
        report: Report | None = None,
        most: Array | None = None,
        stop: Array | None = None,
    ) -> Lanes:
        """To the end, or for `most` passes. With `stop`, the members in the lanes end at once."""
        in_time = lambda passes: True if most is None else passes < most
        count, lazy = self.count, self._lazy
        turn = self._every_pass(lanes, stop) if lazy else self._in_rounds(lanes, in_time, stop)

        def refill(lanes: Lanes) -> Lanes:
            state, ended, results, passes = turn(lanes)
            if report is not None:
                report(ended, lanes.member)
            written = jnp.where(ended, lanes.member, count)
            tables = lanes.ledger.write(lanes.tables, written, results)
            rank = jnp.cumsum(ended, dtype=jnp.int32)
            member = jnp.where(ended, jnp.minimum(lanes.taken + rank - 1, count), lanes.member)
            taken = jnp.minimum(lanes.taken + rank[-1], count)
            own = select(ended, self._fetch(member), lanes.own)
            return Lanes(member, own, ended, state, taken, passes, lanes.ledger, tables)

        going = lambda lanes: jnp.any(lanes.member < count) & in_time(lanes.passes)
        return lax.while_loop(going, refill, lanes)

    def _fetch(self, member: Array) -> Own:
        return lanes_last(self._members.take(member))

    def _result(self, own: Own, watched: Watched, stop: Array | None) -> tuple[Array, Any]:
        """Whether a lane's member has ended, and its row of the ledger."""
        run = watched.run
        run = run if stop is None else run.ended(stop & run.running, Status.TIME_LIMIT)
        return ~run.running, self._ledger.row(self._conclude(own, watched._replace(run=run)))

    def _over_lanes(self, step: Callable[..., Any], *like: Any) -> Callable[..., Any]:
        """The step for every lane. The work that all the members share is done here, once."""
        one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), like)
        return self._schedule.map(loop_body(step, self._real, *one))

    def _every_pass(self, like: Lanes, stop: Array | None) -> Turn:
        def one_pass(own: Own, fresh: Array, packed: Any) -> tuple[Any, ...]:
            watched = select(fresh, self._begin(own), self._packing.unpack(packed))
            watched = self._advance(own, watched)
            return self._packing.pack(watched), *self._result(own, watched, stop)

        step = self._over_lanes(one_pass, like.own, like.fresh, like.state)
        return lambda lanes: (*step(lanes.own, lanes.fresh, lanes.state), lanes.passes + 1)

    def _in_rounds(self, like: Lanes, in_time: Any, stop: Array | None) -> Turn:
        """Step until it is time to refill."""
        unless_ended = lambda own, old: select(old.run.running, self._advance(own, old), old)
        step, over_lanes = self._over_lanes(unless_ended, like.own, like.state), self._schedule.map
        enough = math.ceil(REFILL_SHARE * self._schedule.lanes)

        def turn(lanes: Lanes) -> tuple[Any, ...]:
            def too_few_ended(both: tuple[Watched, Array]) -> Array:
                running, busy = both[0].run.running, lanes.member < self.count
                waiting = (jnp.sum(busy & ~running) >= enough) & (lanes.taken < self.count)
                return jnp.any(busy & running) & ~waiting & in_time(both[1])

            watched = select(lanes.fresh, over_lanes(self._begin)(lanes.own), lanes.state)
            counted = lambda both: (step(lanes.own, both[0]), both[1] + 1)
            watched, passes = lax.while_loop(too_few_ended, counted, (watched, lanes.passes))
            results = over_lanes(functools.partial(self._result, stop=stop))(lanes.own, watched)
            return watched, *results, jnp.maximum(passes, lanes.passes + 1)

        return turn


def attached(
    program: Program,
    own_test: bool,
    members: Members,
    captured: Any,
    outcome: loop.Outcome,
    smoothing: Any,
    lanes: int | None,
) -> loop.Outcome:
    """The members' outcomes, with their derivatives."""
    numbers = members.member(members.rows)[0]
    batched = frozenset(members.rows) & frozenset(range(len(numbers)))
    parameters = Parameters(numbers, captured)
    over = in_chunks(program, lanes)
    return differentiable(program, parameters, outcome, own_test, smoothing, over, batched)


def _zeros(like: Any, *lanes: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, *lanes), leaf.dtype), like)
