"""The batch workloads beside IPOPT, fatrop, CasADi's SQP and SLSQP, all pinned to one core."""

import argparse
from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp
from benchmarks.harness.throughput import (
    PEERS,
    Throughput,
    installed_peers,
    time_batch,
)
from benchmarks.harness.timing import (
    RESULTS,
    best_of,
    describe_machine,
    pin,
    print_table,
    save_json,
)
from benchmarks.models import batches
from benchmarks.models.batches import Workload
from jaxnlp.benchmark.machine import device_dtypes
from jaxnlp.benchmark.tables import Row
from jaxnlp.benchmark.timing import measure, precision

# Each setting's workload, and the options that InteriorPoint gets.
SETTINGS = {
    "hs71": (batches.hs71, {}),
    "arm": (batches.arm, {}),
    "steer": (batches.steer, {}),
    "steer-sparse": (batches.steer, {"sparse": True}),
    "steer-dense": (batches.steer, {"sparse": False}),
}
CHECKS = ("first-solve", "float32", "gradient", "warm")
# Answers this close in every variable are at the same local optimum.
SAME_OPTIMUM = 1e-2


def time_peers(
    peers: list[str], workload: Workload, count: int, repeats: int
) -> dict[str, Throughput]:
    """Each peer on the first members of a workload."""
    if not peers:
        return {}
    from benchmarks.harness.peers import time_peer  # Needs the bench extra.

    return {peer: time_peer(peer, workload, count, repeats) for peer in peers}


def speed_rows(name: str, ours: Throughput, peers: dict[str, Throughput]) -> list[Row]:
    """Our figures and each peer's, with our successful solves per second over theirs."""
    rows = [{"Workload": name, "Solver": "jaxnlp", **ours.columns()}]
    for peer, theirs in peers.items():
        ratio = ours.rate / theirs.rate if theirs.rate else None
        rows.append({"Workload": name, "Solver": peer, **theirs.columns(), "Our speed-up": ratio})
    return rows


def agreement(ours: Throughput, theirs: Throughput) -> Row:
    """How the objectives compare on the members that both ran. Local optima may differ."""
    count = theirs.success.size
    both = ours.success[:count] & theirs.success
    gap = ((ours.value[:count] - theirs.value) / np.maximum(1, np.abs(theirs.value)))[both]
    tolerance = 1e-6 if ours.value.dtype == np.float64 else 1e-4
    return {
        "Members": count,
        "We solved": int(ours.success[:count].sum()),
        "It solved": int(theirs.success.sum()),
        "Same value": int(np.sum(np.abs(gap) <= tolerance)),
        "Ours lower": int(np.sum(gap < -tolerance)),
        "Ours higher": int(np.sum(gap > tolerance)),
    }


def single_precision(workload: Workload, double: Throughput, repeats: int, **options: Any) -> Row:
    """The batch in float32, and its objectives against float64's at the same optima."""
    count = double.success.size
    single = time_batch(workload, count, np.float32, repeats, **options)
    distance = np.abs(single.solution.x - double.solution.x).reshape(count, -1).max(axis=1)
    same = single.success & double.success & (distance < SAME_OPTIMUM)
    gaps = np.abs(single.value[same] / double.value[same] - 1)
    return {
        **single.columns(),
        "Same optimum %": f"{100 * same.mean():.2f}",
        "Largest relative gap": float(gaps.max()) if gaps.size else None,
    }


def gradient_cost(workload: Workload, solved: Throughput, repeats: int, **options: Any) -> Row:
    """The time to solve a batch and differentiate a loss on its answers, over that to solve it."""
    count = solved.success.size
    x0s, params = workload.sample(count, solved.value.dtype)

    def loss(params: jax.Array, x0s: jax.Array) -> jax.Array:
        found = jaxnlp.solve_batch(workload.problem, x0s, params, **options)
        return jnp.sum(jnp.where(found.success, jnp.sum(found.x.reshape(count, -1) ** 2, 1), 0))

    timing = measure(jax.grad(loss), params, x0s, repeats=1)
    # In turns, so that both meet the same load on the machine.
    turns = [(solved.run_again(), timing.run_again()) for _ in range(repeats)]
    solve_seconds, gradient_seconds = map(min, zip(*turns, strict=True))
    return {
        "Solve s": solve_seconds,
        "Gradient s": gradient_seconds,
        "Ratio": gradient_seconds / solve_seconds,
        "Members not finite": int(np.sum(~np.isfinite(timing.result).all(axis=1))),
        "Compile s": timing.compile_seconds,
    }


def warm_start(workload: Workload, solved: Throughput, **options: Any) -> Row:
    """Iterations from the old answer and from the usual start, once each parameter moves 1%."""
    _, params = workload.sample(solved.success.size, solved.value.dtype)
    factors = np.random.default_rng(1).choice([0.99, 1.01], params.shape)
    moved = params * factors.astype(params.dtype)
    old, problem = solved.solution, workload.problem
    cold = jaxnlp.solve_batch(problem, jax.vmap(workload.start)(moved), moved, **options)
    warm = jaxnlp.solve_batch(problem, old.x, moved, multipliers=old.multipliers, **options)
    mean = lambda values: float(np.mean(np.asarray(values)[solved.success]))
    return {
        "Cold iterations": mean(cold.stats.iterations),
        "Warm iterations": mean(warm.stats.iterations),
        "Ratio": mean(warm.stats.iterations) / mean(cold.stats.iterations),
        "Cold success %": f"{100 * mean(cold.success):.2f}",
        "Warm success %": f"{100 * mean(warm.success):.2f}",
    }


def first_solve(dtype: str) -> Row:
    """The wait for one hs71 solve, compilation included, and for the next."""
    workload = batches.hs71()
    x0, params = (part[0] for part in workload.sample(1, dtype))
    solve = lambda: jaxnlp.solve(workload.problem, x0, params)
    row = {"First call s": best_of(solve, 1)[1], "Later call ms": 1e3 * best_of(solve, 10)[1]}
    jax.clear_caches()
    inside = measure(lambda *inputs: jaxnlp.solve(workload.problem, *inputs), x0, params)
    return row | {"Compile s, inside jit": inside.compile_seconds}


def run(options: argparse.Namespace, dtype: str) -> dict[str, list[Row]]:
    """Every table that the command line asks for, by title."""
    tables = defaultdict(list)
    peer_runs: dict[str, dict[str, Throughput]] = {}
    repeats = options.repeats
    if "first-solve" in options.checks:  # Before anything else has warmed JAX's caches.
        tables["One hs71 solve"].append(first_solve(dtype))
    for name in options.workloads:
        make_workload, solver_options = SETTINGS[name]
        workload = make_workload()
        count = options.members or workload.members
        keywords = {"solver": jaxnlp.InteriorPoint(**solver_options), "lanes": options.lanes}
        ours = time_batch(workload, count, dtype, repeats, **keywords)
        if workload.name not in peer_runs:
            peer_count = min(count, options.peer_members)
            peer_runs[workload.name] = time_peers(options.peers, workload, peer_count, repeats)
        tables[f"Speed in {dtype}"] += speed_rows(name, ours, peer_runs[workload.name])

        found = [
            ("Agreement with the peers", {"Peer": peer, **agreement(ours, theirs)})
            for peer, theirs in peer_runs[workload.name].items()
        ]
        if "float32" in options.checks and dtype == "float64":
            found.append(("Float32", single_precision(workload, ours, repeats, **keywords)))
        if "gradient" in options.checks:
            found.append(("Gradients", gradient_cost(workload, ours, repeats, **keywords)))
        if "warm" in options.checks:
            found.append(("Warm starts", warm_start(workload, ours, **keywords)))
        for title, row in found:
            tables[title].append({"Workload": name, **row})
        print(f"{name}: {ours.rate:,.0f} solved a second", flush=True)
    return tables


def main() -> None:
    """Parse the command line, run, and print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batch", description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="*", choices=SETTINGS, default=list(SETTINGS))
    add("--peers", nargs="*", choices=PEERS, default=installed_peers(), help="none, if left empty")
    add("--checks", nargs="*", choices=CHECKS, default=CHECKS, help="none, if left empty")
    add("--members", type=int, help="the batch size, in place of each workload's own")
    add("--peer-members", type=int, default=300, help="how many of them a peer solves")
    add("--lanes", type=int, help="in place of solve_batch's default")
    add("--repeats", type=int, default=5, help="the best of so many runs counts")
    options = parser.parse_args()
    if set(options.peers) - set(installed_peers()):
        parser.error("the peers need pip install '.[bench]', and those that end in -c need gcc")

    pin(1)
    print(describe_machine())
    if not installed_peers():
        print("No peers are installed: pip install '.[bench]' adds them.")
    dtype = device_dtypes()[0]
    with precision(dtype):
        tables = run(options, dtype)
    for title, rows in tables.items():
        print_table(title, rows)
    save_json(RESULTS / "batch.json", tables)


if __name__ == "__main__":
    main()
