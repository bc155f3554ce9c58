"""The installed SciPy's own tests of `minimize`, run against `jaxnlp.minimize`.

Run `python -m benchmarks.scipy_tests`; it needs pytest and Hypothesis. Each result is saved as it
comes, and a second run goes on from there. A case counts if it calls `minimize`, and SciPy does not
itself skip it or expect it to fail. Those with a function that JAX cannot trace are counted apart.
"""

import argparse
import collections
import gc
import inspect
import json
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pytest
import scipy
import scipy.optimize

import jaxnlp
from benchmarks.harness.quick_compile import compile_quickly
from benchmarks.harness.timing import describe_machine, print_table

ROOT = Path(scipy.optimize.__file__).parent
SIGNATURE = inspect.signature(scipy.optimize.minimize)
CALL = re.compile(r"\bminimize\(")
# These test other optimisers, and call `minimize` only to polish or to compare.
OTHERS = ("differential_evolution", "shgo", "_root", "least_squares")
MOST_COMPILED = 60  # programs held at once: a few times more use up the memory maps of a process


def files_to_run() -> list[Path]:
    files = [path for path in ROOT.rglob("test_*.py") if not path.stem.endswith(OTHERS)]
    return sorted(path for path in files if CALL.search(path.read_text()))


def functions_of(call: Mapping[str, Any]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """The objective and the constraints' functions, each with its further arguments."""
    args = call.get("args", ())
    yield call["fun"], args if isinstance(args, tuple) else (args,)
    constraints = call.get("constraints") or []
    for stated in constraints if isinstance(constraints, list | tuple) else [constraints]:
        if isinstance(stated, Mapping):
            yield stated["fun"], tuple(stated.get("args", ()))
        elif hasattr(stated, "fun"):
            yield stated.fun, ()


def traces(function: Any, args: tuple[Any, ...], size: int) -> bool:
    """By JAX alone, so that no fault of jaxnlp's can move a case to the other count."""
    try:
        jax.make_jaxpr(lambda x: function(x, *args))(np.zeros(size))
    except Exception:
        return False
    return True


class Recorder:
    """A pytest plugin that swaps `minimize` and appends each case's outcome to a file."""

    def __init__(self, path: Path, done: set[str], numpy_only: bool) -> None:
        self.path, self.done, self.numpy_only = path, done, numpy_only
        self.called = self.untraceable = False
        self.compiled = 0
        jax.monitoring.register_event_duration_secs_listener(self.note)

    def note(self, event: str, seconds: float, **details: Any) -> None:
        self.compiled += event.endswith("backend_compile_duration")

    def minimize(self, *positional: Any, **named: Any) -> Any:
        self.called = True
        if self.compiled > MOST_COMPILED:
            self.compiled = 0
            jax.clear_caches()
            gc.collect()
        call = SIGNATURE.bind(*positional, **named).arguments
        size = np.size(call["x0"])
        self.untraceable |= not all(traces(*pair, size) for pair in functions_of(call))
        if self.numpy_only and not self.untraceable:
            pytest.skip("JAX can trace all the functions")
        return jaxnlp.minimize(*positional, **named)

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        # Tests of SciPy's other functions take long, and say nothing here.
        items[:] = [item for item in items if item.nodeid not in self.done and mentions(item)]

    def pytest_runtest_setup(self) -> None:
        self.called = self.untraceable = False

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when != "call" or (self.numpy_only and not self.untraceable):
            return
        counted = self.called and not report.skipped and not hasattr(report, "wasxfail")
        outcome = report.outcome if counted else "left out"
        crash = getattr(report.longrepr, "reprcrash", None)
        reason = crash.message.strip().partition("\n")[0][:100] if crash else None
        with self.path.open("a") as file:
            row = {"case": report.nodeid, "outcome": outcome, "why": reason}
            print(json.dumps(row | {"traced": not self.untraceable}), file=file)


def mentions(item: Any) -> bool:
    """Whether a test, or else a helper in its class, names `minimize`."""
    helpers = [value for name, value in vars(item.cls or object).items() if "test" not in name]
    sources = [item.function, *filter(inspect.isfunction, helpers)]
    return any(CALL.search(inspect.getsource(source)) for source in sources)


def read(path: Path) -> dict[str, dict[str, Any]]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {row["case"]: row for row in map(json.loads, lines)}


def report(rows: Mapping[str, Mapping[str, Any]], traced: bool) -> None:
    """A test function passes if all its cases that count do."""
    tests = collections.defaultdict(list)
    for case, row in rows.items():
        if row["outcome"] in ("passed", "failed") and row["traced"] == traced:
            tests[case.partition("[")[0].rpartition("/")[2]].append(row)
    failures = {name: [r for r in own if r["outcome"] == "failed"] for name, own in tests.items()}
    print_table(
        "Failures",
        (
            {"Test": name, "Cases": len(own), "First error": own[0]["why"]}
            for name, own in failures.items()
            if own
        ),
    )
    counts = {
        "Test functions": (len(tests), sum(map(bool, failures.values()))),
        "Parametrised cases": (sum(map(len, tests.values())), sum(map(len, failures.values()))),
    }
    print_table(
        f"SciPy {scipy.__version__}'s tests that JAX {'can' if traced else 'cannot'} trace",
        (
            {"Counted by": unit, "Run": run, "Pass": run - bad, "Share": f"{1 - bad / run:.0%}"}
            for unit, (run, bad) in counts.items()
            if run
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("results/scipy_tests.jsonl"))
    parser.add_argument("--fresh", action="store_true", help="discard the saved results")
    parser.add_argument("--retry", action="store_true", help="run the saved failures again")
    parser.add_argument("--numpy-only", action="store_true", help="only what JAX cannot trace")
    parser.add_argument("-k", default="", help="choose tests, as pytest's -k does")
    options = parser.parse_args()
    compile_quickly()
    jax.config.update("jax_enable_x64", True)
    sys.dont_write_bytecode = True  # SciPy's folder is not ours to write in
    path = options.results.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    if options.fresh:
        path.unlink(missing_ok=True)
    done = {
        k for k, row in read(path).items() if not (options.retry and row["outcome"] == "failed")
    }
    recorder = Recorder(path, done, options.numpy_only)
    scipy.optimize.minimize = recorder.minimize
    flags = ["-q", "--tb=line", "--disable-warnings", "-p", "no:cacheprovider", "-k", options.k]
    flags += ["--rootdir", str(ROOT), "--override-ini", "addopts="]
    pytest.main([*flags, *map(str, files_to_run())], plugins=[recorder])
    print(describe_machine())
    for traced in (True, False):
        report(read(path), traced)


if __name__ == "__main__":
    main()
