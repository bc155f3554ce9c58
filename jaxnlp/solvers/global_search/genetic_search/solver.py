"""Strategy 3 of Cheung (1999), Section 3: crossover breeds the starts of the local solves."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Traits
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import joined
from jaxnlp.solvers.common.integers import rounded, with_fractions
from jaxnlp.solvers.common.options import check_integer, check_range
from jaxnlp.solvers.global_search.base import (
    GlobalSearch,
    Record,
    Standing,
    first_record,
    standing_of,
    take,
)
from jaxnlp.solvers.global_search.genetic_search.assignments import Ledger, fingerprints
from jaxnlp.solvers.global_search.genetic_search.genes import Genes
from jaxnlp.solvers.global_search.sampling import even_fractions
from jaxnlp.solvers.minimizers.direct_search import lengths

# The defaults, and those when all variables are integer and a child costs only one evaluation.
POPULATION, PURE_POPULATION = 32, 128
PATIENCE, PURE_PATIENCE = 10, 100

BROOD = 4  # children bred for each place, so that there are new assignments to choose from
NEIGHBOUR_SHARE = 0.4  # of the places, for the leader's neighbours
RESTART_SHARE = 0.2  # of the places, for new continuous starts whatever their assignment
ALIKE = 10  # times tol: two solves of one optimum may differ by a few times their tolerance


class Population(NamedTuple):
    """Where the best distinct local solves ended, best first."""

    x: Array
    standings: Standing


class GeneticState(NamedTuple):
    """`idle` counts the generations since the leader last improved clearly."""

    record: Record
    population: Population
    ledger: Ledger | None
    idle: Array
    warm: Multipliers | None


@dataclass(frozen=True, kw_only=True)
class GeneticSearch(GlobalSearch):
    """Cheung's genetic search, for global and mixed-integer problems.

    Each generation breeds starts from the best points so far, and runs their local solves as one
    batch with the integer variables held fixed. The functions only ever see whole values of those.
    Success says that the local solve of the best point found converged, and that changing one or
    two integers by one gave nothing better. It does not prove the point global.

    Args:
        tol: the tolerance of the local solves; by default `local`'s own.
        max_iterations: the most generations.
        key: the random key; the same key gives the same result. By default `jax.random.key(0)`.
        local: the solver for the continuous variables; `InteriorPoint()` by default.
        radius: genes are drawn between the bounds. Where one is infinite, they are drawn up to
            radius · max(1, |x|) from their present value, at first that of `x0`.
        population: the members kept, and the local solves in a generation. By default 32, or 128
            if all variables are integer.
        generations: how many to run. By default, until 10 in a row bring no improvement, or 100 if
            all variables are integer. Either way it goes on until the neighbours have been tried.
        reproduction_rate: the chance that a child comes from a crossover, not from one parent.
        mutation_rate: the chance that each gene is drawn afresh.
        shuffle_tolerance: when all members' values are closer than this, all but the best are
            drawn afresh.
    """

    population: int | None = None
    generations: int | None = None
    reproduction_rate: float = 0.95
    mutation_rate: float = 0.02
    shuffle_tolerance: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("population", 2), ("generations", 1)):
            if getattr(self, name) is not None:
                check_integer(self, name, least)
        for name in ("reproduction_rate", "mutation_rate"):
            rate = getattr(self, name)
            if not (isinstance(rate, numbers.Real) and 0 <= float(rate) <= 1):
                raise ValueError(f"`{name}` is a chance, so must be from 0 to 1, not {rate!r}.")
        check_range(self, "shuffle_tolerance", 0, closed=True)

    def traits(self) -> Traits:
        return super().traits()._replace(integers=True)

    def init(
        self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None
    ) -> GeneticState:
        genes = Genes.of(problem, self.radius)
        record = first_record(problem, rounded(problem, x0))
        record = select(genes.possible, record, _without_integers(genes, record))
        size = self.population or (PURE_POPULATION if genes.integer.all() else POPULATION)
        worst = jnp.full(size, jnp.inf, problem.dtype)
        population = Population(jnp.tile(record.leader.x, (size, 1)), Standing(worst, worst))
        ledger = Ledger.empty(genes) if genes.integer.any() else None
        return GeneticState(record, population, ledger, jnp.int32(0), multipliers)

    def step(self, problem: FlatProblem, state: GeneticState) -> GeneticState:
        genes = Genes.of(problem, self.radius)
        starts, elders, ledger = self._starts(genes, state)
        outcomes = self._solve_all(problem, starts, state.warm)
        standings = _by_all_rows(problem, outcomes.x, standing_of(problem, outcomes, starts))
        record = state.record.including(outcomes, standings)
        population = _survivors(genes, elders, Population(outcomes.x, standings))

        first = state.record.rounds == 0
        leaders = (Population(r.leader.x, r.standing) for r in (record, state.record))
        improved = first | ~_alike(genes, *leaders)
        idle = jnp.where(improved, 0, state.idle + 1)
        if self.generations is None:
            finished = idle >= (PURE_PATIENCE if genes.integer.all() else PATIENCE)
        else:
            finished = record.rounds >= self.generations
        if ledger is not None:
            x = record.leader.x
            moved = first | jnp.any(genes.integer & (x != state.record.leader.x))
            ledger = ledger.including(fingerprints(genes, starts)).around(genes, x, moved)
            finished &= ~jnp.any(ledger.pending)
            record = _doubt_huge_integers(genes, record)
        return GeneticState(
            record._replace(finished=finished), population, ledger, idle, state.warm
        )

    def _starts(self, genes: Genes, state: GeneticState) -> tuple[Array, Population, Ledger | None]:
        """A generation's starts, the members that they compete with, and the ledger."""
        record, (members, standings) = state.record, state.population
        size, leader, first = len(members), record.leader.x, record.rounds == 0
        draw_key, breed_key = jax.random.split(self._round_key(record))
        fractions = even_fractions(draw_key, size, leader.size, members.dtype)
        drawn = rounded(genes.problem, genes.region(leader).at(fractions))
        drawn = drawn.at[0].set(jnp.where(first, leader, drawn[0]))

        spread = jnp.max(standings.score) - jnp.min(standings.score)
        shuffles = jnp.all(standings.miss == 0) & (spread < float(self.shuffle_tolerance))
        dropped = shuffles & (np.arange(size) > 0)
        elders = Population(members, Standing(*(jnp.where(dropped, jnp.inf, s) for s in standings)))

        rates = (float(self.reproduction_rate), float(self.mutation_rate))
        if state.ledger is None:
            children = genes.breed(breed_key, members, np.ones(members.shape, bool), rates)
            return jnp.where(first | shuffles, drawn, children), elders, None

        restarts = 0 if genes.integer.all() else round(RESTART_SHARE * size)
        creeping = np.repeat([~genes.integer, genes.integer], [restarts, BROOD * size], axis=0)
        children = genes.breed(breed_key, members, creeping, rates)
        ledger, neighbours, real = state.ledger.next_neighbours(
            genes, leader, round(NEIGHBOUR_SHARE * size)
        )
        # The neighbours come first, so that none is left out; the draws fill in for a stale brood.
        bred = joined(children[restarts:], drawn)
        bred = jnp.where(first | shuffles, jnp.roll(bred, size, axis=0), bred)
        candidates = joined(neighbours, bred)
        eligible = joined(real, np.ones(len(bred), bool))
        wanted = ledger.novel(fingerprints(genes, candidates), eligible).at[: len(real)].set(real)
        # With no new assignment left, a known one gets a new continuous start.
        fresh_start = np.arange(len(candidates)) >= len(candidates) - size
        priority = jnp.where(wanted, 0, jnp.where(fresh_start, 1, 2))
        chosen = candidates[jnp.argsort(priority, stable=True)[: size - restarts]]
        starts = joined(chosen, children[:restarts])
        return jnp.where(first, drawn, starts), elders, ledger


def _by_all_rows(problem: FlatProblem, x: Array, standings: Standing) -> Standing:
    """Rank infeasible integers by the norm of their violations.

    The largest alone is the same for one missed row as for a dozen, and so shows no way down.
    """
    if problem.integer is None:
        return standings
    norms = jax.vmap(lambda x: problem.evaluate(x).violation)(x)
    return standings._replace(
        miss=jnp.where(standings.miss > 0, jnp.fmax(standings.miss, norms), 0)
    )


def _survivors(genes: Genes, elders: Population, children: Population) -> Population:
    """The best of both. A twin of a better member goes last, so that the population stays mixed."""
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts), elders, children)
    everyone = take(everyone, everyone.standings.order())
    standings, prints = everyone.standings, fingerprints(genes, everyone.x)
    columns = jax.tree.map(lambda leaf: leaf[:, None], everyone)
    rows = jax.tree.map(lambda leaf: leaf[None, :], everyone)
    twins = _alike(genes, columns, rows) & (prints[:, None] == prints[None, :])
    is_twin = jnp.any(twins & np.tri(len(prints), k=-1, dtype=bool), axis=1)
    last = jnp.where(standings.miss == jnp.inf, 2, is_twin)
    return take(everyone, jnp.argsort(last, stable=True)[: len(elders.x)])


def _alike(genes: Genes, one: Population, other: Population) -> Array:
    """Whether two local solves rank the same, but for their tolerance.

    Values are compared only relatively, since the objective has units. Near a value of zero that
    fails, and it is the points that agree.
    """
    tol, (miss, score), (other_miss, other_score) = (
        genes.problem.tol,
        one.standings,
        other.standings,
    )
    sizes = jnp.minimum(lengths(one.x), genes.problem.upper - genes.problem.lower)
    apart = jnp.where(genes.integer, 0, tol**0.5 * sizes)
    same_point = jnp.all(jnp.abs(one.x - other.x) <= apart, axis=-1)
    same_value = same_point | jnp.isclose(score, other_score, rtol=ALIKE * tol, atol=0)
    same_miss = jnp.isclose(miss, other_miss, rtol=ALIKE * tol, atol=ALIKE * tol)
    return jnp.where(miss == 0, (other_miss == 0) & same_value, same_miss)


def _doubt_huge_integers(genes: Genes, record: Record) -> Record:
    """An integer too large to be changed by one has no neighbours to prove it best."""
    leader = record.leader
    huge = jnp.any(genes.integer & (jnp.abs(leader.x) * jnp.finfo(leader.x.dtype).eps >= 2))
    status = jnp.where(huge & (leader.status == Status.CONVERGED), Status.STALLED, leader.status)
    return record._replace(leader=leader._replace(status=status))


def _without_integers(genes: Genes, record: Record) -> Record:
    """The final record when some bounds hold no integer. The distance to one is a violation."""
    leader = with_fractions(genes.problem, record.leader)
    leader = leader._replace(status=jnp.int32(Status.INFEASIBLE))
    standing = standing_of(genes.problem, leader)
    return record._replace(leader=leader, standing=standing, finished=jnp.asarray(True))
