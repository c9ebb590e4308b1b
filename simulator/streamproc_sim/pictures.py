"""The row of panels that a demo leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamproc.arrays import Array


@dataclass(frozen=True, eq=False)
class Panel:
    """`extent` is (left, right, bottom, top). Without `limits`, the colours span the image's own values."""

    title: str
    image: Array
    limits: tuple[float, float] | None = None
    extent: tuple[float, float, float, float] | None = None
    axis_labels: tuple[str, str] = ("", "")


def value_range(image: Array) -> tuple[float, float]:
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0.0, 1.0)
    return float(low), float(high)


def save_panels(panels: Sequence[Panel], picture: Path, height_in: float = 4.2) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.8 * len(panels), height_in), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        low, high = panel.limits or value_range(panel.image)
        origin = "upper" if panel.extent is None else "lower"
        shown = axes.imshow(
            panel.image, vmin=low, vmax=high, extent=panel.extent, origin=origin, cmap="magma"
        )
        axes.set(title=panel.title, xlabel=panel.axis_labels[0], ylabel=panel.axis_labels[1])
        figure.colorbar(shown, ax=axes, location="bottom", shrink=0.85, aspect=30)
    figure.savefig(picture, dpi=110)
