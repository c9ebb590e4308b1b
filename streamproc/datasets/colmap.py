"""COLMAP projects: a sparse model, and its images in a folder nearby."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import structlog

from streamproc.config.source import SourceConfig
from streamproc.datasets.colmap_files import CameraRecord, read_cameras, read_images, read_points
from streamproc.datasets.finder import find_images, reduction
from streamproc.datasets.images import read_layout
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

Model = dict[str, Path]
"""The files of a model, by role."""

_MODEL_FOLDER = re.compile(r"(?i)sparse.*|colmap.*|model.*|text|txt|\d+")
_IMAGE_FOLDER = re.compile(r"(?i)images?(_\d+)?|input")


def list_colmap(path: Path, settings: SourceConfig) -> Listing | None:
    if path.is_dir():
        stages = (each for each in entries(path) if each.name.lower() in ("distorted", "dense"))
        models = _models(path, 3) or next(filter(None, (_models(each, 3) for each in stages)), [])
    else:
        models = [each for each in _models(path.parent, 0) if path in each.values()]
    if not models:
        return None
    files = _largest(models)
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
    folders = _folders(path, files["images"].parent)
    images = None if settings.images else _own_images(files, shots, folders)
    return Listing(files["images"], folders, shots, convention, scaled, timeless=True, images=images)


def _largest(models: Sequence[Model]) -> Model:
    """COLMAP numbers its models as it finds them, and the first may hold only a few images."""
    if len(models) == 1:
        return models[0]
    sizes: dict[str, int] = {}
    for each in models:
        try:
            sizes[str(each["images"].parent)] = len(read_images(each["images"]))
        except InputError:
            sizes[str(each["images"].parent)] = 0
    largest = max(models, key=lambda each: sizes[str(each["images"].parent)])
    log.warning(
        "several COLMAP models: the largest is used; give another's folder to use it",
        used=str(largest["images"].parent),
        images=sizes,
    )
    return largest


def _own_images(model: Model, shots: Sequence[Shot], folders: Sequence[Path]) -> Path | None:
    """The one folder whose images these cameras took.

    A project may keep originals, undistorted copies and reduced copies, all under the same names.
    """
    distorted, holding, foreign = _is_distorted(model), [], []
    for folder in dict.fromkeys(folders):
        paths = find_images([shot.name for shot in shots], [folder], reduced_too=False)[0]
        if found := [(shot, path) for shot, path in zip(shots, paths, strict=True) if path]:
            if _is_for_other_cameras(folder, model, distorted):
                foreign.append(folder)
            else:
                shot, path = found[0]
                is_input = folder.name.lower() == "input"
                # What speaks against the folder, the weightiest first.
                doubts = (
                    len(found) < len(shots) / 2,
                    not is_input if folders[0].name == "distorted" else is_input and not distorted,
                    not folder.is_relative_to(folders[0]),
                    read_layout(path)[0] != shot.lens.shape,
                    not shot.name.lower().endswith(path.suffix.lower()),
                )
                holding.append((folder, *doubts))
    if foreign and not holding:
        cameras, images = ("distorted", "undistorted") if distorted else ("undistorted", "distorted")
        raise InputError(
            f"{model['cameras']} has {cameras} cameras, and their images are lacking: those in {foreign[0]} "
            f"are {images}. Give the other model, or --set source.images=FOLDER"
        )
    if not holding:
        return None
    (best, *rank), *others = sorted(holding, key=lambda each: each[1:])
    rivals = [
        each for each, *its in others if its == rank and each.parent == best.parent and not reduction(each)
    ]
    if rivals and distorted:
        log.warning(
            "two folders hold the images' names", used=str(best), fix=f"or --set source.images={rivals[0]}"
        )
    return best


def _is_for_other_cameras(folder: Path, model: Model, distorted: bool) -> bool:
    """`input` goes with the model in `distorted`, and other images with the model in `sparse` beside them."""
    if not _IMAGE_FOLDER.fullmatch(folder.name):
        return False
    owners = _models(folder.parent / ("distorted/sparse" if folder.name.lower() == "input" else "sparse"), 1)
    if not owners or any(each["cameras"].samefile(model["cameras"]) for each in owners):
        return False
    try:
        return all(_is_distorted(each) != distorted for each in owners)
    except InputError:
        return False


def _is_distorted(model: Model) -> bool:
    return any(
        lens.distortion or lens.bend or lens.fisheye for lens in map(_lens, read_cameras(model["cameras"]))
    )


def _models(folder: Path, depth: int) -> list[Model]:
    """The models in or below the folder. Binary is preferred, as in COLMAP."""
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
    # The originals of dense/0 are two folders up.
    above = root.parent.parent if root.parent.name == "dense" else root.parent
    return [root, *_image_folders(root), model, *_image_folders(above)]


def _image_folders(folder: Path) -> list[Path]:
    found = (each for each in entries(folder) if _IMAGE_FOLDER.fullmatch(each.name) and each.is_dir())
    return sorted(found, key=reduction)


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
