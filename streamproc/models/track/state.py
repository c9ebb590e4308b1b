"""A track grid as JSON, so that a resumed pass lays its rows where the interrupted one would have."""

from typing import Any

import numpy as np

from streamproc.config.volume import VolumeConfig
from streamproc.geometry.centre_line import CentreLine
from streamproc.geometry.track import TrackGrid


def describe(grid: TrackGrid) -> dict[str, Any]:
    centre_line = grid.centre_line
    return {
        "first_col": grid.first_col,
        "cols": grid.cols,
        "step_rad": float(centre_line.step_rad),
        "first_row": int(centre_line.first_row),
        "ups": centre_line.frames[:, 0].tolist(),
        "aheads": centre_line.frames[:, 1].tolist(),
        "history": np.array(centre_line.history).tolist(),
    }


def rebuild(state: dict[str, Any], volume: VolumeConfig) -> TrackGrid:
    ups, aheads = np.array(state["ups"]), np.array(state["aheads"])
    centre_line = CentreLine(ups[0], aheads[0], state["step_rad"])
    centre_line.first_row, centre_line.frames = (
        state["first_row"],
        np.stack([ups, aheads, np.cross(aheads, ups)], axis=1),
    )
    centre_line.history.clear()
    centre_line.history.extend(np.array(state["history"]))
    return TrackGrid(centre_line, volume, state["first_col"], state["cols"])
