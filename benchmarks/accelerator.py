"""`python -m jaxnlp.benchmark` at length: more batch sizes, problem sizes, solvers, and peers.

Matplotlib adds the plots, and the bench extra adds the peers. With --compile-only it needs no
device but the compilers extra, and counts kernels and memory.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax

import jaxnlp
from benchmarks.batch import speed_rows, time_peers
from benchmarks.harness import cross_compile
from benchmarks.harness.throughput import installed_peers, time_batch
from benchmarks.harness.timing import (
    RESULTS,
    describe_machine,
    peak_resident_bytes,
    print_table,
    save_json,
)
from benchmarks.models import batches
from jaxnlp._jax.backends import backend
from jaxnlp.benchmark.checks import CHECKS, check_rows
from jaxnlp.benchmark.machine import device_dtypes
from jaxnlp.benchmark.sweeps import SUBJECTS, Setting, lane_search, sweep, timed
from jaxnlp.benchmark.tables import Row, show_progress
from jaxnlp.benchmark.workloads import valley

AXES = {"members": "Members", "lanes": "Lanes", "size": "Variables", "dtype": "Dtype"}

# What --compile-only compiles: the members of each batch, and the default solver's options.
COMPILED = {"hs71": (100_000, {}), "arm": (100_000, {}), "steer": (4096, {"sparse": True})}
METHODS = [name for name in jaxnlp.__all__ if hasattr(getattr(jaxnlp, name), "traits")]
METHODS.remove("Solver")


def sweeps(axis: str, solver: str, options: Any) -> list[Row]:
    """A solver's rows along an axis. The other settings stay at those of one common batch."""
    if options.quick:
        count, members, sizes = 512, (16, 512), (7, 14)
    elif backend().is_cpu:
        count, members, sizes = 2048, (1, 64, 2048, 32768), (7, 20, 56)
    else:
        count, members, sizes = 2**17, (1, 2**8, 2**13, 2**17, 2**20), (7, 20, 56, 112)
    base = Setting(count, options.dtype, solver)
    if axis == "lanes":
        return lane_search(base, options.repeats)
    if axis == "dtype":
        return [timed(replace(base, dtype=dtype), options.repeats) for dtype in device_dtypes()]
    settings = (replace(base, **{axis: value}) for value in (sizes if axis == "size" else members))
    return list(sweep(settings, options.repeats, options.patience))


def peer_rows(quick: bool, repeats: int) -> Iterator[Row]:
    """The default solver on this device, beside each peer on one core of the host."""
    for workload in [batches.hs71()] if quick else [batches.hs71(), batches.arm(), batches.steer()]:
        ours = time_batch(workload, workload.members, device_dtypes()[0], repeats)
        peers = time_peers(list(installed_peers()), workload, 100 if quick else 300, repeats)
        yield from speed_rows(workload.name, ours, peers)


def draw(tables: dict[str, list[Row]], solvers: list[str], path: Path) -> None:
    """Save a grid of throughput plots: a row for each solver, a column for each axis."""
    from matplotlib.figure import Figure

    titles = [title for title in AXES.values() if title in tables]
    figure = Figure(figsize=(3.4 * len(titles) + 2, 2.7 * len(solvers)), layout="constrained")
    figure.suptitle(describe_machine(), fontsize="medium")
    grid = figure.subplots(len(solvers), len(titles), sharey="row", squeeze=False)
    for name, panels in zip(solvers, grid, strict=True):
        metric = SUBJECTS[name].metric
        for title, panel in zip(titles, panels, strict=True):
            rows = [row for row in tables[title] if row["Solver"] == name and row.get(metric)]
            labels, rates = [str(row[title]) for row in rows], [row[metric] for row in rows]
            panel.plot(labels, rates, "o" if title in ("Dtype", "Lanes") else "o-")
            panel.set(xlabel=title, yscale="log", xmargin=0.15)
            panel.grid(which="both", alpha=0.3)
        panels[0].set_ylabel(f"{name}\n{metric.lower()}")
    figure.savefig(path, dpi=150)
    print(f"Plots: {path}")


def process_memory() -> Row:
    """The most memory that the whole run held, on the host and on the device if it says."""
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {"Host MB": peak_resident_bytes() / 1e6, "Device MB": on_device and on_device / 1e6}


def compiled_rows(options: Any) -> Iterator[Row]:
    """Each workload's figures from each target's compiler. The HLO is saved beside the JSON."""
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.workloads:
        members, settings = COMPILED[name]
        members, kind = options.members or members, getattr(jaxnlp, options.method)
        solver = kind(**settings) if kind is jaxnlp.InteriorPoint else kind()
        workload = batches.steer(options.stages) if name == "steer" else getattr(batches, name)()
        if not solver.traits().equalities:  # A problem of the same size, with bounds alone.
            name, workload = "valley", valley(workload.sample(1, "float32")[0].size)
        label = f"steer, {options.stages} stages" if name == "steer" else name
        for target in options.targets:
            print(f"{label}, for {target}", file=sys.stderr)
            figures, text = cross_compile.compile_batch(target, workload, members, solver=solver)
            (options.output / f"{name}_{target}.hlo").write_text(text)
            yield {"Workload": label, "Members": members, "Target": target, **figures}


def compile_only(options: Any) -> None:
    """Print and save what the accelerators' compilers make of the workloads."""
    cross_compile.prepare(options.targets)
    title, rows = (
        f"{options.method}, in float32, by JAX {jax.__version__}",
        list(compiled_rows(options)),
    )
    print_table(title, rows)
    print("An inner loop counts for all its trips if their number is fixed, and otherwise once.")
    save_json(options.output / "accelerator_compiled.json", {title: rows})


def main() -> None:
    """Parse the command line, run the sweeps, and write the tables, the JSON and the plots."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="two small settings on each axis")
    add("--solvers", nargs="+", choices=SUBJECTS, default=["InteriorPoint"])
    add("--checks", nargs="*", choices=CHECKS, default=list(CHECKS), help="none, if left empty")
    add("--dtype", choices=["float32", "float64"], default="float32", help="off the dtype axis")
    add("--axes", nargs="+", choices=AXES, default=list(AXES))
    add("--no-peers", action="store_true", help="leave the peers out even if they are installed")
    add("--repeats", type=int, default=2, help="the best of so many runs counts")
    add("--patience", type=float, default=5, help="stop growing a batch that takes more seconds")
    add("--output", type=Path, default=RESULTS, help="the directory for the JSON and the plots")
    add = parser.add_argument_group("with no device").add_argument
    add("--compile-only", action="store_true", help="compile for accelerators, and run nothing")
    add("--targets", nargs="+", choices=cross_compile.TARGETS, default=list(cross_compile.TARGETS))
    add("--workloads", nargs="+", choices=COMPILED, default=list(COMPILED))
    add("--method", choices=METHODS, default="InteriorPoint", help="the solver to compile")
    add("--stages", type=int, default=20, help="of steer")
    add("--members", type=int, help="in place of each workload's own number")
    options = parser.parse_args()
    if options.compile_only:
        return compile_only(options)

    print(describe_machine())
    print("Peak MB is the compiler's count of a batch's arguments, results and working memory.")
    tables = {}

    def report(title: str, rows: list[Row]) -> None:
        tables[title] = rows
        show_progress("")
        print_table(title, rows)

    report("Checks", check_rows(options.checks, options.dtype))
    for axis in options.axes:
        report(AXES[axis], [row for name in options.solvers for row in sweeps(axis, name, options)])
    if installed_peers() and not options.no_peers:
        title = f"In {device_dtypes()[0]}, beside peers in float64 on one core of the host"
        report(title, list(peer_rows(options.quick, options.repeats)))
    report("Peak memory of the whole run", [process_memory()])
    save_json(options.output / "accelerator.json", tables)
    if find_spec("matplotlib"):
        draw(tables, options.solvers, options.output / "accelerator.png")
    else:
        print("For plots: pip install '.[plot]'")
    if not all(row.get("Right", True) for rows in tables.values() for row in rows):
        sys.exit("An answer is wrong: see the rows where Right is False.")


if __name__ == "__main__":
    main()
