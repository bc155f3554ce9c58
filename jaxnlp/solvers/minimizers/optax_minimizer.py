"""An Optax optimiser as a minimiser under bounds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING
from jaxnlp.core.trees import select
from jaxnlp.solvers.minimizers.descent import Descent, free_variables
from jaxnlp.solvers.minimizers.line_search import Sample, Search, change_between, sample_at

if TYPE_CHECKING:
    import optax

MAX_RETREATS = 20
RETREAT = 0.25
NEVER = 2**30


class _State(NamedTuple):
    descent: Descent
    memory: Any  # the optimiser's own state
    fresh: Array


@dataclass(frozen=True, kw_only=True)
class OptaxMinimizer(Solver):
    """Feed an Optax optimiser the projected gradient, and project its steps onto the bounds.

    It holds no matrix, so it suits any number of variables. The optimiser sees one flat vector, so
    one that needs the names or shapes of a pytree's leaves will not work.

    Args:
        optimizer: an `optax.GradientTransformation`; `optax.lbfgs()` by default. Keep and reuse
            the object: each new one compiles again.
        tol: the tolerance of the success check; by default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: the most updates.
    """

    optimizer: "optax.GradientTransformation | None" = field(default=None, kw_only=False)
    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        methods = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, methods)):
            raise TypeError(
                "`optimizer` must be an Optax optimiser such as optax.adam(1e-2) or optax.lbfgs(), "
                f"with the call's brackets, not {self.optimizer!r}."
            )

    def traits(self) -> Traits:
        return Traits(equalities=False, inequalities=False, dense=False)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> _State:
        memory = jax.tree.map(jnp.asarray, self._transformation().init(x0))
        return _State(Descent.begin(problem, x0), memory, jnp.asarray(True))

    def step(self, problem: FlatProblem, state: _State) -> _State:
        here, optimizer = state.descent.sample, self._transformation()
        free = free_variables(problem, here)
        gradient = jnp.where(free, here.gradient, 0)

        def project(x: Array) -> Array:
            x = x.astype(problem.dtype)  # Optax's line search widens it in 64-bit mode
            # Unlike `clip`, this keeps the whole derivative at a bound, and lets no NaN through.
            x = jnp.where(free & jnp.isfinite(x), x, here.x)
            return jnp.where(
                x < problem.lower, problem.lower, jnp.where(x > problem.upper, problem.upper, x)
            )

        def value_fn(x: Array) -> Array:
            value = problem.objective(project(x))
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        known = {"value": here.value, "grad": gradient, "value_fn": value_fn}
        if _entries(state.memory, "hessian_fn_state"):  # A line search would refuse Sophia's name.
            known["obj_fn"] = value_fn
        updates, memory = optimizer.update(gradient, state.memory, here.x, **known)
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        trials = _entries(memory, "num_linesearch_steps")  # of each line search, if there is any
        move = project(here.x + jnp.asarray(updates, problem.dtype)) - here.x
        search = _retreat(problem, here, move, must_descend=bool(trials))
        if not trials:
            # Momentum and schedules go uphill, or nowhere, for as long as they like.
            descent = state.descent.advance(problem, search, search.step == 0, NEVER)
            return _State(descent, memory, jnp.asarray(False))

        # A change of face can leave L-BFGS with negative curvature: begin its memory again.
        still = jnp.all(search.sample.x == here.x)
        failed = (search.step < 1) | still
        spent = search.evaluations - 1 + jnp.maximum(sum(trials), 1).astype(jnp.int32)
        descent = state.descent.advance(
            problem, search._replace(evaluations=spent), stuck=still & state.fresh
        )
        failed &= descent.status == RUNNING  # the last memory is part of what `minimize` returns
        return _State(descent, select(failed, optimizer.init(search.sample.x), memory), failed)

    def report(self, problem: FlatProblem, state: _State) -> Iterate:
        return state.descent.report()

    def _transformation(self) -> "optax.GradientTransformationExtraArgs":
        import optax  # slow to import, and no other solver needs it

        optimizer = optax.with_extra_args_support(self.optimizer or optax.lbfgs())
        both = optax.LookaheadParams.init_synced(jnp.zeros(1))
        looks_ahead = isinstance(jax.eval_shape(optimizer.init, both), optax.LookaheadState)
        return _with_slow_weights(optimizer) if looks_ahead else optimizer


def _with_slow_weights(lookahead: Any) -> "optax.GradientTransformationExtraArgs":
    """Lookahead's fast weights are the iterate, and its slow ones join its state."""
    import optax

    def update(gradient: Array, state: Any, x: Any = None, **_: Any) -> tuple[Array, Any]:
        updates, memory = lookahead.update(gradient, state[0], optax.LookaheadParams(x, state[1]))
        return updates.fast, (memory, state[1] + updates.slow)

    init: Any = lambda x: (lookahead.init(optax.LookaheadParams.init_synced(x)), x)
    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _entries(memory: Any, name: str) -> list[Any]:
    """The parts of an optimiser's state that have this name."""
    import optax

    return [entry for _, entry in optax.tree.get_all_with_path(memory, name)]


def _retreat(problem: FlatProblem, start: Sample, move: Array, must_descend: bool) -> Search:
    """Take the move, shortened until the point is finite and, if asked, no higher."""

    def attempt(search: Search) -> Search:
        step = RETREAT ** search.evaluations.astype(problem.dtype)
        target = problem.clip(start.x + step * move)
        # Adding a difference back may miss the bound by a rounding error.
        for bound in (problem.lower, problem.upper):
            target = jnp.where(step * move == bound - start.x, bound, target)
        trial = sample_at(problem, target)
        good = trial.finite
        if must_descend:
            good &= change_between(start, trial)[0] <= 0
        return Search(select(good, trial, start), jnp.where(good, step, 0), search.evaluations + 1)

    uphill = must_descend & (start.gradient @ move >= 0)
    most = jnp.where(uphill, 1, MAX_RETREATS)
    return lax.while_loop(
        lambda search: (search.step == 0) & (search.evaluations < most),
        attempt,
        Search(start, jnp.zeros_like(start.value), jnp.zeros((), jnp.int32)),
    )
