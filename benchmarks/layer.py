"""`jax.vmap` of `solve` beside `solve_batch`: `python -m benchmarks.layer`.

First a safety filter for a team of planar robots, as a layer in a float32 training step, beside
qpax. Then the batch workloads in float64. Times are those of one core's processor.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp
from benchmarks.harness.timing import describe_machine, pin, print_table
from benchmarks.models import batches
from jaxnlp.benchmark.tables import Row
from jaxnlp.benchmark.timing import precision

MEMBERS, ROBOTS, HIDDEN = 256, 5, 64
POSTS = np.float32([[0, 1], [0, -1]])
APART, CLEAR = 0.4, 0.6  # the least distances between robots, and from a post
WORKLOADS = ("hs71", "arm", "steer")


class Filter(NamedTuple):
    """The velocities nearest to those `wanted`, with `rows @ velocities <= limits`."""

    wanted: jax.Array
    rows: jax.Array
    limits: jax.Array


NEAREST = jaxnlp.Problem(
    lambda u, qp: jnp.sum((u - qp.wanted) ** 2) / 2, ineq=lambda u, qp: qp.limits - qp.rows @ u
)
STILL = np.zeros(2 * ROBOTS, np.float32)


def margins(state: Any) -> jax.Array:
    """The control barrier functions, which are positive where the team is safe."""
    places, (one, other) = state.reshape(ROBOTS, 2), np.triu_indices(ROBOTS, 1)
    between = jnp.sum((places[one] - places[other]) ** 2, axis=1) - APART**2
    return jnp.append(between, jnp.sum((places[:, None] - POSTS) ** 2, axis=2) - CLEAR**2)


def filter_at(weights: Any, state: jax.Array) -> Filter:
    """A network proposes velocities, and learns how fast each margin may shrink."""
    inner, outer, log_rates = weights
    shrinking = -jax.jacfwd(margins)(state)
    return Filter(jnp.tanh(state @ inner) @ outer, shrinking, jnp.exp(log_rates) * margins(state))


def by_qpax(qp: Filter) -> jax.Array:
    """With no equalities."""
    import qpax

    identity = jnp.eye(STILL.size, dtype=STILL.dtype)
    return qpax.solve_qp_primal(identity, -qp.wanted, identity[:0], STILL[:0], qp.rows, qp.limits)


LAYERS = {
    "qpax": jax.vmap(by_qpax),
    "vmap": jax.vmap(lambda qp: jaxnlp.solve(NEAREST, STILL, qp).x),
    "solve_batch": lambda qps: jaxnlp.solve_batch(NEAREST, STILL, qps, in_axes=(None, 0)).x,
}


def in_turns(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[Any, ...]]:
    """Each call's result, first seconds and median seconds. Taking turns evens out the load."""
    results, seconds = {}, {name: [] for name in calls}
    for _ in range(1 + repeats):
        for name, call in calls.items():
            began = time.process_time()
            results[name] = jax.block_until_ready(call())
            seconds[name].append(time.process_time() - began)
    return {name: (results[name], s[0], float(np.median(s[1:]))) for name, s in seconds.items()}


def layer_rows(repeats: int) -> Iterator[Row]:
    """A training step that would bring the robots to the origin, through each layer."""
    generator, size = np.random.default_rng(0), STILL.size
    inner = np.float32(generator.normal(size=(size, HIDDEN)) / size**0.5)
    outer = np.float32(generator.normal(size=(HIDDEN, size)) / 2)
    weights = inner, outer, np.zeros_like(margins(STILL))
    drawn = np.float32(generator.uniform(-2, 2, (40 * MEMBERS, size)))
    states = drawn[np.min(jax.vmap(margins)(drawn), axis=1) > 0][:MEMBERS]

    def step(layer: Callable[[Filter], jax.Array]) -> Callable[[], Any]:
        def loss(weights: Any, states: jax.Array) -> jax.Array:
            velocities = layer(jax.vmap(partial(filter_at, weights))(states))
            return jnp.mean((velocities + 2 * states) ** 2)

        return partial(jax.jit(jax.value_and_grad(loss)), weights, states)

    names = [name for name in LAYERS if name != "qpax" or find_spec("qpax")]
    found = in_turns({name: step(LAYERS[name]) for name in names}, repeats)
    for name, ((loss, _), first, later) in found.items():
        row = {"Call": name, "First step s": first, "Step ms": 1e3 * later, "Loss": f"{loss:.5f}"}
        yield row | ({"Times qpax's speed": found["qpax"][2] / later} if "qpax" in found else {})


def workload_row(name: str, repeats: int) -> Row:
    """A workload by both calls."""
    workload = getattr(batches, name)()
    inputs = workload.sample(workload.members, np.float64)
    calls = {
        "vmap": jax.vmap(partial(jaxnlp.solve, workload.problem)),
        "solve_batch": partial(jaxnlp.solve_batch, workload.problem),
    }
    found = in_turns({key: partial(jax.jit(call), *inputs) for key, call in calls.items()}, repeats)
    rates = {key: int(result.success.sum()) / later for key, (result, _, later) in found.items()}
    return {"Workload": name, **rates, "Ratio": rates["vmap"] / rates["solve_batch"]}


def main() -> None:
    """Parse the command line, run, and print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.layer", description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="*", choices=WORKLOADS, default=WORKLOADS, help="none, if left empty")
    add("--repeats", type=int, default=9, help="the median of so many runs counts")
    options = parser.parse_args()
    pin()
    print(describe_machine())
    print_table("A training step", layer_rows(options.repeats))
    with precision(np.float64):
        rows = [workload_row(name, options.repeats) for name in options.workloads]
    print_table("Solved a second", rows)


if __name__ == "__main__":
    main()
