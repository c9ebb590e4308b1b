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
from streamproc.geometry.camera import camera_from_wire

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


def test_namesakes_in_another_format_do_not_displace_the_images(tmp_path):
    sets.colmap_text(tmp_path, CAMERAS)
    for i in range(3):
        PIL.Image.new("L", (40, 30)).save(tmp_path / f"{i}.jpg")
    assert_same(frames(tmp_path), CAMERAS)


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


def opk_table(folder, header, separator, with_matrix, position=lambda camera: camera.position):
    sets.save_images(folder, CAMERAS)
    lines = [header]
    for i, camera in enumerate(CAMERAS):
        m = camera.R * [[1], [-1], [-1]]
        # The textbook's elements: m31 = sin φ, m32 = −sin ω cos φ, m21 = −cos φ sin κ.
        angles = np.degrees(
            [np.arctan2(-m[2, 1], m[2, 2]), np.arcsin(m[2, 0]), np.arctan2(-m[1, 0], m[0, 0])]
        )
        lines.append(separator.join(map(str, [i, *position(camera), *angles, *m.flat[: 9 * with_matrix]])))
    (folder / "cameras.txt").write_text("\n".join(lines))
    return folder


METASHAPE = (
    "# Cameras (3)\n# PhotoID, X, Y, Z, Omega, Phi, Kappa, r11, r12, r13, r21, r22, r23, r31, r32, r33"
)


@pytest.mark.parametrize("layout", [(METASHAPE, "\t", True), ("imageName X Y Z Omega Phi Kappa", " ", False)])
def test_omega_phi_kappa(tmp_path, layout):
    assert_same(frames(opk_table(tmp_path, *layout), LENS), CAMERAS)
    assert_same(frames(tmp_path / "cameras.txt", LENS, "source.axes=opengl"), CAMERAS)
    with pytest.raises(InputError, match="lacks the focal length"):
        opened(tmp_path)


def test_tabs_part_a_name_from_its_numbers(tmp_path):
    listing = opk_table(tmp_path, METASHAPE, "\t", True) / "cameras.txt"
    (tmp_path / "1.png").rename(tmp_path / "take  #b.png")
    listing.write_text(listing.read_text().replace("\n1\t", "\ntake  #b\t"))
    assert_same(frames(tmp_path, LENS), CAMERAS)
    listing.write_text(listing.read_text().replace("\n0\t", "\n0\tabout "))
    with pytest.raises(InputError, match=r"line 3: 'about .* is not a number"):
        opened(tmp_path, LENS)


def test_a_table_of_poses_goes_before_the_export_beside_it(tmp_path):
    sets.table(opk_table(tmp_path, METASHAPE, "\t", True), CAMERAS)
    assert_same(frames(tmp_path), CAMERAS)


def test_degrees_are_not_taken_for_lengths(tmp_path):
    opk_table(
        tmp_path, METASHAPE, "\t", True, lambda c: [*c.position[:2] / 1e4 + (9, 51), 90 + c.position[0]]
    )
    with pytest.raises(InputError, match="longitude and latitude"):
        opened(tmp_path, LENS)


def test_a_refusal_says_what_is_lacking(tmp_path):
    sets.colmap_binary(tmp_path, CAMERAS).unlink()
    with pytest.raises(InputError, match=r"lacks images\.bin"):
        opened(tmp_path)
    (tmp_path / "sparse/cameras.bin").rename(tmp_path / "database.db")
    with pytest.raises(InputError, match="no sparse model"):
        opened(tmp_path)


def test_a_fisheye_keeps_its_whole_field(tmp_path):
    lens = {"model": "fisheye", "fov": 160} | dict.fromkeys(("fx", "fy", "cx", "cy"))
    sets.table(tmp_path, CAMERAS[:1], lambda *_: lens)
    (frame,) = frames(tmp_path, "source.raw=true")
    edge = camera_from_wire(frame.camera, (30, 40)).rays(np.array([14.5]), np.array([39.5]))[1][0]
    assert np.degrees(np.arccos(edge @ CAMERAS[0].R[2])) == pytest.approx(80)
