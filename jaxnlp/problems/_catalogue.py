"""Look-up of the collection by name and by tag."""

import difflib
from collections.abc import Collection

from jaxnlp.problems import (
    _asaadi,
    _betts_applied,
    _betts_equality,
    _betts_inequality,
    _cheung,
    _cheung_applied,
    _nonsmooth,
    _tanabe,
)
from jaxnlp.problems._entry import Entry

_SECTIONS = (
    _betts_equality,
    _betts_inequality,
    _betts_applied,
    _cheung,
    _cheung_applied,
    _tanabe,
    _asaadi,
    _nonsmooth,
)
_ENTRIES = {entry.name: entry for section in _SECTIONS for entry in section.ENTRIES}
_TAGS = sorted({tag for entry in _ENTRIES.values() for tag in entry.tags})


def get(name: str) -> Entry:
    """Return the entry called `name`, the same object on every call.

    Raises:
        ValueError: if there is no such problem; the message lists near matches.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'betts_12_5', not {name!r}.")
    if name not in _ENTRIES:
        raise ValueError(
            f"Unknown problem {name!r}.{_suggest(name, _ENTRIES)} "
            "jaxnlp.problems.names() lists them all."
        )
    return _ENTRIES[name]


def find(*tags: str) -> list[Entry]:
    """Return the entries that have all of `tags`, grouped by source; with no tag, all entries.

    Raises:
        ValueError: if a tag is unknown; the message lists the known ones.
    """
    for tag in tags:
        if not isinstance(tag, str):
            raise TypeError(f"Pass each tag as a string, as in ('betts', 'convex'), not {tag!r}.")
        if tag not in _TAGS:
            raise ValueError(
                f"Unknown tag {tag!r}.{_suggest(tag, _TAGS)} The tags are: {', '.join(_TAGS)}."
            )
    return [entry for entry in _ENTRIES.values() if entry.tags.issuperset(tags)]


def names(*tags: str) -> list[str]:
    """Return the names of the entries that `find(*tags)` returns."""
    return [entry.name for entry in find(*tags)]


def _suggest(word: str, known: Collection[str]) -> str:
    word = word.lower()
    containing = [candidate for candidate in known if word in candidate]
    matches = containing[:5] or difflib.get_close_matches(word, known)
    return f" Did you mean {' or '.join(map(repr, matches))}?" if matches else ""
