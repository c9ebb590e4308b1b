"""COLMAP projects: a sparse model, and its images in a folder nearby."""

import re
from pathlib import Path

import numpy as np
import structlog

from streamproc.config.source import SourceConfig
from streamproc.datasets.colmap_files import CameraRecord, read_cameras, read_images, read_points
from streamproc.datasets.lenses import COLMAP_MODELS, Lens
from streamproc.datasets.listing import (
    Listing,
    Shot,
    convention_of,
    entries,
    rotation_from_quaternion,
)
from streamproc.errors import InputError

log = structlog.get_logger()

_MODEL_FOLDER = re.compile(r"(?i)sparse.*|colmap.*|model.*|text|txt|\d+")
_IMAGE_FOLDER = re.compile(r"(?i)images?(_\d+)?|input")


def list_colmap(path: Path, settings: SourceConfig) -> Listing | None:
    models = _models(path, 3) if path.is_dir() else [m for m in _models(path.parent, 0) if path in m.values()]
    if not models:
        return None
    files = models[0]
    if len(models) > 1:
        log.warning(
            "several COLMAP models; give another's folder to use it", used=str(files["images"].parent)
        )
    convention = convention_of(settings)
    lenses = {camera.id: _lens(camera) for camera in read_cameras(files["cameras"])}
    shots = []
    for image in sorted(read_images(files["images"]), key=lambda image: _natural(image.name)):
        try:
            if image.camera not in lenses:
                raise InputError(f"camera {image.camera} is not in {files['cameras'].name}")
            pose = convention.pose(rotation_from_quaternion(*image.pose[:4]), np.array(image.pose[4:]))
        except InputError as error:
            raise InputError(f"{image.where}: {error}") from None
        shots.append(Shot(image.name, image.where, lenses[image.camera], *pose))
    points = list(read_points(files["points3d"]).values()) if "points3d" in files else []
    scaled = np.reshape(points, (-1, 3)) * settings.scale
    return Listing(files["images"], _folders(path, files["images"].parent), shots, convention, scaled)


def _models(folder: Path, depth: int) -> list[dict[str, Path]]:
    """The files of each model in or below the folder, by role. Binary is preferred, as in COLMAP."""
    inside = entries(folder)
    files = {each.stem.lower(): each for each in reversed(inside) if each.suffix.lower() in (".bin", ".txt")}
    if {"cameras", "images"} <= files.keys():
        return [{role: files[role] for role in ("cameras", "images", "points3d") if role in files}]
    below = (each for each in inside if depth and _MODEL_FOLDER.fullmatch(each.name))
    return [model for each in below for model in _models(each, depth - 1)]


def _folders(given: Path, model: Path) -> list[Path]:
    """The project's folder, its folders of images from the largest size down, and the model's own."""
    root = model.resolve()
    while root != root.parent and _MODEL_FOLDER.fullmatch(root.name) and not _image_folders(root):
        if root == given.resolve() and root != model.resolve() and "sparse" not in root.name.lower():
            break
        root = root.parent
    return [root, *_image_folders(root), model, *_image_folders(root.parent)]


def _image_folders(folder: Path) -> list[Path]:
    return [each for each in entries(folder) if _IMAGE_FOLDER.fullmatch(each.name) and each.is_dir()]


def _lens(camera: CameraRecord) -> Lens:
    names = COLMAP_MODELS.get(camera.model, "").split()
    try:
        if names and len(names) != len(camera.parameters):
            raise InputError(f"{camera.model} has {len(names)} parameters, not {len(camera.parameters)}")
        if min(camera.width, camera.height) < 1:
            raise InputError("the width and height must be above 0")
        terms = dict(zip(names, camera.parameters, strict=False))
        # COLMAP counts from the corner of the first pixel.
        centre = (terms.get("cx", 0) - 0.5, terms.get("cy", 0) - 0.5)
        lens = Lens((terms.get("fx", terms.get("f")), terms.get("fy")), centre, (camera.height, camera.width))
        return lens.distorted(camera.model, terms)
    except InputError as error:
        raise InputError(f"{camera.where}: {error}") from None


def _natural(name: str) -> list[str]:
    """So that 2.jpg comes before 10.jpg."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())]
