"""What every benchmark shares: pinning and saving, and the package's own timing and tables."""

import contextlib
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxnlp.benchmark.machine import available_cores, describe_machine
from jaxnlp.benchmark.tables import format_cell as format_cell
from jaxnlp.benchmark.tables import print_table as print_table
from jaxnlp.benchmark.timing import best_of as best_of

RESULTS = Path("results")


def pin(cores: int = 1) -> None:
    """Confine this process, and those that it starts, to so many cores.

    Call it before JAX first computes anything, which is when it sizes its thread pools.
    """
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process: every core is in use.", file=sys.stderr)
        return
    chosen = available_cores()[-cores:]
    # Affinity belongs to a thread, and importing NumPy has already started some.
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), chosen)


def peak_resident_bytes() -> int:
    """The most main memory that this process has held."""
    import resource  # Absent on Windows, where the rest of this module still works.

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def save_json(path: Path, tables: Mapping[str, Any]) -> None:
    """Write tables to a file, with the machine that they were measured on."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"machine": describe_machine(), **tables}, indent=1) + "\n")
    print(f"\nFigures: {path}")
