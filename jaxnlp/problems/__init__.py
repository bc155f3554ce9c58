"""Classic test problems, each with its start, optimum, source and the paper's settings.

Any solver runs on any problem in two lines::

    entry = jaxnlp.problems.get("betts_12_5")
    jaxnlp.solve(entry.problem, entry.x0, solver=jaxnlp.AcceleratedMultiplier(**entry.settings))
"""

from jaxnlp.problems._catalogue import find, get, names
from jaxnlp.problems._entry import Entry

__all__ = ["Entry", "find", "get", "names"]
