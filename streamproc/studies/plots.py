"""One plot for each figure of a study."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamproc.arrays import Array
from streamproc.studies.study import Row
from streamproc.studies.study_file import Plot
from streamproc.studies.table import columns

_MARKERS = "osD^v"


def draw(rows: Sequence[Row], plot: Plot, title: str, folder: Path) -> None:
    """Against `plot.x`, or else the last label that varies, with a line for each choice of the others."""
    labels, figures = columns(rows)
    varying = [name for name in labels if len({row.get(name) for row in rows}) > 1]
    if not varying:
        return
    x = plot.x if plot.x in varying else varying[-1]
    panel = plot.panels if plot.panels in varying and plot.panels != x else None
    for y in [name for name in plot.y if name in figures] or figures:
        groups: dict[str, list[Row]] = defaultdict(list)
        for row in rows:
            if y in row and x in row:
                groups[f"{panel}: {row.get(panel)}" if panel else ""].append(row)
        if not groups:
            continue
        with rc_context({"text.parse_math": False}):
            figure = Figure(figsize=(2.2 + 4.2 * len(groups), 4.2), layout="constrained")
            row_of_axes = figure.subplots(1, len(groups), squeeze=False)[0]
            for axes, (name, group) in zip(row_of_axes, groups.items(), strict=True):
                _lines(axes, group, x, y, [label for label in varying if label not in (x, panel)], plot.log)
                axes.set_title(name, fontsize="medium")
            if set(varying) - {x, panel}:
                figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize="small")
            figure.suptitle(title)
            figure.savefig(folder / f"{re.sub(r'[^A-Za-z0-9_]+', '-', y)}.png", dpi=100)


def _lines(
    axes: Axes, rows: Sequence[Row], x: str, y: str, others: Sequence[str], log: Sequence[str]
) -> None:
    lines: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        words = (
            row[name] if isinstance(row[name], str) else f"{name} {row[name]}"
            for name in others
            if name in row
        )
        lines[", ".join(words)].append(row)
    numeric = all(type(row[x]) in (int, float) for row in rows)
    for index, (name, line) in enumerate(lines.items()):
        figures = np.array([(row[y].value, row[y].low, row[y].high) for row in line])
        value, low, high = np.where(np.isfinite(figures), figures, np.nan).T
        axes.errorbar(
            [row[x] if numeric else str(row[x]) for row in line],
            value,
            np.maximum([value - low, high - value], 0),
            fmt=_MARKERS[index % len(_MARKERS)] + "-" * numeric,
            markersize=4,
            capsize=2,
            label=name,
        )
    axes.set(xlabel=x, ylabel=y)
    for name, axis, set_scale in ((x, axes.xaxis, axes.set_xscale), (y, axes.yaxis, axes.set_yscale)):
        if name in log and (numeric or name == y):
            set_scale("log")
            axis.set_major_formatter("{x:g}")
            if np.ptp(np.log10(axis.get_view_interval())) < 3:
                axis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "25" else "")
    if not numeric:
        axes.tick_params("x", labelrotation=20)
    axes.grid(alpha=0.3)


def draw_detectability(
    images: Mapping[str, Array], curves: Mapping[str, tuple[Array, Array]], path: Path
) -> None:
    """Maps on one scale of colours, beside ROC curves."""
    figure = Figure(figsize=(3.4 * (len(images) + 1), 3.5), layout="constrained")
    *panels, last = figure.subplots(1, len(images) + 1)
    low, high = np.percentile(list(images.values()), [0.5, 99.5])
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        axes.imshow(image, vmin=low, vmax=high, origin="lower", cmap="magma")
        axes.set(title=title, xlabel="across (cells)", ylabel="along (cells)")
    for name, (false, true) in curves.items():
        last.plot(false, true, label=name)
    last.set(title="ROC", xlabel="false alarms", ylabel="detections")
    last.legend(fontsize="small")
    figure.savefig(path, dpi=90)


def draw_image(
    image: Array, extent: tuple[float, float, float, float], labels: tuple[str, str], path: Path
) -> None:
    figure = Figure(figsize=(5.0, 3.6), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(image, extent=extent, origin="lower", cmap="magma"))
    axes.set(xlabel=labels[0], ylabel=labels[1])
    figure.savefig(path, dpi=90)
