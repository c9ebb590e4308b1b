"""All that the layer model has learnt, as one value that can be saved and restored."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.spatial.transform import Rotation

from streamproc.arrays import Array
from streamproc.models.layers.colour import WIDE_OCTAVES
from streamproc.models.layers.glow import FAINT_GLOW
from streamproc.models.layers.instrument import CameraState
from streamproc.models.layers.pointing import Filtered
from streamproc.models.layers.shading import Shading
from streamproc.models.layers.spectra import FIRST_WANDER_RMS, bounded_wander, first_spectra
from streamproc.models.model import State

_ALTITUDE_SIGMA_KM = 5.0
_YAW_SIGMA_RAD = np.radians(3.0)


@dataclass(frozen=True, eq=False)
class SceneState:
    """One band's scene, in units of the first band's level.

    A band that follows the first has `shares` of that band's layer and clouds, `wide_shares` of the layer's
    longest octaves, and `knots` are then the spectra of what it adds. `noise_scale` is the variance of its
    residuals over what its frames state.
    """

    knots: Array
    unexplained: Array
    wander_rms: Array
    shares: Array | None
    wide_shares: Array
    # The glow that brightens with the slant, in the frames' unit, at some rows of the camera: [2, count].
    glow: Array = field(default_factory=lambda: np.zeros((2, 1)))
    below_share: float = 0.2
    # The clouds' mean brightness in the frames' unit, which in twilight is steadier than their share.
    clouds: float | None = None
    noise_scale: float = 1.0
    level_sigma: float = 0.0

    @property
    def in_twilight(self) -> bool:
        return bool(self.wander_rms[1:].max() > FAINT_GLOW)

    @classmethod
    def guessed(cls, terms: int, share: float | None) -> Self:
        """With so many cloud maps. `share` is a later band's brightness over the first one's."""
        leads = share is None
        wander_rms = bounded_wander(FIRST_WANDER_RMS * [leads, 1, 1], leads)
        shares = None if leads else np.full(2, share)
        knots, wide_shares = first_spectra(terms, not leads), np.full(WIDE_OCTAVES, share or 0.0)
        return cls(knots, np.ones(terms - 1), wander_rms, shares, wide_shares)


@dataclass(frozen=True, eq=False)
class Learnt:
    """`yaw_rad` turns every camera about its own z axis."""

    altitude_km: Filtered
    lambertian: float
    yaw_rad: Filtered
    shading: Shading = field(default_factory=Shading)
    cameras: dict[str, CameraState] = field(default_factory=dict)
    scenes: dict[str, SceneState] = field(default_factory=dict)

    @classmethod
    def restored(cls, state: State, layer_km: float, lambertian: float) -> Self:
        """What the state lacks starts from these guesses. Without its `stretch`, cameras are `handed_on`."""
        new = cls(
            Filtered.about(layer_km, _ALTITUDE_SIGMA_KM),
            lambertian,
            Filtered.about(0.0, _YAW_SIGMA_RAD),
        )
        if atmosphere := state.get("atmosphere"):
            altitude, shading = _filtered(atmosphere["altitude_km"]), Shading(**atmosphere["shading"])
            new = replace(new, altitude_km=altitude, lambertian=atmosphere["lambertian"], shading=shading)
        if not (instrument := state.get("instrument")):
            return new
        yaw = _filtered(instrument["yaw_rad"])
        cameras = {
            band: CameraState(**each | {"alignment": _filtered(each["alignment"])})
            for band, each in instrument["cameras"].items()
        }
        if "stretch" not in state:
            cameras = {band: each.handed_on() for band, each in cameras.items()}
            return replace(new, yaw_rad=Filtered.about(yaw.value, _YAW_SIGMA_RAD), cameras=cameras)
        scenes = {band: _scene(each) for band, each in state["stretch"]["scenes"].items()}
        return replace(new, yaw_rad=yaw, cameras=cameras, scenes=scenes)

    def without_camera(self, band: str) -> Self:
        cameras = {name: each for name, each in self.cameras.items() if name != band}
        return replace(self, cameras=cameras, yaw_rad=Filtered.about(0.0, _YAW_SIGMA_RAD))

    def saved(self) -> State:
        whole = asdict(self)
        return {
            "instrument": {name: whole[name] for name in ("yaw_rad", "cameras")},
            "atmosphere": {name: whole[name] for name in ("altitude_km", "lambertian", "shading")},
            "stretch": {"scenes": whole["scenes"]},
        }

    @property
    def layer_km(self) -> float:
        return float(self.altitude_km.value[0])

    def turn_rad(self, band: str) -> Array:
        """The rotation vector that takes a band's stated pointing to the true one, in its camera's axes."""
        alignment = self.cameras[band].alignment.value if band in self.cameras else np.zeros(3)
        return np.asarray(alignment + np.array([0, 0, self.yaw_rad.value[0]]))

    def turn(self, band: str) -> Array:
        return np.asarray(Rotation.from_rotvec(self.turn_rad(band)).as_matrix())


def _scene(state: dict[str, Any]) -> SceneState:
    """One that was saved without `wide_shares` had the share of the detail at all sizes."""
    detail_share = 0.0 if state["shares"] is None else state["shares"][0]
    state = {"wide_shares": np.full(WIDE_OCTAVES, detail_share)} | state
    return SceneState(**state)


def _filtered(state: dict[str, Any]) -> Filtered:
    return Filtered(**{name: np.asarray(each, float) for name, each in state.items()})
