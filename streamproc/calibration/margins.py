"""Dark signal under the active pixels, from the masked ones beside them."""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.noise import median, robust_sigma
from streamproc.config.calibration import DetectorConfig, Region
from streamproc.errors import InputError

_CLIP_SIGMAS = 4.0
_MIN_PIXELS = 8
# Below this share of the largest, a singular value of the normal equations is rounding.
_SINGULAR = 1e-10
# A slope is fitted only along an axis that the margins span; one narrow strip would extrapolate noise.
_MIN_SPAN = 0.5
# The numbers of frames after which margins are judged, and a correlation that chance gives once in 10,000.
_FOLLOWS = {16: 0.9, 32: 0.75}
_BLOCKS_ALONG, _STRIP_PIXELS = 16, 8
# Chance gives a correlation r over n values with r·√n of about 1.
_SURE_SIGMAS = 6.0


class Margins:
    """Fits a plane to the masked pixels of each frame, leaving out hot pixels and particle hits."""

    def __init__(self, regions: Sequence[Region], shape: tuple[int, int]) -> None:
        masked = np.zeros(shape, bool)
        for region in regions:
            masked[region.slices] = True
        self._pixels = np.flatnonzero(masked)
        self._axes = []
        for size, index in zip(shape, np.nonzero(masked), strict=True):
            spanned = np.ptp(index) >= _MIN_SPAN * size
            self._axes.append(np.linspace(-1, 1, size, dtype=np.float32) * np.float32(spanned))
        rows, cols = np.nonzero(masked)
        self._terms = np.stack([np.ones(len(rows)), self._axes[0][rows], self._axes[1][cols]])
        self._gram = self._terms @ self._terms.T

    def dark(self, signal: Array, valid: Array) -> Array:
        """The plane, over the whole detector."""
        usable = valid.reshape(-1)[self._pixels]
        if np.count_nonzero(usable) < _MIN_PIXELS:
            raise InputError("the masked margins are saturated or dead, so the dark level is unknown")
        values, terms = np.where(usable, signal.reshape(-1)[self._pixels], 0), self._terms
        fitted: Array | float = median(values[usable])
        for _ in range(2):
            # The floor keeps a noise-free or coarsely quantised margin from clipping itself away.
            miss = np.abs(values - fitted)
            kept = usable & (miss <= max(_CLIP_SIGMAS * robust_sigma(miss[usable]), 1.0))
            left_out = terms[:, np.flatnonzero(~kept)]
            gram = self._gram - left_out @ left_out.T
            plane = np.linalg.lstsq(gram, terms @ (values * kept), rcond=_SINGULAR)[0]
            fitted = plane @ terms
        level, down, right = plane.astype(np.float32)
        return np.asarray(level + down * self._axes[0][:, None] + right * self._axes[1])


class MarginCheck:
    """Tells from the first frames of one sensor whether its masked pixels follow the scene.

    It looks only at changes from frame to frame, which hold no fixed pattern. A lit margin changes along its
    length as the active pixels beside it do, and unlike those at the far side, so noise that is common to a
    line does not count. Or else its level changes in step with the light that is left once it is subtracted.
    """

    def __init__(self, settings: DetectorConfig) -> None:
        self._settings = settings
        self._exposure_s: float | None = None
        self._is_over = False
        # For each frame and region: what `_profiles` gives.
        self._samples: list[list[tuple[Array, Array, float]]] = []

    def observe(self, image: Array, reset: Array | None, exposure_s: float) -> str | None:
        """Take in a raw frame. Gives a warning once, when enough have been seen."""
        settings = self._settings
        if not settings.masked or not settings.active or self._is_over:
            return None
        if self._exposure_s not in (None, exposure_s):
            return None
        self._exposure_s = exposure_s
        signal = np.nan_to_num(image.astype(np.float32) - (0 if reset is None else reset), posinf=0, neginf=0)
        self._samples.append([_profiles(signal, region, settings.active) for region in settings.masked])
        self._is_over = len(self._samples) == max(_FOLLOWS)
        if len(self._samples) in _FOLLOWS:
            for region, samples in zip(settings.masked, zip(*self._samples, strict=True), strict=True):
                if _follows_scene(*map(np.array, zip(*samples, strict=True))):
                    self._is_over = True
                    return (
                        f"the masked pixels in rows {list(region.rows)}, columns {list(region.cols)} "
                        "follow the scene, so light is subtracted as dark; correct calibration.masked"
                    )
        return None


def _profiles(signal: Array, region: Region, active: Region) -> tuple[Array, Array, float]:
    """Along a margin: its own pixels, and the near less the far active ones. Then the scene's level."""
    margin, (rows, cols) = signal[region.slices], region.slices
    if margin.shape[0] >= margin.shape[1]:
        scene, is_first = signal[rows, active.slices[1]], sum(region.cols) < sum(active.cols)
    else:
        scene, is_first = signal[active.slices[0], cols].T, sum(region.rows) < sum(active.rows)
        margin = margin.T
    scene = scene if is_first else scene[:, ::-1]
    own, near, far = (
        np.array([np.median(block) for block in np.array_split(each, min(_BLOCKS_ALONG, len(each)))])
        for each in (margin, scene[:, :_STRIP_PIXELS], scene[:, -_STRIP_PIXELS:])
    )
    return own, near - far, float(np.median(scene[::4, ::4]))


def _follows_scene(margin: Array, beside: Array, scene: Array) -> bool:
    """The arguments are indexed by frame, and the first two also by the place along the margin."""
    # The dark's own level and slope may drift.
    line = np.vander(np.linspace(-1, 1, margin.shape[1]), 2)
    changes = [np.diff(each - each @ line @ np.linalg.pinv(line), axis=0) for each in (margin, beside)]
    level = margin.mean(axis=1)
    noise = changes[0].std() / np.sqrt(margin.shape[1]) + 0.5
    left = scene - level
    swings = np.diff(level).std() > _SURE_SIGMAS * noise
    in_step = _correlation(np.diff(level), np.diff(left)) > _FOLLOWS[len(level)]
    return bool(
        _correlation(*changes) * np.sqrt(changes[0].size) > _SURE_SIGMAS
        or (swings and (in_step or np.abs(left).mean() < level.std()))
    )


def _correlation(one: Array, other: Array) -> float:
    one, other = one - one.mean(), other - other.mean()
    return float((one * other).sum() / (np.sqrt((one**2).sum() * (other**2).sum()) or 1))
