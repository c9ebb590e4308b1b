"""8 MLEM iterations over 80 views of 256 × 256 pixels into 256 × 256 × 64 voxels, here and in RTK.

    python benchmarks/against_rtk.py

Both get the same images, rendered by quadrature from a continuous scene. Times include the geometry's set-up,
and neither includes imports, compiling or reading files.
"""

import time

import numpy as np
from measuring import in_new_process, reconstruct
from scipy.spatial.transform import Rotation

from streamproc import End, Frame, load_config

VIEWS, PIXELS, ITERATIONS, HEIGHT_KM, STEP_KM = 80, 256, 8, 420.0, 7.2
SHAPE, VOXEL_KM = np.array([256, 256, 64]), np.array([2.3, 2.3, 2.0])
LOWER = -SHAPE * VOXEL_KM * [0.5, 0.5, 0]
REPEATS = 3


def emission(x, y, z):
    """A layer with a wave above a sheet of clouds, fading toward the sides of the box."""
    layer = np.exp(-(((z - 87) / 8) ** 2)) * (1 + 0.3 * np.cos(0.05 * x + 0.04 * y))
    clouds = np.exp(-(((z - 12) / 6) ** 2)) * 0.4 * (np.sin(0.031 * x) * np.cos(0.043 * y)) ** 2
    return (layer + clouds) * np.exp(-(((x / 250) ** 2) ** 4) - ((y / 250) ** 2) ** 4)


def focal_px(pixels):
    return pixels / 2 / np.tan(np.radians(36))


def poses():
    """Off a straight track by 1° about each axis and 2 km along each, as standard deviations."""
    random = np.random.default_rng(0)
    for view in range(VIEWS):
        turn = Rotation.from_rotvec(random.normal(0, 1, 3), degrees=True).as_matrix()
        position = np.array([0, (view - (VIEWS - 1) / 2) * STEP_KM, HEIGHT_KM])
        yield turn @ np.diag([1.0, -1, -1]), position + random.normal(0, 2, 3)


def render(R, position, pixels=PIXELS):
    y, x = (np.indices((pixels, pixels)) - (pixels - 1) / 2) / focal_px(pixels)
    rays = np.moveaxis(np.stack([x, y, np.ones_like(x)], axis=-1) @ R, -1, 0).astype(np.float32)
    lean_x, lean_y = rays[:2] / rays[2]
    x0, y0, z0 = position.tolist()
    heights_km = [*range(2, 28, 4), *range(67, 108, 4)]
    total = sum(emission(x0 + (z - z0) * lean_x, y0 + (z - z0) * lean_y, np.float32(z)) for z in heights_km)
    return total * 4 * np.sqrt(1 + lean_x**2 + lean_y**2)


def ours(views, shape=SHAPE):
    pixels = len(views[0][2])
    K = [[focal_px(pixels), 0, (pixels - 1) / 2], [0, focal_px(pixels), (pixels - 1) / 2], [0, 0, 1]]
    box = {"lower": LOWER, "upper": LOWER + SHAPE * VOXEL_KM, "shape": np.array(shape)}
    config = load_config(
        None,
        [f"volume.{key}={value.tolist()}" for key, value in box.items()]
        + [f"solver.iterations={ITERATIONS}"],
    )
    fields = {"pass_id": "job", "sensor": "eye", "exposure_s": 1, "calibrated": True}
    frames = [
        Frame(
            seq=seq,
            time_ns=seq * 10**9,
            image=image,
            camera={"model": "pinhole", "K": K, "R": R.tolist(), "position": at.tolist()},
            **fields,
        )
        for seq, (R, at, image) in enumerate(views)
    ]
    volume, summary = reconstruct(config, [*frames, End(pass_id="job", frames={"eye": len(frames)})])
    return summary.seconds["solve"], volume.data


def rtk(views):
    import itk
    from itk import RTK

    # RTK's rays end at the detector, so that lies beneath the volume.
    distance_km, image_type = 1.5 * HEIGHT_KM, itk.Image[itk.F, 3]
    pitch_km = distance_km / focal_px(PIXELS)
    projections = itk.image_from_array(np.array([image for _, _, image in views], np.float32))
    projections.SetSpacing([pitch_km, pitch_km, 1])
    projections.SetOrigin([-(PIXELS - 1) / 2 * pitch_km] * 2 + [0])
    start = itk.image_from_array(np.ones(SHAPE[::-1], np.float32))
    start.SetSpacing(VOXEL_KM.tolist())
    start.SetOrigin((LOWER + VOXEL_KM / 2).tolist())
    osem, geometry = (
        RTK.OSEMConeBeamReconstructionFilter[image_type, image_type].New(),
        RTK.ThreeDCircularProjectionGeometry.New(),
    )
    point, vector = itk.Point[itk.D, 3], itk.Vector[itk.D, 3]

    start_s = time.perf_counter()
    for R, at, _ in views:
        centre = at + distance_km * R[2]
        geometry.AddProjection(
            point(at.tolist()), point(centre.tolist()), vector(R[0].tolist()), vector(R[1].tolist())
        )
    osem.SetInput(0, start)
    osem.SetInput(1, projections)
    osem.SetGeometry(geometry)
    osem.SetNumberOfIterations(ITERATIONS)
    osem.SetNumberOfProjectionsPerSubset(len(views))
    osem.Update()
    return time.perf_counter() - start_s, itk.array_from_image(osem.GetOutput())


MIDDLE = np.s_[:, 64:-64, 64:-64]


def difference(volume, reference):
    return np.linalg.norm(volume - reference) / np.linalg.norm(reference)


def column_error(volume):
    """Of the vertical sums' pattern. A 72° range of angles leaves little depth to either program."""
    x, y, z = (LOWER[i] + VOXEL_KM[i] * (np.arange(SHAPE[i]) + 0.5) for i in range(3))
    found, truth = (each[MIDDLE].sum(axis=0) for each in (volume, emission(x, y[:, None], z[:, None, None])))
    return difference(found - found.mean(), truth - truth.mean())


def main():
    views = [(R, at, render(R, at)) for R, at in poses()]
    runs = sorted((in_new_process(ours, views) for _ in range(REPEATS)), key=lambda run: run[0][0])
    (our_s, our_volume), our_mb = runs[REPEATS // 2]
    (rtk_s, rtk_volume), rtk_mb = in_new_process(rtk, views)
    our_error, rtk_error = column_error(our_volume), column_error(rtk_volume)
    apart = difference(our_volume[MIDDLE], rtk_volume[MIDDLE])
    print(f"{rtk_s / our_s:.1f}× RTK, volumes {apart:.2%} apart")
    print(f"  ours {our_s:6.2f} s, {our_mb:4.0f} MB, column error {our_error:.4f}")
    print(f"  RTK  {rtk_s:6.2f} s, {rtk_mb:4.0f} MB, column error {rtk_error:.4f}")
    if not (our_error < rtk_error + 0.01 and apart < 0.02):
        raise SystemExit("the two did not reconstruct the scene equally well")


if __name__ == "__main__":
    main()
