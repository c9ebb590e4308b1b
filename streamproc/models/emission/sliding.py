"""A volume whose rows slide along a track."""

import math

from streamproc.arrays import Array
from streamproc.projection.backend import Backend

_SPARE_LAYERS = 4
# The volume grows while the window fills. On the host, pages cost nothing until they are used.
_ROOM_TO_GROW = 2


class SlidingVolume:
    """Holds the volume in a longer buffer. Starting some rows later in it moves every layer's rows back by
    as many without copying any, and only the rows that then come from the next layer are written."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._buffer: Array = backend.xp.empty(0, "float32")
        self._start = 0
        self._volume: Array | None = None

    def moved(self, old: Array, advance_rows: int, shape: tuple[int, int, int]) -> Array:
        """Rows that stay keep their values, and new ones get the mean profile. This spoils `old`."""
        (layers, rows, cols), size = shape, math.prod(shape)
        profile = old[:, ::4, cols // 4 : cols - cols // 4 : 4].mean(axis=(1, 2), keepdims=True)
        low = min(max(-advance_rows, 0), rows)
        high = max(min(old.shape[1] - advance_rows, rows), low)
        start, spare = self._start + advance_rows * cols, _SPARE_LAYERS * rows * cols
        is_held = old is self._volume and old.size <= size <= self._buffer.size - spare
        slides = is_held and old.shape == shape and 0 <= start <= spare
        if not is_held:
            self._backend.release_unused()
            room = 1 if self._backend.queues_work else _ROOM_TO_GROW
            self._buffer = self._backend.xp.empty(room * size + spare, "float32")
        # Layers that move down the buffer go first to last, and those that move up it last to first.
        down = [layer for layer in range(layers) if layer * (rows - old.shape[1]) * cols <= start]
        up = sorted(set(range(layers)) - set(down), reverse=True)
        start = start if slides else 0
        new = self._buffer[start : start + size].reshape(shape)
        for layer in [] if slides else down + up:
            # By way of a copy, as a layer may lie over itself.
            new[layer, low:high] = old[layer, low + advance_rows : high + advance_rows].copy()
        new[:, :low] = new[:, high:] = profile
        self._volume, self._start = new, start
        return new
