"""A view of the cloud: its reflectivity, which pixels show cloud or shadow, and the albedo of the rest."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize_scalar

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera
from streamproc.models.scattering.world import World

_MAX_SUN_ZENITH_DEG = 85
_MAX_REFLECTIVITY = 5
_NOISE_SIGMAS = 3
_TEXTURE_QUARTILES = 7
_ALBEDO_PIXELS = 512
_BLOCK = np.ones((3, 3), bool)


@dataclass(frozen=True, eq=False)
class Sighting:
    """`reflectivity` is π·I / (F·µ0), and `clear_sky` what it would be without the cloud.

    `outline` is generous: outside it there is surely no cloud. `centre_ray` is the origin and direction
    of the cloud's centre of mass in the image, and `shadow` that of its shadow on the ground. Each of
    these and `albedo` is None where the image does not tell. `left_out` names a view that is not fitted.
    """

    camera: Camera
    time_s: float
    sun: Array
    reflectivity: Array
    valid: Array
    clear_sky: Array
    outline: Array
    albedo: float | None
    centre_ray: tuple[Array, Array] | None
    shadow: Array | None
    left_out: str | None

    @classmethod
    def of(cls, world: World, view: View, time_s: float, left_out: str | None = None) -> Self:
        settings, shape, sun = world.settings, view.camera.shape, unit_sun(view.sun or world.settings.sun)
        origins, directions = world.rays(view.camera, *np.indices(shape))
        valid = view.valid & np.isfinite(directions[:, 0]).reshape(shape)
        if not valid.any():
            raise InputError("no usable pixel has a ray: check the camera's distortion")
        if (origins[valid.ravel(), 2] < settings.ground_z).any():
            raise InputError("the camera is under the ground: z must be the altitude")
        scale = np.pi / (settings.solar_irradiance * sun[2])
        reflectivity = np.where(valid, view.radiance * scale, 0)
        if (typical := np.median(reflectivity[valid])) > _MAX_REFLECTIVITY:
            raise InputError(
                f"the image is {typical:.3g} times as bright as a white surface: "
                "set model.solar_irradiance in the unit of the frames' radiance"
            )

        def clear_sky(albedo: float, pixels: Array) -> Array:
            return world.clear_sky(sun, albedo, origins[pixels], directions[pixels])

        contrast = np.maximum(settings.cloud_contrast, _NOISE_SIGMAS * scale * np.sqrt(view.variance))
        albedo, downward = settings.surface_albedo, np.flatnonzero(valid.ravel() & (directions[:, 2] < 0))
        if albedo is None and len(downward):
            sample = downward[np.linspace(0, len(downward) - 1, _ALBEDO_PIXELS).astype(int)]
            surface = reflectivity.flat[sample] - clear_sky(0.0, sample)
            offsets = np.abs(surface - _commonest(surface))
            # The surface's own texture. The quartile stays among clear pixels even when most are not.
            contrast = np.maximum(contrast, _TEXTURE_QUARTILES * np.quantile(offsets, 0.25))
            clear = sample[offsets < contrast.flat[sample]]

            def misfit(albedo: float) -> float:
                return float(np.sum((clear_sky(albedo, clear) - reflectivity.flat[clear]) ** 2))

            albedo = float(minimize_scalar(misfit, bounds=(0, 1), options={"xatol": 1e-4}).x)
        background = np.zeros(shape)
        background[valid] = clear_sky(albedo or 0.0, np.flatnonzero(valid))

        excess = reflectivity - background
        outline = ndimage.binary_fill_holes(_without_specks(np.abs(excess) > contrast) | ~valid)
        cloud, shadow = _main_patches(excess > contrast), _main_patches(excess < -contrast)
        # A saturated pixel is masked, but within the cloud it is still cloud.
        cloud = ndimage.binary_fill_holes(cloud)
        hidden = (ndimage.binary_dilation(cloud, _BLOCK, 2) & shadow).any()
        shadow_ray = None if hidden else _centre_ray(world, view.camera, shadow)
        return cls(
            view.camera,
            time_s,
            sun,
            reflectivity,
            valid,
            background,
            ndimage.binary_dilation(outline, _BLOCK),
            albedo,
            _centre_ray(world, view.camera, cloud),
            None if shadow_ray is None else world.on_ground(*np.array(shadow_ray)[:, None])[0],
            left_out,
        )


def unit_sun(given: tuple[float, ...] | None) -> Array:
    if given is None:
        raise InputError("clouds need the direction to the sun: the frame's `sun`, or model.sun")
    largest = max(map(abs, given))
    sun = np.divide(given, largest or 1)
    if not sun[2] > np.linalg.norm(sun) * np.cos(np.radians(_MAX_SUN_ZENITH_DEG)):
        raise InputError(f"`sun` must point to the sun, within {_MAX_SUN_ZENITH_DEG}° of +z, not {given}")
    return np.asarray(sun / np.linalg.norm(sun))


def _commonest(values: Array) -> float:
    """A value in the middle of the narrowest quarter: clouds are brighter than it, and shadows darker."""
    ordered, quarter = np.sort(values), len(values) // 4
    return float(ordered[np.argmin(ordered[quarter:] - ordered[:-quarter]) + quarter // 2])


def _without_specks(mask: Array) -> Array:
    return np.asarray(mask & (ndimage.convolve(mask.astype(np.uint8), _BLOCK.astype(np.uint8)) > 2))


def _main_patches(mask: Array) -> Array:
    """Those that are not small beside the largest."""
    labels, _ = ndimage.label(_without_specks(mask))
    sizes = np.bincount(labels[labels > 0], minlength=1)
    return np.asarray((sizes > sizes.max() / 5)[labels])


def _centre_ray(world: World, camera: Camera, mask: Array) -> tuple[Array, Array] | None:
    """None if there is nothing, or if the image's edge cuts it."""
    if not mask.any() or mask[[0, -1]].any() or mask[:, [0, -1]].any():
        return None
    origins, directions = world.rays(camera, *np.argwhere(mask).mean(axis=0)[:, None])
    return origins[0], directions[0]
