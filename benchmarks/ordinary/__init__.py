"""Easy problems from users' fields, in the offsets, units and starts that real data gives them."""

import json

from benchmarks.ordinary.disguises import trials
from benchmarks.ordinary.families import TUNING
from benchmarks.ordinary.held_out import HELD_OUT

FAMILIES = {build.__name__: build for build in TUNING + HELD_OUT}


def report(name: str, seed: int, count: int) -> None:
    """Print a family's results as one line of JSON."""
    print(json.dumps(list(trials(FAMILIES[name](), seed, count))))
