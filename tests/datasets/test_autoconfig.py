from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
import xarray
from scipy.spatial.transform import Rotation

from flying import flown
from image_sets import BOX, CENTRE, RADIUS, colmap_text, nerf, opened, photograph, ring, table
from streamproc.cli.batch import Job, advice_on_poor_fit, run_here
from streamproc.cli.report import describe_summary
from streamproc.config.load import load_config
from streamproc.datasets.autoconfig import fit_to
from streamproc.errors import InputError
from streamproc.geometry.camera import Parallel
from support import look_at, read_summary, run_pass, settings, streamproc


def fitted(folder, *overrides):
    return fit_to(opened(folder, *overrides), load_config(None, overrides))


def test_reconstruct_needs_no_config_and_prints_one(tmp_path):
    for parent in "ab":
        nerf(tmp_path / parent / "ball", ring(7))
    done = streamproc("reconstruct", tmp_path / "a/ball", tmp_path / "b/ball", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert read_summary(tmp_path / "out/ball-2")["cycles"][-1]["rrse"] < 0.3
    volume = xarray.load_dataset(tmp_path / "out/ball/volume.nc").emission
    bright = volume.where(volume > volume.max() / 2, 0)
    np.testing.assert_allclose(
        [(bright * bright[axis]).sum() / bright.sum() for axis in "xyz"], CENTRE, atol=0.04
    )
    (tmp_path / "printed.toml").write_text(done.stdout.split("\n\n")[0])
    printed = load_config(tmp_path / "printed.toml").volume
    assert float(volume.x[0]) == pytest.approx(printed.lower[0] + printed.voxel / 2)


@pytest.mark.parametrize(
    "cameras",
    [
        ring(),
        ring(12)[:3],
        [
            Parallel(np.array([[20.0, 0, 19.5], [0, 20, 14.5], [0, 0, 1]]), c.R, c.position, c.shape)
            for c in ring()
        ],
    ],
)
def test_the_box_holds_the_object_and_little_more(tmp_path, cameras):
    table(tmp_path, cameras, lambda _, c: {"model": type(c).__name__})
    volume = fitted(tmp_path)[0].volume
    assert (volume.lower < CENTRE - RADIUS).all() and (volume.upper > CENTRE + RADIUS).all()
    assert np.abs([volume.lower, volume.upper]).max() < 1.7


def test_cameras_side_by_side_get_a_box_that_all_see(tmp_path, logged):
    table(tmp_path, [look_at([x, 0, 9], [x, 0, 0], up=(0, 1, 0)) for x in (-1, 0, 1)])
    assert fitted(tmp_path)[0].volume.upper[2] < 9 and not logged


def test_sparse_points_set_the_box_without_their_strays(tmp_path):
    points = [*np.random.default_rng(0).uniform(-0.5, 0.5, (200, 3)), (90, 0, 0), (0, -70, 0)]
    lines = (f"{i} {x} {y} {z} 0 0 0 0.5 7 0\n" for i, (x, y, z) in enumerate(points))
    colmap_text(tmp_path, ring()).with_name("points3D.txt").write_text("".join(lines))
    volume = fitted(tmp_path)[0].volume
    np.testing.assert_allclose([np.negative(volume.lower), volume.upper], 0.6, atol=0.1)


def test_what_is_given_is_kept(tmp_path):
    table(tmp_path, ring())
    assert fitted(tmp_path, *BOX)[1] == {}
    config, proposal = fitted(tmp_path, "volume.voxel=0.3", "solver.method=mlem")
    assert (config.volume.voxel, config.solver.method, list(proposal["volume"])) == (
        0.3,
        "mlem",
        ["lower", "upper"],
    )


def test_cameras_in_orbit_get_a_track(tmp_path):
    table(tmp_path, [look_at([6.8e6, 7e3 * second, 0], [0, 0, 0]) for second in range(3)])
    assert fitted(tmp_path)[0].volume.kind == "track"
    volume = fitted(tmp_path, "volume.layers=8")[0].volume
    assert (volume.kind, volume.layers) == ("track", 8)


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda c: replace(c, position=c.position / 1e3), "source.scale=1000"),
        (lambda c: replace(c, R=c.R.T), "source.rotation=camera-to-world"),
        (lambda c: replace(c, R=c.R * [[1], [-1], [-1]]), "source.axes=opengl"),
        (
            lambda c: replace(
                c, R=Rotation.from_quat(np.roll(Rotation.from_matrix(c.R).as_quat(), -1)).as_matrix()
            ),
            "scalar last",
        ),
    ],
)
def test_a_misread_orbit_gets_no_box_but_the_likely_slip(tmp_path, mistake, remedy):
    table(tmp_path, [mistake(look_at(flown(2000 + s)[0], [0, 0, 0])) for s in range(5)])
    with pytest.raises(InputError, match=f"seem to be in orbit.*{remedy}"):
        fitted(tmp_path)


def test_a_misread_orbit_that_still_sees_the_earth_is_a_warning(tmp_path, logged):
    cameras = [look_at(flown(second)[0], [0, 0, 0]) for second in range(5)]
    table(tmp_path, [replace(camera, R=camera.R.T) for camera in cameras])
    assert fitted(tmp_path)[0].volume.kind == "track"
    assert logged[0]["degrees"] == 33 and logged[0]["likely"].endswith("camera-to-world")


def test_a_turntable_of_an_orbit_s_size_in_kilometres_still_gets_a_box(tmp_path):
    table(tmp_path, [replace(camera, position=camera.position * 1300) for camera in ring()])
    assert fitted(tmp_path)[0].volume.kind == "box"


def test_a_survey_with_the_northings_of_an_orbit_s_radius_still_gets_a_box(tmp_path):
    grid = np.array([5e5, 6.7e6, 0])
    table(
        tmp_path,
        [replace(each, position=each.position * 400 + grid) for each in ring()],
        lambda *_: {"time": None},
    )
    assert fitted(tmp_path)[0].volume.lower[1] == pytest.approx(6.7e6, abs=2e3)


def test_photographs_with_a_background_get_the_occlusion_method(tmp_path):
    def chosen(*overrides):
        config = fit_to(opened(tmp_path), load_config(None, overrides), bin_images=True)[0]
        return config.solver.method, config.source.channel

    table(tmp_path, ring())
    assert chosen() == ("kaczmarz", "sum")
    for index, camera in enumerate(ring()):
        PIL.Image.fromarray(255 - photograph(camera)).save(tmp_path / f"{index}.png")
    assert (chosen(), chosen("solver.method=mlem")) == (("occlusion", "each"), ("mlem", "sum"))


def test_a_fit_that_is_no_better_than_a_blank_says_so(tmp_path):
    def summary():
        config = load_config(None, [*BOX, "solver.method=kaczmarz", "solver.projector=exact"])
        return run_here(Job(opened(tmp_path / "ball"), config), tmp_path / "out")[0]

    table(tmp_path / "ball", ring())
    assert not advice_on_poor_fit(summary(), on_track=False)
    for index, noise in enumerate(np.random.default_rng(0).integers(0, 255, (6, 30, 40), "u1")):
        PIL.Image.fromarray(noise).save(tmp_path / "ball" / f"{index}.png")
    poor = summary()
    assert "but the fit is poor" in describe_summary(poor) and "source.axes" in advice_on_poor_fit(
        poor, False
    )
    assert read_summary(tmp_path / "out" / "ball")["findings"]["poor_fit_rrse"] > 0.9
    flagged = poor.model_copy(update={"findings": {"poor_fit_share": 0.4}})
    assert "40% of the cells are flagged poor_fit" in describe_summary(flagged)


def test_positions_in_another_unit(tmp_path, logged):
    shift, box = np.array([3, 3, 3]), ["volume.lower=[2, 2, 2]", "volume.upper=[4, 4, 4]"]
    table(tmp_path, [replace(camera, position=1000 * (camera.position + shift)) for camera in ring()])
    fitted(tmp_path, *box)
    assert logged[0]["likely"].endswith("source.scale=0.001")


def test_real_sets_get_their_boxes_and_no_warning(data, logged):
    temple = fitted(data / "middlebury" / "templeSparseRing")[0].volume
    # The tight box that comes with the set.
    assert np.less(temple.lower, (-0.073568, 0.021728, -0.012445)).all()
    assert np.greater(temple.upper, (0.028855, 0.181892, 0.062736)).all()
    for name in ("middlebury/dinoSparseRing", "colmap-table"):
        assert fitted(data / name)[0].source.binning == 1
    assert not logged


@pytest.mark.parametrize("box", [BOX, []])
@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda c: replace(c, R=c.R * [[1], [-1], [-1]]), "source.axes=opengl"),
        (lambda c: replace(c, R=c.R.T), "source.rotation=camera-to-world"),
        (
            lambda c: replace(c, R=c.R.T * [1, -1, -1]),
            "source.axes=opengl and --set source.rotation=camera-to-world",
        ),
        (lambda c: replace(c, position=-c.R @ c.position), "tx, ty, tz"),
    ],
)
def test_a_mix_up_of_conventions_is_named(tmp_path, logged, box, mistake, remedy):
    table(tmp_path, [mistake(camera) for camera in ring(8)])
    try:
        fitted(tmp_path, *box)
        report = logged[0]["likely"]
    except InputError as error:
        report = str(error)
    assert report.endswith(remedy)


def test_a_misplaced_box_is_told_from_a_mix_up(tmp_path):
    table(tmp_path, [replace(camera, position=camera.position + np.array([7, 8, 90])) for camera in ring()])
    with pytest.raises(InputError, match=r"none of the 6 cameras .* They look at \(6\.9\d*, 7\.9\d*, 89\.9"):
        fitted(tmp_path, *BOX)


def test_one_stray_camera_is_named(tmp_path, logged):
    table(tmp_path, [*ring(), look_at([5, 0, 0], [9, 0, 0])])
    fitted(tmp_path, *BOX)
    assert [(entry["event"], entry["first"]) for entry in logged] == [
        ("cameras do not see the volume", ["6.png"])
    ]


def test_a_live_pass_warns_once_and_counts_the_views_that_miss(tmp_path, logged):
    table(tmp_path, ring(3))
    config = load_config(None, [*BOX, "solver.method=kaczmarz", "solver.projector=exact"])
    summary = run_pass(config, opened(tmp_path, "source.axes=opengl"))[-1]
    assert summary.findings == {"views_off_volume": 3}
    assert ["OpenGL" in entry["perhaps"] for entry in logged if "perhaps" in entry] == [True]


@pytest.mark.slow
def test_sources_shared_among_workers(tmp_path):
    for name, count in (("a", 4), ("b", 5)):
        table(tmp_path / name, ring(count))
    done = streamproc(
        "reconstruct",
        tmp_path / "a",
        tmp_path / "b",
        "--out",
        tmp_path / "out",
        "--workers",
        2,
        *settings(*BOX),
    )
    assert done.returncode == 0, done.stderr
    assert {each.name: read_summary(each)["counts"]["used"] for each in (tmp_path / "out").iterdir()} == {
        "a": 4,
        "b": 5,
    }
