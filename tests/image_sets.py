"""A glowing ball seen by a ring of cameras, saved in each format as its documentation describes."""

import json
import struct
from dataclasses import replace

import numpy as np
import PIL.Image
from scipy.spatial.transform import Rotation

from streamproc.config.load import load_config
from streamproc.datasets.sources import open_data_set
from support import look_at

CENTRE, RADIUS = np.array([0.2, -0.1, 0.15]), 0.4
BOX = ["volume.lower=[-1, -1, -1]", "volume.upper=[1, 1, 1]", "volume.shape=[16, 16, 16]"]


def ring(count=6, shape=(30, 40)):
    angles = 0.3 + np.arange(count) * 2 * np.pi / count
    cameras = [look_at([5 * np.cos(a), 5 * np.sin(a), 1.5], [0, 0, 0], 70, shape) for a in angles]
    offset = np.array([[0, 0, 1.25], [0, 2, -0.75], [0, 0, 0]])
    return [replace(camera, K=camera.K + offset) for camera in cameras]


def chords(camera):
    origins, directions = camera.pixel_rays()
    miss = np.linalg.norm(np.cross(CENTRE - origins, directions), axis=-1)
    return 2 * np.sqrt(np.maximum(RADIUS**2 - miss**2, 0))


def photograph(camera):
    return np.rint(chords(camera)[..., None] * [300, 200, 100]).astype("u1")


def save_images(folder, cameras):
    folder.mkdir(parents=True, exist_ok=True)
    for index, camera in enumerate(cameras):
        PIL.Image.fromarray(photograph(camera)).save(folder / f"{index}.png")


def quaternion(matrix):
    return np.roll(Rotation.from_matrix(matrix).as_quat(), 1).tolist()


def _lines(path, rows, separator=" "):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return path


def middlebury(folder, cameras):
    save_images(folder, cameras)
    rows = [[f"{i}.png", *c.K.flat, *c.R.flat, *(-c.R @ c.position)] for i, c in enumerate(cameras)]
    return _lines(folder / "cameras.dat", [[len(cameras)], *rows])


def _from_corner(camera):
    return [camera.K[0, 0], camera.K[1, 1], camera.K[0, 2] + 0.5, camera.K[1, 2] + 0.5]


def colmap_text(folder, cameras):
    save_images(folder / "images", cameras)
    (model := folder / "sparse" / "0").mkdir(parents=True)
    _lines(
        model / "cameras.txt",
        [[i, "PINHOLE", *c.shape[::-1], *_from_corner(c)] for i, c in enumerate(cameras)],
    )
    rows = [["# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME"]]
    for i, c in reversed(list(enumerate(cameras))):
        rows += [[i + 7, *quaternion(c.R), *(-c.R @ c.position), i, f"{i}.png"], [1.5, 2.5, -1] * i]
    return _lines(model / "images.txt", rows)


def colmap_binary(folder, cameras):
    save_images(folder / "images", cameras)
    (model := folder / "sparse").mkdir()
    lenses = images = struct.pack("<Q", len(cameras))
    for i, c in enumerate(cameras):
        lenses += struct.pack("<IiQQ4d", i, 1, *c.shape[::-1], *_from_corner(c))
        images += struct.pack("<I7dI", i, *quaternion(c.R), *(-c.R @ c.position), i)
        images += f"{i}.png\0".encode() + struct.pack("<Qddq", 1, 1.5, 2.5, -1)
    (model / "cameras.bin").write_bytes(lenses)
    (model / "images.bin").write_bytes(images)
    return model / "images.bin"


def nerf(folder, cameras):
    save_images(folder / "train", cameras)
    frames = []
    for i, c in enumerate(cameras):
        right, down, forward = c.R
        matrix = [*np.column_stack([right, -down, -forward, c.position]).tolist(), [0, 0, 0, 1]]
        lens = dict(zip(("fl_x", "fl_y", "cx", "cy", "h", "w"), [*_from_corner(c), *c.shape], strict=True))
        frames.append({"file_path": f"./train/{i}" + ".png" * (i % 2), "transform_matrix": matrix} | lens)
    (folder / "transforms_train.json").write_text(json.dumps({"frames": frames}, indent=1))
    return folder / "transforms_train.json"


def table(folder, cameras, columns=lambda index, camera: {}):
    """`columns` adds to each row, or takes a column out with None."""
    save_images(folder, cameras)
    rows = []
    for i, c in enumerate(cameras):
        row = {"file": f"{i}.png", "time": f"2024-03-14T12:00:{i:02}Z"} | dict(
            zip("xyz", c.position, strict=True)
        )
        row |= dict(zip(("qw", "qx", "qy", "qz"), quaternion(c.R), strict=True))
        row |= {"fx": c.K[0, 0], "fy": c.K[1, 1], "cx": c.K[0, 2], "cy": c.K[1, 2]} | columns(i, c)
        rows.append({name: value for name, value in row.items() if value is not None})
    return _lines(folder / "poses.csv", [list(rows[0]), *(row.values() for row in rows)], ",")


WRITERS = [middlebury, colmap_text, colmap_binary, nerf, table]


def opened(path, *overrides):
    return open_data_set(path, load_config(None, overrides).source)


def frames(path, *overrides):
    return list(opened(path, *overrides))[:-1]


def assert_same(found, cameras):
    assert len(found) == len(cameras)
    for frame, camera in zip(found, cameras, strict=True):
        for name in ("K", "R", "position"):
            np.testing.assert_allclose(getattr(frame.camera, name), getattr(camera, name), atol=1e-6)
        np.testing.assert_array_equal(frame.image, photograph(camera).sum(axis=2))
