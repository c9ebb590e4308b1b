"""Whole passes, from raw frames to products."""

import numpy as np
import pytest
import xarray
from PIL import Image

from streamproc.calibration.calibrator import Calibrator
from streamproc.datasets.sources import open_data_set
from streamproc.models.diffuse_surface.model import DiffuseSurface
from streamproc.projection.cpu import CpuBackend
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.inbound import Beam, End, Frame
from support import look_at, read_summary, run_pass, settings, simulated, streamproc

SMALL = [
    "volume.shape=[32, 32, 1]",
    "model.angles=45",
    "solver.iterations=60",
    "simulator.pixels=96",
    "simulator.rows=8",
    "simulator.views=32",
]


def small(*overrides, seed=11):
    config, scenario = simulated("diffuse-surface", *SMALL, *overrides, seed=seed)
    return config, scenario, list(scenario.messages(scenario.default_steps))[:-1]


def solve(config, frames, out=None, rolling=False):
    """The summary and the volume, if there is one, of these frames sent as one pass."""
    pass_id = frames[0].pass_id
    numbered = [each.model_copy(update={"seq": seq, "pass_id": pass_id}) for seq, each in enumerate(frames)]
    results = run_pass(config, [*numbered, End(pass_id=pass_id)], out, rolling)
    return results[-1], next((each for each in results if each.kind == "volume" and each.final), None)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="module")
def cylinder():
    config, scenario, frames = small()
    return config, scenario, frames, solve(config, frames)[1].data


@pytest.mark.parametrize(
    "scene",
    [
        ["simulator.shape=triangle", "simulator.light_angle_deg=30"],
        ["simulator.shape=square", "simulator.offset=[0.06, -0.04]", "simulator.light_angle_deg=-45"],
        ["simulator.field_of_view_deg=60", "simulator.light_angle_deg=45", "simulator.body_absorption=0.3"],
    ],
)
def test_convex_objects_are_recovered_from_raw_images(scene, tmp_path):
    config, scenario, frames = small(*scene)
    summary, _ = solve(config, frames, tmp_path)
    scores = scenario.score(tmp_path / scenario.pass_id)
    assert scores["relative_error"] < min(0.25, scores["back_projection_relative_error"])
    assert scores["hull_iou"] > 0.92  # 32 views leave each flat face with a bulge
    assert summary.findings["warnings"] == []
    volume = xarray.load_dataset(tmp_path / scenario.pass_id / "volume.nc")
    assert volume["sinogram"].dims == ("z", "angle", "offset")
    assert volume["sinogram"].isnull().any()
    assert volume["absorption"].min() == 0


def test_the_rolling_estimate_improves_and_the_result_is_the_same(cylinder):
    config, _, frames, expected = cylinder
    results = run_pass(config, frames)
    fits = [each.rrse for each in results if each.kind == "metrics" and each.band == "target"]
    assert fits[0] == 1
    assert np.median(fits[-8:]) < 0.3
    slices = [each.data for each in results if each.kind == "slice"]
    assert error(slices[-2], expected[0]) < 0.3 < error(slices[0], expected[0])
    np.testing.assert_array_equal(slices[-1], expected[0])


def test_idle_work_is_bounded_and_improves_the_slice(cylinder):
    config, _, frames, expected = cylinder
    model, calibrate = DiffuseSurface(config, CpuBackend()), Calibrator(config.calibration)
    for frame in frames:
        model.add(calibrate(frame), effort=0.1)
    assert not model.slice().data.any()
    assert [model.refine() for _ in range(14)] == [True] * 12 + [False] * 2
    assert error(model.slice().data, expected[0]) < 0.3


def test_one_turn_after_another_with_the_background_last(cylinder):
    config, _, frames, expected = cylinder
    order = ["target", "silhouette", "reference", "background"]
    _, volume = solve(config, sorted(frames, key=lambda frame: order.index(frame.band)))
    assert error(volume.data, expected) < 0.02


def test_a_missing_background_is_guessed_with_a_warning(cylinder):
    config, _, frames, expected = cylinder
    summary, volume = solve(config, [frame for frame in frames if frame.band != "background"])
    assert "guessed" in summary.findings["warnings"][0]
    assert error(volume.data, expected) < 0.15


def test_the_light_angle_stands_in_for_a_beam_on_the_wire(cylinder):
    _, _, frames, expected = cylinder
    config, _ = simulated("diffuse-surface", *SMALL, "model.light_angle_deg=60")
    _, volume = solve(config, [frame.model_copy(update={"beam": None}) for frame in frames])
    assert error(volume.data, expected) < 0.01


def test_two_lights_and_a_lifted_stage():
    two_layers = [
        "volume.shape=[32, 32, 3]",
        "volume.lower=[-1.1, -1.1, -0.09]",
        "volume.upper=[1.1, 1.1, 0.09]",
    ]
    frames, truths = [], []
    for seed, height, angles in ((11, -0.06, (20, 120)), (12, 0.06, (120,))):
        for angle in angles:
            rig = [f"simulator.beam_height={height}", f"simulator.light_angle_deg={angle}"]
            config, scenario, more = small(*two_layers, *rig, seed=seed)
            frames += more
        truths.append(scenario.truth(*[np.linspace(-1.1, 1.1, 65)[1::2]] * 2)[0])
    summary, volume = solve(config, frames)
    both, oblique = summary.findings["layers"]
    assert error(volume.data[0], truths[0]) < 0.2 < error(volume.data[2], truths[1])
    assert np.isnan(volume.data[1]).all()
    assert both["centre_observed"]
    assert not oblique["centre_observed"]
    (warning,) = summary.findings["warnings"]
    assert warning.startswith("z = 0.06: the centre goes unobserved")


def test_a_fine_raised_camera_with_a_distorting_lens_in_millimetres():
    """A tube of radius 20 that absorbs 0.03 a millimetre, with one reference frame and no background."""
    centre, frames = np.array([100.0, -50, 7]), []
    for turn in np.radians(np.arange(12) * 30):
        position = centre + np.array([70 * np.cos(turn), 70 * np.sin(turn), 25])
        camera = look_at(position, centre, 420, (150, 290), (-0.3, 0.1, 0, 0, 0), up=(0, 0, 1))
        light = np.array([np.cos(turn + 0.9), np.sin(turn + 0.9), 0])
        origins, directions = camera.pixel_rays()
        start, flat = (origins - centre)[..., :2], directions[..., :2]
        a, b, c = (flat * flat).sum(-1), (flat * start).sum(-1), (start * start).sum(-1) - 20**2
        hit = b * b > a * c
        exits = origins + directions * ((-b - np.sqrt(np.abs(b * b - a * c))) / a)[..., None]
        images = {"reference": hit} if not frames else {}
        images |= {
            "silhouette": hit,
            "target": hit * np.exp(-0.03 * np.linalg.norm(exits - centre + 20 * light, axis=-1)),
        }
        shared = {
            "camera": PinholeCamera(
                K=camera.K.tolist(),
                R=camera.R.tolist(),
                position=position.tolist(),
                distortion=camera.distortion,
            ),
            "beam": Beam(origin=(centre + 9 * light).tolist(), direction=(5 * light).tolist()),
        }
        frames += [
            Frame(
                pass_id="tube",
                sensor="a",
                seq=0,
                time_ns=0,
                exposure_s=1.0,
                band=band,
                image=1.0 * image,
                calibrated=True,
                **shared,
            )
            for band, image in images.items()
        ]
    box = ["volume.lower=[76, -75, 5]", "volume.upper=[124, -25, 9]", "volume.shape=[24, 32, 1]"]
    config, _ = simulated("diffuse-surface", *box, "model.pairing_tolerance_deg=180")
    summary, volume = solve(config, frames)
    radius = np.hypot(volume.coords["x"].data - 100, volume.coords["y"].data[:, None] + 50)
    np.testing.assert_allclose(volume.data[0][radius < 17], 0.03, rtol=0.05)
    assert not volume.data[0][radius > 22].any()
    assert summary.findings["layers"][0]["pairs"] == 12


def test_an_opaque_rod_and_saturated_pixels_leave_a_finite_image(tmp_path):
    rod = "simulator.rods=[{centre=[0.3, 0], radii=[0.2, 0.2], absorption=1000}]"
    config, scenario, frames = small(rod, "calibration.saturation_dn=2900")
    solve(config, frames, tmp_path)
    assert scenario.score(tmp_path / scenario.pass_id)["correlation"] > 0.85


def test_an_empty_object_comes_out_empty():
    config, _, frames = small("simulator.rods=[]")
    assert solve(config, frames)[1].data.max() < 0.01


@pytest.mark.parametrize(
    ("missing", "cause"),
    [("silhouette", "no hull"), ("reference", "no target frame has a reference")],
)
def test_a_pass_without_a_result_says_what_it_lacked(cylinder, missing, cause):
    config, _, frames, _ = cylinder
    summary, volume = solve(config, [each for each in frames[:13] if each.band != missing], rolling=True)
    assert volume is None
    assert cause in summary.findings["warnings"][0]


def test_the_window_bounds_the_views_and_says_so(cylinder):
    config, _ = simulated("diffuse-surface", *SMALL, "window.views=4")
    summary, _ = solve(config, cylinder[2][:38], rolling=True)
    assert summary.findings["layers"][0]["pairs"] == 4
    assert "raise window.views" in summary.findings["warnings"][-1]


def test_frames_that_cannot_be_used_are_refused_and_change_nothing(cylinder):
    config, _, frames, expected = cylinder
    changes = [
        {"band": None},
        {"band": "p12"},
        {"beam": None},
        {"beam": Beam(origin=(0, 0, 0), direction=(0, 0, 0))},
        {"beam": Beam(origin=(0, 0, 0), direction=(0, 0, 1))},
        {"beam": Beam(origin=(0, 0, 5), direction=(1, 0, 0))},
        {"beam": Beam(origin=(0, 1e300, 0), direction=(1e300, 0, 0))},
        {"camera": frames[3].camera.model_copy(update={"position": (-9.0, 0.0, 0.0)})},
        {"band": "silhouette", "image": frames[0].image},
        {"band": "silhouette", "image": frames[1].image[:, :50]},
    ]
    bad = [frames[3].model_copy(update=change) for change in changes]
    summary, volume = solve(config, frames[:10] + bad + frames[10:])
    assert summary.counts.rejected == len(bad)
    np.testing.assert_array_equal(volume.data, expected)


def test_a_folder_of_images_with_a_table_of_poses(cylinder, tmp_path):
    _, _, frames, expected = cylinder
    rows = [["file", "band", "x", "y", "z", *(f"r{i}{j}" for i in "123" for j in "123"), "fx"]]
    for frame in frames:
        Image.fromarray(frame.image).save(tmp_path / f"{frame.seq}.png")
        camera = frame.camera
        rows.append([f"{frame.seq}.png", frame.band, *camera.position, *np.ravel(camera.R), camera.K[0][0]])
    (tmp_path / "poses.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    config, _ = simulated("diffuse-surface", *SMALL, "model.light_angle_deg=60", "source.raw=true")
    results = run_pass(config, open_data_set(tmp_path, config.source), rolling=False)
    assert error(next(each.data for each in results if each.kind == "volume"), expected) < 0.01


@pytest.mark.parametrize("frames", [1, 4])
def test_the_shortest_passes_can_be_scored_and_drawn(cylinder, frames, tmp_path):
    config, scenario, sent, _ = cylinder
    solve(config, sent[:frames], tmp_path, rolling=True)
    scenario.draw(tmp_path / scenario.pass_id, tmp_path / "demo.png")
    score = scenario.score(tmp_path / scenario.pass_id)["relative_error"]
    assert score is None if frames == 1 else score > 0.5


def test_only_the_demo_keeps_quiet_about_master_frames(tmp_path):
    demo = streamproc("demo", "diffuse-surface", "--no-viewer", "--frames", 1, "--out", tmp_path)
    assert demo.returncode == 0 and "without calibration" not in demo.stderr
    streamproc("simulate", "diffuse-surface", "--frames", 1, "--record", tmp_path / "a.mcap")
    batch = streamproc("reconstruct", tmp_path / "a.mcap", "--config", "diffuse-surface", "--out", tmp_path)
    assert "without calibration" in batch.stderr


@pytest.mark.slow
def test_the_demo_recovers_a_triangular_prism(tmp_path):
    scene = settings("simulator.shape=triangle", "simulator.light_angle_deg=30")
    done = streamproc("demo", "diffuse-surface", "--no-viewer", "--seed", 7, "--out", tmp_path, *scene)
    assert done.returncode == 0, done.stderr
    truth = read_summary(tmp_path / "diffuse-surface-7")["truth"]
    assert truth["relative_error"] < min(0.1, truth["back_projection_relative_error"])
    assert truth["hull_iou"] > 0.99
