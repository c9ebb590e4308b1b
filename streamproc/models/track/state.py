"""A track grid as JSON, so that a resumed pass lays its rows where the interrupted one would have."""

from typing import Any

import numpy as np

from streamproc.config.volume import VolumeConfig
from streamproc.geometry.spine import Spine
from streamproc.geometry.track import TrackGrid


def describe(grid: TrackGrid) -> dict[str, Any]:
    spine = grid.spine
    return {
        "first_col": grid.first_col,
        "cols": grid.cols,
        "step_rad": float(spine.step_rad),
        "first_row": int(spine.first_row),
        "ups": spine.frames[:, 0].tolist(),
        "aheads": spine.frames[:, 1].tolist(),
        "history": np.array(spine.history).tolist(),
    }


def rebuild(state: dict[str, Any], volume: VolumeConfig) -> TrackGrid:
    ups, aheads = np.array(state["ups"]), np.array(state["aheads"])
    spine = Spine(ups[0], aheads[0], state["step_rad"])
    spine.first_row, spine.frames = state["first_row"], np.stack([ups, aheads, np.cross(aheads, ups)], axis=1)
    spine.history.clear()
    spine.history.extend(np.array(state["history"]))
    return TrackGrid(spine, volume, state["first_col"], state["cols"])
