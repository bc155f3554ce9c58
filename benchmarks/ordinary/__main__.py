"""Easy problems in disguise, by the default call: `python -m benchmarks.ordinary`.

Each family runs in a process of its own. Results are kept as they come, and a second run measures
only what is missing. It exits with 1 if an answer is wrong under success.
"""

import argparse
import json
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from benchmarks.harness.checkouts import ROOT, checkout, python_in
from benchmarks.harness.timing import RESULTS, print_table
from benchmarks.ordinary import FAMILIES
from benchmarks.ordinary.disguises import Result

Results = dict[str, list[Result]]
VERDICTS = ("right", "failed", "wrong")


def measure(folder: Path, label: str, options: argparse.Namespace) -> Results:
    """Each family's results, with the jaxnlp in a folder."""
    results = {}
    for name in options.families:
        path = options.output / label / f"{name}-{options.members}-{options.seed}.json"
        if not path.exists():
            print(f"{label}: {name}", file=sys.stderr, flush=True)
            call = f"report({name!r}, {options.seed}, {options.members})"
            command = python_in(folder, f"from benchmarks.ordinary import report; {call}")
            text = subprocess.check_output(command, text=True)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text.splitlines()[-1])
        results[name] = [Result(*row) for row in json.loads(path.read_text())]
    return results


def totals(results: Results, column: str) -> list[dict[str, object]]:
    """A row for each "Family" or "Disguise", and one for all."""
    groups = defaultdict(list)
    for family, batches in results.items():
        for batch in batches:
            groups[family if column == "Family" else batch.disguise].append(batch)
    groups["all"] = sum(results.values(), [])
    rows = []
    for name, batches in groups.items():
        counts = Counter(verdict for batch in batches for verdict in batch.verdicts)
        iterations = float(np.mean([batch.iterations for batch in batches]))
        counted = {verdict.capitalize(): counts[verdict] for verdict in VERDICTS}
        rows.append({column: name, **counted, "Mean iterations": iterations})
    return rows


def losses(ours: Results, theirs: Results) -> list[dict[str, object]]:
    """The members that they got right and we did not."""
    rows = []
    for family in ours:
        for now, then in zip(ours[family], theirs[family], strict=True):
            pairs = enumerate(zip(now.verdicts, then.verdicts, strict=True))
            if lost := [f"{k} ({new})" for k, (new, old) in pairs if old == "right" != new]:
                where = {"Family": family, "dtype": now.dtype, "Disguise": now.disguise}
                rows.append(where | {"Members": ", ".join(lost)})
    return rows


def main() -> None:
    """Parse the command line, run, and print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ordinary", description=__doc__)
    add = parser.add_argument
    add("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    add("--members", type=int, default=60, help="of each family, in each dtype and disguise")
    add("--seed", type=int, default=0)
    add("--beside", metavar="COMMIT", help="list what this commit solves and the checkout does not")
    add("--output", type=Path, default=RESULTS / "ordinary", help="the directory for results")
    options = parser.parse_args()
    try:
        earlier = options.beside and checkout(options.beside)
    except subprocess.CalledProcessError:
        parser.error(f"--beside needs a commit of this repository, not {options.beside}")

    ours = measure(ROOT, "here", options)
    for column in ("Family", "Disguise"):
        print_table(f"By {column.lower()}", totals(ours, column))
    if earlier:
        theirs = measure(earlier, earlier.name, options)
        print_table(f"Commit {options.beside}", totals(theirs, "Family"))
        print_table("Right there, and not here", losses(ours, theirs) or [{"Family": "none"}])
    sys.exit(int(totals(ours, "Family")[-1]["Wrong"] != 0))


if __name__ == "__main__":
    main()
