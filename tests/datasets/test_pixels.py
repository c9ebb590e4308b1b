import numpy as np
import PIL.Image
import pytest
import tifffile

from image_sets import BOX, CENTRE, RADIUS, chords, frames, opened, photograph, ring, table
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.geometry.camera import Parallel, camera_from_wire
from support import run_pass

CAMERAS = ring(2)
PHOTOS = [photograph(camera) for camera in CAMERAS]


def test_one_channel_or_each(tmp_path):
    table(tmp_path, CAMERAS, lambda *_: {"time": None})
    np.testing.assert_array_equal(frames(tmp_path, "source.channel=green")[1].image, PHOTOS[1][..., 1])
    each = [frame.image for frame in frames(tmp_path, "source.channel=each")]
    np.testing.assert_array_equal(each, [photo[..., colour] for colour in range(3) for photo in PHOTOS])
    PIL.Image.fromarray(PHOTOS[1][..., 0]).save(tmp_path / "1.png")
    assert len(opened(tmp_path, "source.channel=each")) == len(frames(tmp_path, "source.channel=each")) == 4


def test_mixed_depths_are_brought_to_the_first(tmp_path, logged):
    table(tmp_path, CAMERAS)
    PIL.Image.fromarray(PHOTOS[1][..., 0].astype("u2") * 257).save(tmp_path / "1.png")
    np.testing.assert_allclose(frames(tmp_path)[1].image, 3.0 * PHOTOS[1][..., 0], rtol=1e-6)
    assert len(logged) == 1


@pytest.mark.parametrize(
    ("meaning", "expected"), [("black", [0, 120, 600]), ("mask", [np.nan, np.nan, 600]), ("ignore", 600)]
)
def test_alpha(tmp_path, meaning, expected):
    table(tmp_path, CAMERAS)
    rgba = np.full((30, 40, 4), 200, "u1")
    rgba[0, :3, 3] = 0, 51, 255
    PIL.Image.fromarray(rgba).save(tmp_path / "0.png")
    np.testing.assert_allclose(
        frames(tmp_path, f"source.alpha={meaning}")[0].image[0, :3], expected, rtol=1e-6
    )


def test_a_mask_file(tmp_path):
    table(tmp_path, CAMERAS, lambda *_: {"mask": "mask.png"})
    PIL.Image.fromarray(wanted := np.eye(30, 40) == 0).save(tmp_path / "mask.png")
    np.testing.assert_array_equal(np.isfinite(frames(tmp_path)[0].image), wanted)


def test_binning_keeps_pixels_and_camera_together(tmp_path):
    table(tmp_path, CAMERAS)
    tifffile.imwrite(tmp_path / "0.png", np.indices((30, 40))[1].astype("f4"))
    frame = frames(tmp_path, "source.binning=4")[0]
    assert frame.image.shape == (7, 10)
    origins, directions = camera_from_wire(frame.camera, (7, 10)).pixel_rays()
    np.testing.assert_allclose(frame.image, CAMERAS[0].project(origins + directions)[1], atol=1e-4)


def test_transmission_with_parallel_rays_gives_the_attenuation(tmp_path):
    K = np.array([[20.0, 0, 19.5], [0, 20, 14.5], [0, 0, 1]])
    cameras = [Parallel(K, each.R, np.zeros(3), each.shape) for each in ring(15)]
    table(
        tmp_path,
        cameras,
        lambda i, _: {"file": f"{i}.tif", "model": "Parallel", "fx": None, "fy": None, "pixel_size": 0.05},
    )
    flat = np.random.default_rng(0).uniform(2e4, 4e4, (30, 40)).round()
    flat[3, 3] = 0
    tifffile.imwrite(tmp_path / "flat.tif", (flat + 100).astype("u2"))
    for index, camera in enumerate(cameras):
        tifffile.imwrite(
            tmp_path / f"{index}.tif", np.rint(100 + flat * np.exp(-1.5 * chords(camera))).astype("u2")
        )
    settings = ["source.flat=flat.tif", "source.dark=100"]
    expected = np.where(flat > 0, 1.5 * chords(cameras[0]), np.nan)
    np.testing.assert_allclose(frames(tmp_path, *settings)[0].image, expected, atol=2e-4)

    config = load_config(None, [*BOX, "solver.method=kaczmarz", "solver.projector=exact"])
    volume = run_pass(config, opened(tmp_path, *settings), rolling=False)[-2].to_xarray()
    distance = sum((volume[axis] - at) ** 2 for axis, at in zip("xyz", CENTRE, strict=True)) ** 0.5
    assert float(volume.emission.where(distance < 0.7 * RADIUS).mean()) == pytest.approx(1.5, rel=0.07)
    assert float(abs(volume.emission).where(distance > 1.4 * RADIUS).mean()) < 0.05 * 1.5


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_flat_and_dark_levels_are_those_of_one_channel(tmp_path, mode):
    table(tmp_path, CAMERAS[:1])
    PIL.Image.new("L", (40, 30), 110).convert(mode).save(tmp_path / "0.png")
    image = frames(tmp_path, "source.flat=210", "source.dark=10")[0].image
    np.testing.assert_allclose(image, np.log(2), rtol=1e-6)


def test_a_flat_that_is_missing_or_of_another_size(tmp_path):
    table(tmp_path, CAMERAS)
    with pytest.raises(InputError, match=r"the flat 'flat\.png' is neither"):
        frames(tmp_path, "source.flat=flat.png")
    PIL.Image.new("RGB", (8, 9)).save(tmp_path / "flat.png")
    with pytest.raises(InputError, match="is 8 × 9, the image 40 × 30"):
        frames(tmp_path, "source.flat=flat.png")
