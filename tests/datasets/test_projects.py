"""Photogrammetry projects as their tools leave them."""

import json
import shutil

import numpy as np
import PIL.Image
import pytest
import tifffile

import image_sets as sets
from image_sets import assert_same, frames, opened, ring
from streamproc.errors import InputError

CAMERAS = ring(3)
LENS = "source.defaults={fx=70, fy=72, cx=20.75, cy=13.75}"


def splatting_project(folder):
    sets.colmap_text(folder, CAMERAS)
    shutil.copytree(folder / "images", folder / "input")
    shutil.copytree(folder / "sparse", folder / "distorted/sparse")
    lenses = "".join(f"{i} SIMPLE_RADIAL 40 30 70 20 15 0.1\n" for i in range(3))
    (folder / "distorted/sparse/0/cameras.txt").write_text(lenses)


def folders_used(source, *overrides):
    return [each.path.parent.name for each in opened(source, *overrides).found]


def test_each_model_gets_its_own_images(tmp_path):
    splatting_project(tmp_path)
    for source in ("distorted", "distorted/sparse/0", "distorted/sparse/0/images.txt"):
        assert folders_used(tmp_path / source) == ["input"] * 3
    (tmp_path / "images/1.png").unlink()
    assert folders_used(tmp_path) == ["images"] * 2
    shutil.rmtree(tmp_path / "sparse")
    assert folders_used(tmp_path) == ["input"] * 3


@pytest.mark.parametrize(
    ("gone", "source", "left"), [("input", "distorted", "images"), ("images", "", "input")]
)
def test_the_other_model_s_images_do_not_stand_in(tmp_path, gone, source, left):
    splatting_project(tmp_path)
    shutil.rmtree(tmp_path / gone)
    with pytest.raises(InputError, match=f"their images are lacking: those in .*{left} are"):
        opened(tmp_path / source)
    assert folders_used(tmp_path / source, f"source.images={tmp_path / left}") == [left] * 3


def test_the_largest_model_is_used(tmp_path, logged):
    sets.colmap_text(tmp_path, CAMERAS)
    shutil.copytree(tmp_path / "sparse/0", tmp_path / "sparse/1")
    (tmp_path / "sparse/0/images.txt").write_text("1 1 0 0 0 0 0 0 1 0.png\n")
    assert_same(frames(tmp_path), CAMERAS)
    assert list(logged[0]["images"].values()) == [1, 3]


@pytest.mark.parametrize("write", [sets.colmap_text, sets.middlebury])
def test_runs_of_spaces_stay_in_a_name(tmp_path, write):
    assert_renamed(write(tmp_path, CAMERAS), ["a  b.png", "a b.png", "a   b (2).png"], tmp_path)


@pytest.mark.parametrize("names", [["#a.png", "take #b.png", "take # 2.png"], ["a b 1", "a b 2", "a,b.png"]])
def test_odd_names_in_a_text_model(tmp_path, names):
    assert_renamed(sets.colmap_text(tmp_path, CAMERAS), names, tmp_path)


def assert_renamed(listing, names, folder):
    for i, name in enumerate(names):
        listing.write_text(listing.read_text().replace(f"{i}.png", f"<{i}>"))
        (image := next(folder.rglob(f"{i}.png"))).rename(image.with_name(name))
    for i, name in enumerate(names):
        listing.write_text(listing.read_text().replace(f"<{i}>", name))
    positions = {each.path.name: each.camera.position for each in opened(folder).found}
    np.testing.assert_allclose([positions[name] for name in names], [c.position for c in CAMERAS], atol=1e-9)


def test_two_cameras_never_share_a_namesake(tmp_path):
    listing = sets.colmap_text(tmp_path, CAMERAS)
    listing.write_text(listing.read_text().replace("0.png", "left/0.png").replace("1.png", "right/0.png"))
    with pytest.raises(InputError, match="both lead to"):
        opened(tmp_path)


@pytest.mark.parametrize("write", [sets.colmap_text, sets.nerf])
def test_only_reduced_copies_were_kept(tmp_path, write, logged):
    listing = write(tmp_path, CAMERAS)
    text = listing.read_text().replace(".png", ".JPG").replace("./train", "images")
    listing.write_text(text.replace('"w"', '"no_w"').replace('"h"', '"mask_path": "masks/0.png", "no_h"'))
    shutil.rmtree(tmp_path / ("train" if write is sets.nerf else "images"))
    for name, size in (("images_10", (4, 3)), ("images_2", (20, 15)), ("masks_2", (20, 15))):
        (tmp_path / name).mkdir()
        for i in range(3):
            PIL.Image.new("L", size, 9).save(tmp_path / name / f"{i}.png")
    found = frames(tmp_path)
    np.testing.assert_allclose(
        [f.camera.K for f in found], [[[35, 0, 10.125], [0, 36, 6.625], [0, 0, 1]]] * 3
    )
    assert [entry["listed"] for entry in logged] == [(30, 40)]


def test_an_image_is_not_its_own_missing_mask(tmp_path):
    sets.table(tmp_path, CAMERAS, lambda i, _: {"mask": f"masks/{i}.png"})
    with pytest.raises(InputError, match=r"the mask 'masks/0\.png' is missing"):
        frames(tmp_path)


@pytest.mark.parametrize(
    "lens", [{"camera_model": "OPENCV", "k4": 0.5}, {"k4": 0.5}, {"distortion_params": [0, 0, 0, 0.5, 0, 0]}]
)
def test_k4_of_a_perspective_lens_multiplies_the_eighth_power(tmp_path, lens, logged):
    tifffile.imwrite(tmp_path / "x.tif", np.indices((31, 61))[1].astype("f4"))
    frame = {"file_path": "x.tif", "transform_matrix": np.eye(4).tolist()}
    (tmp_path / "transforms.json").write_text(json.dumps({"fl_x": 25, "frames": [frame]} | lens))
    assert frames(tmp_path)[0].image[15, 50] == pytest.approx(30 + 20 * (1 + 0.5 * 0.8**8), abs=1e-3)
    assert len(logged) == (lens == {"k4": 0.5})
