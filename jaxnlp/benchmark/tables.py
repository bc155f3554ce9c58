"""Printing figures, and what is being measured."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

Row = dict[str, Any]

PROGRESS_WIDTH = 79


def show_progress(text: str) -> None:
    """On standard error, where a terminal keeps only the latest. No text clears the line."""
    if sys.stderr.isatty():
        print(f"\r{text:{PROGRESS_WIDTH}.{PROGRESS_WIDTH}}\r", end="", file=sys.stderr, flush=True)
    elif text:
        print(text, file=sys.stderr, flush=True)


def format_cell(value: Any) -> str:
    """A table entry: a float to three significant figures, None as a dash."""
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def markdown_table(rows: Iterable[Mapping[str, Any]]) -> str:
    """Rows as a Markdown table, with a column for each key that any of them has."""
    rows = list(rows)
    header = list(dict.fromkeys(key for row in rows for key in row))
    cells = [header, *([format_cell(row.get(key)) for key in header] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def print_table(title: str, rows: Iterable[Mapping[str, Any]]) -> None:
    """Print rows as a Markdown table under a heading; print nothing if there are none."""
    if rows := list(rows):
        print(f"\n## {title}\n\n{markdown_table(rows)}", flush=True)
