"""Photographs with a background, and what `render` and `export` make of opaque things."""

import numpy as np
import PIL.Image
import pytest
import tifffile
from typer.testing import CliRunner

from rooms import BALLS, room_views
from streamproc.cli.main import app
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.models.occlusion.model import Occlusion
from streamproc.models.occlusion.products import volume_of
from streamproc.models.occlusion.surroundings import fills_the_frame
from streamproc.projection.cpu import CpuBackend
from streamproc.storage.netcdf import write_volume
from streamproc.storage.opaque import read_opaque
from streamproc.storage.quicklook import write_quicklook
from streamproc.storage.volumes import read_volume
from streamproc.wire.outbound import Volume

GRID = BoxGrid(np.array([-1.0, -1, 4]), np.array([0.1, 0.1, 0.08]), (25, 20, 20), 3.0)
X, Y, Z = np.meshgrid(*(each.data for each in GRID.coords().values()), indexing="ij")
RADIUS = np.sqrt(X**2 + Y**2 + (Z - 5) ** 2).T


def run(*arguments):
    assert CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).exit_code == 0


def store(folder, volume, config):
    write_volume(folder / "volume.nc", Volume(pass_id="p", final=True, **dict(volume)), config)
    return folder


@pytest.fixture
def ball(tmp_path):
    """Hollow, dim red toward +x and bright blue toward −x."""
    opacity = np.clip(0.5 + (0.7 - RADIUS) / 0.2, 0, 1) * (RADIUS > 0.3)
    bands = {"red": 2 * opacity * (X.T > 0), "green": 0 * opacity, "blue": 9 * opacity * (X.T < 0)}
    return store(tmp_path, volume_of(GRID, 1 - opacity, bands, None), load_config("occlusion"))


def test_a_room_goes_into_the_surroundings(tmp_path):
    views, psnr_db = room_views(24, 40, seed=5), {}
    for surroundings in (["model.surroundings=false"], []):
        options = ["volume.shape=[24, 24, 24]", "model.steps=80", "model.leave_out=[3, 14]", *surroundings]
        model = Occlusion(load_config("occlusion", options), CpuBackend(), rolling=False)
        for view in views:
            model.add(view, 1.0)
        model.finish(lambda _: None)
        psnr_db[model.findings["surroundings"]] = model.findings["left_out_psnr_db"]
    assert psnr_db[True] > psnr_db[False] + 3

    left_out = [views[24 * colour + number] for number in (3, 14) for colour in range(3)]
    predicted = np.array([model.predict(view) for view in left_out])
    error = np.mean((predicted - [view.radiance for view in left_out]) ** 2)
    white = max(view.radiance.max() for view in views)
    assert psnr_db[True] == pytest.approx(10 * np.log10(white**2 / error), abs=0.01)
    stored = read_volume(store(tmp_path, model.volume(), model.config))
    picture = read_opaque(stored, surroundings=True).image(left_out[0].camera)
    np.testing.assert_allclose(np.moveaxis(picture, -1, 0), predicted[:3], atol=0.01)


@pytest.mark.slow
def test_the_default_steps_leave_the_air_in_a_room_clear():
    model = Occlusion(load_config("occlusion", ["volume.shape=[40, 40, 40]"]), CpuBackend(), rolling=False)
    for view in room_views(24, 64, seed=5):
        model.add(view, 1.0)
    model.finish(lambda _: None)
    transmission = model.volume().to_xarray().transmission
    (_, _, z), radius = BALLS[0]
    assert transmission.sel(z=slice(0.7, 1)).mean() > 0.97
    assert transmission.sel(y=0, z=z, method="nearest").sel(x=slice(-radius - 0.1, radius + 0.1)).prod() < 0.2


def test_noise_around_an_object_is_not_a_scene():
    noise = np.random.default_rng(0).normal(0, 0.3, (20, 20))
    assert not fills_the_frame([noise + (RADIUS[12] < 0.5)]) and not fills_the_frame(
        [noise + 5], background=5
    )
    assert fills_the_frame([noise + 5])


def test_the_far_side_does_not_show_through(ball):
    options = ["--elevation", 0, "--size", 9, "--out", ball / "v.tif"]
    for azimuth, colour in ((0, [2, 0, 0]), (180, [0, 0, 9])):
        run("render", ball, "--azimuth", azimuth, *options)
        np.testing.assert_allclose(tifffile.imread(ball / "v.tif")[4, 4], colour, atol=0.01)
    run("render", ball, "--azimuth", 0, "--mode", "mip", *options)
    assert tifffile.imread(ball / "v.tif")[4, 4] == pytest.approx(3)
    write_quicklook(ball)
    picture = np.asarray(PIL.Image.open(ball / "quicklook.png"))
    assert picture[210, 160, 0] > 40 and picture[210, 160, 2] < 5 and picture[210, 760, 2] > 200


def test_a_thinned_volume_keeps_a_thin_wall():
    transmission = np.ones(GRID.shape)
    transmission[:, :, 7] = 0
    thinned = volume_of(GRID, transmission, {"default": 1 - transmission}, 500)
    assert thinned.data.size <= 500 and not thinned.variables["transmission"].data.prod(axis=2).any()


def test_meshes_are_closed_and_face_outward(ball):
    for name in ("m.obj", "m.ply"):
        run("export", ball, "--out", ball / name, "--level", 0.5)
    rows = [line.split() for line in (ball / "m.obj").read_text().splitlines()]
    vertices, faces = (np.array([row[1:] for row in rows if row[0] == kind], float) for kind in "vf")
    faces = faces.astype(int) - 1
    np.testing.assert_allclose(np.linalg.norm(vertices - [0, 0, 5], axis=1), 0.7, atol=0.01)
    assert np.linalg.det(vertices[faces]).sum() / 6 == pytest.approx(4 / 3 * np.pi * 0.7**3, rel=0.03)
    edges = {(a, b) for face in faces.tolist() for a, b in zip(face, face[1:] + face[:1], strict=True)}
    assert len(edges) == faces.size and edges == {(b, a) for a, b in edges}

    head, body = (ball / "m.ply").read_bytes().split(b"end_header\n", 1)
    assert f"element vertex {len(vertices)}\n".encode() in head
    points = np.frombuffer(body, [("at", "<f8", 3), ("colour", "u1", 3)], len(vertices))
    np.testing.assert_allclose(points["at"], vertices, atol=1e-8)
    assert (points["colour"][vertices[:, 0] < -0.1] == [0, 0, 255]).all()
    listed = np.frombuffer(body[points.nbytes :], [("count", "u1"), ("corners", "<i4", 3)])
    assert (listed["count"] == 3).all() and (listed["corners"] == faces).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("export {0} --out {0}/m.ply --level 2", "no surface"),
        ("export {0} --out {0}/m.tif --level 0.5", "for a mesh"),
        ("render {0} --mode opaque --variable transmission", "not a brightness"),
        ("render {0} --mode opaque --threshold 1", "does not apply"),
        ("render {0} --mode sunlit", "takes an extinction"),
        ("render {0} --set model.sun=[0,0,1]", "for --mode sunlit"),
    ],
)
def test_bad_requests(ball, arguments, cause):
    with pytest.raises(InputError, match=cause):
        run(*(word.format(ball) for word in arguments.split()))
