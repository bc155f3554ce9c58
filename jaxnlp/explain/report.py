"""An explanation as data, and as a short table."""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxnlp.core.status import Status
from jaxnlp.explain.names import Names

MOST_KEPT = 1000  # findings of one kind
FIRST_SHOWN, MOST_SHOWN = 8, 12  # the places between go to arrays that have not yet had a line
MOST_GROUPS, MOST_MEMBERS, GROUP_LINES = 6, 10, 4  # shown of a batch
WIDTH = 100

HEADINGS = {
    "mismatch": "The functions do not give the solution's values. Are these the args of the solve?",
    "crossed": "Bounds that leave no value, and by how much",
    "conflict": "Constraints in conflict, and by how much each is missed at best",
    "blocking": "What holds them back, and how far each alone would have to give way",
    "integer": "Integer variables that take part",
    "violated": "Constraints that are missed here, and by how much",
    "input": "Inputs that are not finite",
    "value": "Values that are not finite",
    "slope": "Derivatives that are not finite",
    "runaway": "Variables that run away, and where they are",
    "pole": "Variables near which the objective has no limit, and where they are",
    "gap": "The search is not complete",
    "stationarity": "Variables that are not stationary, and their error over what is allowed",
    "jump": "Likely cause: a jump near this point, and its height",
    "kink": "Likely cause: a kink near this point",
    "noise": "Likely cause: noise in the values, and its size",
    "inconsistent": "Likely cause: a derivative that does not match the values, and by what share",
    "dependent": "Constraints whose gradients depend on each other, or vanish",
    "precision": "Likely cause: precision",
    "active": "Active constraints, and their prices: the objective's gain for a unit of room",
    "holding": "Kinks on which the solution rests, and how many",
    "undetermined": "Variables that the problem does not determine, and where they are",
    "derivative": "The derivative of the solution",
}


class Finding(NamedTuple):
    """One line of an explanation.

    Attributes:
        kind: a key of `HEADINGS`, which says what the amount is.
        name: the row, variable or function. A bound has the name of its variable.
        amount: in the user's units, or None.
        detail: the rest, in words.
    """

    kind: str
    name: str
    amount: float | None = None
    detail: str = ""


class Section(NamedTuple):
    """The first findings of one kind, and how many there are."""

    findings: list[Finding]
    total: int

    @classmethod
    def of(cls, *findings: Finding) -> "Section":
        return cls(list(findings), len(findings))

    @classmethod
    def ranked(
        cls,
        kind: str,
        names: Names,
        chosen: np.ndarray,
        amounts: np.ndarray | None = None,
        detail: Callable[[int], str] = lambda index: "",
        by: np.ndarray | None = None,
    ) -> "Section":
        """The entries that a mask chooses, with the largest amount first, or the largest `by`."""
        (indices,) = np.nonzero(chosen)
        by = np.abs(amounts) if by is None and amounts is not None else by
        order = indices if by is None else indices[np.argsort(-by[indices], kind="stable")]
        amount = lambda index: None if amounts is None else float(amounts[index])
        kept = [Finding(kind, names[i], amount(i), detail(i)) for i in order[:MOST_KEPT]]
        return cls(kept, len(indices))


class Group(NamedTuple):
    """Members of a batch that failed from one cause, and the explanation of the first."""

    status: Status
    members: list[Any]
    explanation: "Explanation"


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `explain` found. Its attributes are described there."""

    status: Status | None
    findings: tuple[Finding, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    advice: str = ""
    start: Any = None
    groups: tuple[Group, ...] = ()

    @classmethod
    def of(
        cls, status: Status, sections: Iterable[Section], advice: str, start: Any = None
    ) -> "Explanation":
        findings, counts = [], {}
        for section in sections:
            for kind in {finding.kind for finding in section.findings}:
                counts[kind] = counts.get(kind, 0) + section.total
            findings += section.findings
        return cls(status, tuple(findings), counts, advice, start)

    def __repr__(self) -> str:
        if self.status is not None:
            return "\n".join([f"Explanation: {self.status.name}", *self._lines(MOST_SHOWN)])
        tally = ", ".join(f"{count} {name}" for name, count in self.counts.items())
        lines = [f"Explanation of a batch: {tally or 'no members'}"]
        for status, members, first in self.groups[:MOST_GROUPS]:
            listed = ", ".join(map(str, members[:MOST_MEMBERS]))
            listed += ", ..." * (len(members) > MOST_MEMBERS)
            lines.append(f"{len(members)} {status.name}, at [{listed}]. The first of them:")
            lines += [f"  {line}" for line in first._lines(GROUP_LINES)]
        if rest := self.groups[MOST_GROUPS:]:
            members = sum(len(group.members) for group in rest)
            lines.append(f"And {members} members with {len(rest)} other causes: see .groups.")
        return "\n".join([*lines, *textwrap.wrap(self.advice, WIDTH)])

    def _lines(self, most: int) -> Iterator[str]:
        for kind, total in self.counts.items():
            shown = _shown([finding for finding in self.findings if finding.kind == kind], most)
            yield HEADINGS[kind] + ":" * (not HEADINGS[kind].endswith("?"))
            amounts = ["" if f.amount is None else f"{f.amount:.6g}" for f in shown]
            left, right = max(len(finding.name) for finding in shown), max(map(len, amounts))
            for finding, amount in zip(shown, amounts, strict=True):
                cells = (finding.name.ljust(left), amount.rjust(right), finding.detail)
                yield "  " + "  ".join(filter(None, cells)).rstrip()
            if total > len(shown):
                yield f"  and {total - len(shown):,} more"
        yield from textwrap.wrap(self.advice, WIDTH)


def _shown(findings: list[Finding], most: int) -> list[Finding]:
    """The first few, and then the first from each other array, so that a long one hides none."""
    if len(findings) <= most:
        return findings
    array = lambda finding: re.sub(r"\[[\d, ]+\]$", "", finding.name)
    shown = findings[: most * FIRST_SHOWN // MOST_SHOWN]
    seen = set(map(array, shown))
    for finding in findings:
        if array(finding) not in seen and len(shown) < most:
            seen.add(array(finding))
            shown.append(finding)
    return shown
