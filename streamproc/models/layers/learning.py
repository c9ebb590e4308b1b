"""What a band's fit adds to what is known of the scene, the geometry and the camera."""

from dataclasses import replace

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.models.layers import colour, pointing
from streamproc.models.layers.band import FAINT_BAND, BandFit
from streamproc.models.layers.design import CLOUD, GLOW, LAYER
from streamproc.models.layers.first_band import FirstBandFit
from streamproc.models.layers.glow import Glow
from streamproc.models.layers.instrument import CameraState, pattern_in_pixels
from streamproc.models.layers.later_band import LaterBandFit
from streamproc.models.layers.learnt import Learnt, SceneState
from streamproc.models.layers.shading import LAW
from streamproc.models.layers.spectra import bounded_wander, group_means, relearnt, relearnt_unexplained

# How much each quantity is expected to change in a window's length, and the best that one window measures it.
_ALTITUDE_DRIFT_KM, _BEST_ALTITUDE_KM, _LONGEST_ALTITUDE_STEP_KM = 0.7, 0.3, 8.0
_YAW_DRIFT_RAD, _BEST_YAW_RAD, _ALIGNMENT_DRIFT_RAD = np.radians([0.3, 0.03, 0.02])
# The altitude's best is for this change in tan ζ. With less, clouds that leak into the layer drag it down.
_WIDE_PARALLAX = 1.8


def scene_of(fit: BandFit) -> SceneState:
    """With new spectra, glow and noise."""
    taper, area = fit.seen.taper[:, None], float(np.mean(fit.seen.taper**2)) + 1e-9
    # Whitened first, so that the taper spreads no power from strong modes to weak ones.
    white = fit.filtered(1 / np.sqrt(fit.spectra.variance[:, :GLOW]))
    # What is constant along the track may be the camera's, and is left out.
    white -= (white * taper).sum(axis=2, keepdims=True) / (taper.sum(axis=2, keepdims=True) + 1e-9)
    white = fft.dct(fft.rfft(white * taper, norm="ortho"), axis=0, norm="ortho")
    power = group_means(white.real**2 + white.imag**2) / area

    by_row = fit.seen.taper.sum(axis=0)
    layer = (fit.added[:, LAYER] * fit.seen.taper).sum(axis=0) / (by_row + 1e-9)
    wander_rms, wide_shares = fit.scene.wander_rms.copy(), fit.scene.wide_shares
    wander_rms[0] = 2 * layer[by_row >= 0.3 * by_row.max()].std()
    if isinstance(fit, LaterBandFit):
        modes, brightness = (fit.lead.layer_modes, fit.modes[:, LAYER]), max(fit.seen.total, FAINT_BAND)
        wide_shares = colour.relearnt(
            wide_shares, fit.shares[0], brightness, modes, fit.spectra, fit.resolved, fit.seen.taper
        )
    else:
        wander_rms[1:] = Glow(fit.own, fit.added[:, GLOW:]).rms(fit.seen.camera.part_variances[0] ** 0.5)
    return replace(
        fit.scene,
        wide_shares=wide_shares,
        knots=relearnt(fit.grouped, fit.resolved, power, area, 0.5 if fit.job.windows else 1.0),
        unexplained=relearnt_unexplained(fit.grouped, fit.resolved, power, area),
        wander_rms=bounded_wander(
            np.maximum(wander_rms, fit.scene.wander_rms / 2), isinstance(fit, FirstBandFit)
        ),
        glow=fit.glow.record() * [[1], [fit.job.scale]],
        noise_scale=float(np.clip(fit.scene.noise_scale * fit.judgement.noise_scale, 0.25, 1e4)),
    )


def with_geometry(learnt: Learnt, fit: BandFit, axes: Array, parallax: float, top_km: float) -> Learnt:
    """The first band's altitude and yaw. The columns of `axes` are ahead, right and down in the camera's
    axes."""
    job, settings, altitude, yaw = fit.job, fit.job.settings, learnt.altitude_km, learnt.yaw_rad
    residuals = fit.residual, fit.residual_without(CLOUD + 1, GLOW)
    found = pointing.drift(fit.grouped, fit.moments, fit.maps, residuals, fit.weight, fit.seen.taper)
    if settings.estimate_layer_km:
        step_km = np.clip(found.altitude_km, -_LONGEST_ALTITUDE_STEP_KM, _LONGEST_ALTITUDE_STEP_KM)
        best_km = _BEST_ALTITUDE_KM * max(_WIDE_PARALLAX / parallax, 1) ** 3
        information = 1 / (1 / found.altitude_information + best_km**2)
        altitude = altitude.measured(step_km, information, job.windows, _ALTITUDE_DRIFT_KM)
        bounds = min(2 * settings.cloud_top_km, learnt.layer_km), max(top_km, learnt.layer_km)
        altitude = replace(altitude, value=np.clip(altitude.value, *bounds))
    if fit.seen.learns_yaw and (downward := axes[2, 2]) > 0.5:
        information = downward**2 / (1 / found.yaw_information + _BEST_YAW_RAD**2)
        yaw = yaw.measured(found.yaw_rad / downward, information, job.windows, _YAW_DRIFT_RAD)
    return replace(learnt, altitude_km=altitude, yaw_rad=yaw)


def with_shading(learnt: Learnt, fit: FirstBandFit) -> Learnt:
    """The first band's shading, and the clouds' law if that is not set."""
    design, lambertian = fit.design, learnt.lambertian
    shading = learnt.shading.learnt(fit.traits, fit.modes, fit.spectra, fit.resolved, fit.seen.taper)
    if fit.job.settings.lambertian is None and len(design.basis) > 2:
        # A change of the law puts this much of the first cloud map into the third.
        copied = np.median((fit.seen.samples.cos_zenith - 1) / design.law @ (design.basis[2] * design.shares))
        lambertian = float(np.clip(lambertian + shading.shares[LAW] / (copied or np.inf), 0, 1))
        taken = (lambertian - learnt.lambertian) * copied * (np.arange(len(shading.shares)) == LAW)
        shading = replace(shading, shares=shading.shares - taken)
    shading = shading.plausible(fit.seen.moonlit, law_is_learnt=fit.job.settings.lambertian is None)
    return replace(learnt, shading=shading, lambertian=lambertian)


def camera_of(fit: BandFit, axes: Array) -> CameraState:
    """With the pattern that the fit found, and a later band's alignment."""
    job, seen, prior = fit.job, fit.seen, fit.pattern_prior
    change = fit.pattern - fit.applied
    patterns = np.array([change, prior.handed_on(fit.own_applied + change, job.windows)])
    rings, is_new = seen.camera.rings, not seen.camera.evidence.any()
    # Twilight has rings of its own.
    if is_new and not fit.in_twilight:
        rings, *changes = prior.refitted_rings(fit.pattern, rings)
        patterns += changes
    found, handed = (job.scale * pattern_in_pixels(seen.places, each) for each in patterns)
    camera = seen.camera.corrected(seen.total * job.scale, seen.places, found, handed, job.windows)
    if is_new:
        variances = prior.relearnt(fit.pattern)
        if seen.passage < 1:
            # A pattern can still hide in the scene.
            variances = np.maximum(variances, camera.part_variances)
        camera = replace(camera, part_variances=variances, rings=rings)
    if isinstance(fit, LaterBandFit):
        step, information = axes @ fit.match.turn_rad, 1 / (axes**2 @ fit.match.variances)
        camera = replace(
            camera, alignment=camera.alignment.measured(step, information, job.windows, _ALIGNMENT_DRIFT_RAD)
        )
    return camera
