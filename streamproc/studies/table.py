"""A study's rows as a CSV file and as text."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import structlog

from streamproc.quality.estimate import Estimate
from streamproc.storage.atomic import replacing
from streamproc.studies.study import Row

log = structlog.get_logger()

_PARTS = ("low", "high", "spread")


def columns(rows: Sequence[Row]) -> tuple[list[str], list[str]]:
    """The names of the labels and of the figures."""
    is_figure = {name: isinstance(value, Estimate) for row in rows for name, value in row.items()}
    figures = [name for name in is_figure if is_figure[name]]
    return [name for name in is_figure if name not in figures], figures


def with_ratios(rows: Sequence[Row], baseline: Mapping[str, Any]) -> list[Row]:
    """Add `FIGURE_ratio`, against the row that has the `baseline` labels and otherwise the same ones.

    `baseline.figure` names the figure; by default it is the first.
    """
    labels, figures = columns(rows)
    wanted = {name: value for name, value in baseline.items() if name in labels}
    if not wanted or not figures:
        return list(rows)
    figure = baseline.get("figure", figures[0])
    if figure not in figures:
        log.warning("no ratios", cause=f"baseline.figure is {figure!r}, not one of {', '.join(figures)}")
    by_labels = {tuple(row.get(name) for name in labels): row for row in rows}
    bases = (by_labels.get(tuple((row | wanted).get(name) for name in labels), {}) for row in rows)
    return [
        row | {f"{figure}_ratio": row[figure].over(base[figure])} if figure in row and figure in base else row
        for row, base in zip(rows, bases, strict=True)
    ]


def write_table(rows: Sequence[Row], path: Path) -> None:
    """A figure has the columns NAME, NAME_low, NAME_high and NAME_spread. What is not known is empty."""
    labels, figures = columns(rows)
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            labels + [f"{name}{end}" for name in figures for end in ("", *(f"_{p}" for p in _PARTS))]
        )
        for row in rows:
            estimates = (row.get(name, Estimate(math.nan)) for name in figures)
            numbers = (getattr(each, part) for each in estimates for part in ("value", *_PARTS))
            cells = ["" if math.isnan(number) else f"{number:.6g}" for number in numbers]
            writer.writerow([_as_text(row.get(name, "")) for name in labels] + cells)


def as_lines(rows: Sequence[Row], figures: Sequence[str] = ()) -> str:
    """Aligned columns: the labels, and these figures or else all."""
    labels, known = columns(rows)
    names = labels + ([name for name in figures if name in known] or known)
    lines = [names, *([str(row.get(name, "")) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _as_text(label: Any) -> Any:
    """A spreadsheet would take such text for a formula."""
    return f"'{label}" if isinstance(label, str) and label.startswith(tuple("=+-@\t\r")) else label
