import json
import re
import unicodedata

import numpy as np
import PIL.Image
import pytest
import tifffile

import image_sets as sets
from image_sets import assert_same, frames, opened, ring
from streamproc.datasets import colmap_files
from streamproc.datasets.lenses import COLMAP_MODELS
from streamproc.errors import InputError
from streamproc.geometry.camera import camera_from_wire

CAMERAS = ring(4)[:2] + ring(4, (24, 20))[2:]
TEXT_WRITERS = [sets.middlebury, sets.colmap_text, sets.nerf, sets.table]


@pytest.mark.parametrize("write", sets.WRITERS)
def test_every_format_gives_the_same_frames(tmp_path, write):
    listing = write(tmp_path / "my set", CAMERAS)
    for source in (tmp_path / "my set", listing, listing.parent, tmp_path):
        *found, end = data_set = opened(source)
        assert_same(found, CAMERAS)
        assert (len(data_set), end.pass_id, end.frames) == (4, "my_set", {"camera": 4})


@pytest.mark.parametrize("write", TEXT_WRITERS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_saved_on_windows(tmp_path, write, encoding):
    listing = write(tmp_path, CAMERAS)
    text = listing.read_text().replace("./train/", "C:\\\\Users\\\\Zoë\\\\train\\\\").replace(".png", ".PNG")
    if write is not sets.nerf:
        text = "Zoë's cameras\n\n" + re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))
    listing.unlink()
    listing.with_name(listing.name.upper()).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_same(frames(tmp_path), CAMERAS)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("café", "cp1252"), ("Снимок", "cp1251"), ("表示", "cp932"), ("相机", "gbk"), ("사진", "cp949")],
)
def test_names_in_a_code_page_are_found(tmp_path, name, encoding):
    listing = sets.table(tmp_path, CAMERAS, lambda i, _: {"file": f"{name}\\{name} {i}.png"})
    listing.write_bytes(listing.read_text("utf-8").encode(encoding))
    on_disk = unicodedata.normalize("NFD", name)
    (tmp_path / on_disk).mkdir()
    for i in range(4):
        (tmp_path / f"{i}.png").rename(tmp_path / on_disk / f"{on_disk} {i}.png")
    assert_same(frames(tmp_path), CAMERAS)


@pytest.mark.parametrize("write", sets.WRITERS)
def test_missing_images_are_skipped_with_one_warning(tmp_path, write, logged):
    write(tmp_path, CAMERAS)
    for path in tmp_path.rglob("[02].png"):
        path.unlink()
    *found, end = opened(tmp_path)
    assert_same(found, CAMERAS[1::2])
    assert [frame.seq for frame in found] == [0, 1] and end.frames == {"camera": 2}
    assert [(entry["event"], entry["count"]) for entry in logged] == [("missing images skipped", 2)]


def test_a_missing_image_is_not_replaced_by_a_namesake(tmp_path):
    sets.nerf(tmp_path, CAMERAS)
    (tmp_path / "train" / "0.png").rename(tmp_path / "0.png")
    assert_same(frames(tmp_path), CAMERAS[1:])


def test_images_elsewhere(tmp_path):
    sets.colmap_text(tmp_path / "model", CAMERAS)
    (tmp_path / "model" / "images").rename(tmp_path / "photos")
    with pytest.raises(InputError, match=r"none of its 4 images .* source\.images"):
        opened(tmp_path / "model")
    assert_same(frames(tmp_path / "model", f"source.images={tmp_path / 'photos'}"), CAMERAS)


def test_nerf_with_a_shared_field_of_view_and_one_frame_of_its_own(tmp_path):
    listing = sets.nerf(tmp_path, ring(3))
    own, *others = json.loads(listing.read_text())["frames"]
    bare = [{key: frame[key] for key in ("file_path", "transform_matrix")} for frame in others]
    listing.write_text(json.dumps({"camera_angle_x": np.pi / 2, "frames": [own, *bare]}))
    (tmp_path / "transforms_test.json").write_text(json.dumps({"frames": [own]}))
    first, second, _ = frames(tmp_path)
    np.testing.assert_allclose(first.camera.K, ring(3)[0].K)
    np.testing.assert_allclose(second.camera.K, [[20, 0, 19.5], [0, 20, 14.5], [0, 0, 1]])


def test_resized_images_get_a_resized_camera_and_turned_ones_a_message(tmp_path):
    sets.colmap_text(tmp_path, ring(1))
    PIL.Image.new("L", (20, 15)).save(tmp_path / "images" / "0.png")
    np.testing.assert_allclose(frames(tmp_path)[0].camera.K, [[35, 0, 10.125], [0, 36, 6.625], [0, 0, 1]])
    PIL.Image.new("L", (30, 40)).save(tmp_path / "images" / "0.png")
    with pytest.raises(InputError, match=r"images\.txt, line 2: 0\.png: the image is 30 × 40.*turned"):
        opened(tmp_path)


TERMS = {"f": 50, "fx": 50, "fy": 54, "cx": 33, "cy": 23, "omega": 0.8, "alpha": 0.6, "beta": 1.1}
TERMS |= {
    "k1": -0.11,
    "k2": 0.04,
    "k3": 0.02,
    "k4": -0.03,
    "k5": 0.015,
    "k6": 0.01,
    "p1": 0.012,
    "p2": -0.009,
}
TERMS |= {"sx1": 0.011, "sx2": -0.02, "sy1": 0.007, "sy2": 0.03}
# Where pycolmap 4.2.1 puts the point (0.44, -0.3, 1).
COLMAP_PIXELS = {
    "SIMPLE_PINHOLE": (55.0000, 8.0000),
    "PINHOLE": (55.0000, 6.8000),
    "SIMPLE_RADIAL": (54.3137, 8.4679),
    "RADIAL": (54.3845, 8.4197),
    "OPENCV": (53.9242, 7.6820),
    "OPENCV_FISHEYE": (52.7328, 8.4695),
    "FULL_OPENCV": (54.0867, 7.5624),
    "FOV": (54.8491, 6.9111),
    "SIMPLE_RADIAL_FISHEYE": (52.6828, 9.5799),
    "RADIAL_FISHEYE": (52.7292, 9.5483),
    "THIN_PRISM_FISHEYE": (52.4759, 8.9220),
    "RAD_TAN_THIN_PRISM_FISHEYE": (52.4362, 8.9848),
    "SIMPLE_DIVISION": (54.3534, 8.4408),
    "DIVISION": (54.3534, 7.2761),
    "SIMPLE_FISHEYE": (53.2153, 9.2168),
    "FISHEYE": (53.2153, 8.1142),
    "EUCM": (53.2346, 8.1000),
}


@pytest.mark.parametrize("model", COLMAP_MODELS)
def test_lens_models_agree_with_colmap(tmp_path, model):
    """Each pixel holds its own COLMAP coordinate, so the frame shows where in the file a point is seen."""
    from scipy.ndimage import map_coordinates

    parameters = " ".join(str(TERMS[name]) for name in COLMAP_MODELS[model].split())
    (tmp_path / "cameras.txt").write_text(f"1 {model} 64 48 {parameters}\n")
    (tmp_path / "images.txt").write_text("1 1 0 0 0 0 0 0 1 x.tif\n\n2 1 0 0 0 0 0 0 1 y.tif\n\n")
    for name, ramp in zip("yx", np.indices((48, 64)) + 0.5, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", ramp)
    found = frames(tmp_path)
    place = camera_from_wire(found[0].camera, (48, 64)).project(np.array([[0.44, -0.3, 1]]))
    seen = [map_coordinates(frame.image, place, order=1)[0] for frame in found]
    np.testing.assert_allclose(seen, COLMAP_PIXELS[model], atol=0.004)


def test_real_colmap_points_reproject_to_a_pixel(data):
    model = data / "colmap-table" / "sparse" / "0"
    cameras = {each.shot.name: each.camera for each in opened(data / "colmap-table").found}
    points, errors = colmap_files.read_points(model / "points3D.bin"), []
    for image in colmap_files.read_images(model / "images.bin"):
        matched = image.features[image.features["point"] >= 0]
        rows, cols = cameras[image.name].project(np.array([points[each] for each in matched["point"]]))
        errors += list(np.hypot(cols + 0.5 - matched["xy"][:, 0], rows + 0.5 - matched["xy"][:, 1]))
    print(f"{len(errors)} observations, mean error {np.mean(errors):.3f} px")
    assert len(errors) == 10461 and np.mean(errors) < 1.05


@pytest.mark.parametrize(
    ("write", "old", "new", "cause"),
    [
        (sets.middlebury, "1.png 70.0", "1.png", r"line 3: expected a file name and 21 numbers, found 20"),
        (sets.middlebury, "1.png 70.0", "1.png seventy", r"line 3: 'seventy' is not a number"),
        (sets.colmap_text, " 3 3.png", " 9 3.png", r"line 2: camera 9 is not in cameras\.txt"),
        (sets.nerf, '"fl_x": 70.0', '"fl_x": null', r"frames\[0\]: fl_x: 'null' is not a number"),
        (sets.nerf, '"frames"', '"views"', r'list of "frames"'),
        (sets.table, "qz", "other", r"line 1: the rotation lacks the column qz"),
        (sets.table, "cy", "other", r"line 1: give both cx and cy"),
        (sets.table, ",70.0,", ",1e300,", r"line 2: 0\.png: .*out of range"),
        (sets.table, "fx", "f (mm)", r"line 1: fx is in 'mm'"),
        (sets.table, "fx", "other", r"line 1: no column gives the focal length"),
        (sets.table, "2024-03-14T", "03/04/2024 ", r"line 2: time: .*source\.dates"),
    ],
)
def test_faults_name_file_place_and_cause(tmp_path, write, old, new, cause):
    listing = write(tmp_path, CAMERAS)
    listing.write_text(listing.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{listing.name}.*{cause}"):
        opened(tmp_path)


def test_a_binary_model_cut_anywhere_is_an_input_error(tmp_path):
    listing = sets.colmap_binary(tmp_path, CAMERAS[:1])
    whole = listing.read_bytes()
    for size in range(0, len(whole), 5):
        listing.write_bytes(whole[:size])
        with pytest.raises(InputError):
            opened(tmp_path)


def test_what_is_not_a_data_set(tmp_path):
    sets.save_images(tmp_path, CAMERAS)
    (tmp_path / "notes.bin").write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(InputError, match=r"holds none of: .*COLMAP"):
        opened(tmp_path)
    (tmp_path / "more.csv").write_text(sets.table(tmp_path, CAMERAS).read_text())
    with pytest.raises(InputError, match=r"several lists of cameras \(more\.csv, poses\.csv\)"):
        opened(tmp_path)


def test_a_parameter_file_that_was_cut_short_is_reported(tmp_path, logged):
    listing = sets.middlebury(tmp_path, CAMERAS)
    listing.write_text("\n".join(listing.read_text().splitlines()[:3]))
    assert_same(frames(tmp_path), CAMERAS[:2])
    assert [(entry["found"], entry["of"]) for entry in logged] == [(2, 4)]
