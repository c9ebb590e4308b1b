"""From a study's file to the points of its sweep."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import structlog

from streamproc.config.load import load_config
from streamproc.config.section import Section
from streamproc.config.tables import flat, parse_override
from streamproc.errors import InputError
from streamproc.models.registry import model_class
from streamproc.plugins import resolve
from streamproc.studies.study import KINDS, Study
from streamproc.studies.study_file import Size, StudyFile

log = structlog.get_logger()

_OPTIONS = "options."


@dataclass(frozen=True)
class Point:
    labels: dict[str, Any]
    study: Study


def points_of(file: StudyFile, size: Size, overrides: Iterable[str], folder: Path) -> list[Point]:
    kind = resolve("kind", file.kind, KINDS, Study)  # type: ignore[type-abstract]
    shared: dict[str, Any] = {}
    for layer in (file, size):
        shared |= flat(layer.set) | flat(layer.options, _OPTIONS)
    given = {key: value for override in overrides for key, value in flat(parse_override(override)).items()}
    axes = flat(file.sweep) | flat(size.sweep)
    _check_baseline(file.baseline, axes)
    axes |= {key.removeprefix("sweep."): given.pop(key) for key in list(given) if key.startswith("sweep.")}
    choices = {key: _choices(key, values) for key, values in axes.items() if key not in given}
    for axis, steps in choices.items():
        for key in given.keys() & {key for _, changes in steps for key in changes}:
            log.warning("--set overrides steps of the sweep, which keep their names", key=key, axis=axis)
    source = file.config and (folder / file.config if (folder / file.config).is_file() else file.config)
    points = []
    for chosen in product(*choices.values()):
        values = shared | {key: value for _, changes in chosen for key, value in changes.items()} | given
        options = {
            key.removeprefix(_OPTIONS): values.pop(key) for key in list(values) if key.startswith(_OPTIONS)
        }
        config = load_config(source or None, [f"{key}={_toml(value)}" for key, value in values.items()])
        parsed = _with_whole_paths(kind.Options.parse(options, "options"), folder)
        labels = {key.removeprefix(_OPTIONS): label for key, (label, _) in zip(choices, chosen, strict=True)}
        model_class(config).Settings.parse(config.model, "model")
        points.append(Point(labels, kind(config, parsed, file.seed)))
        points[-1].study.trials()
    return points


def _check_baseline(baseline: Mapping[str, Any], axes: Mapping[str, Any]) -> None:
    """Against the file's own axes. An override may take a step away, and the ratios with it."""
    by_label = {key.removeprefix(_OPTIONS): key for key in axes}
    for name in baseline.keys() - {"figure"}:
        if name not in by_label:
            raise InputError(f"baseline.{name} is not an axis of the sweep")
        steps = [label for label, _ in _choices(by_label[name], axes[by_label[name]])]
        if baseline[name] not in steps:
            raise InputError(
                f"baseline.{name}: {baseline[name]!r} is not one of {', '.join(map(repr, steps))}"
            )


def _choices(key: str, values: Any) -> list[tuple[Any, dict[str, Any]]]:
    """The label and the changes of each step on an axis: values of one key, or named tables of several."""
    if not isinstance(values, list) or not values:
        raise InputError(f"sweep.{key} must be a list of at least one value")
    if not any(isinstance(value, dict) for value in values):
        return [(_toml(value) if isinstance(value, list) else value, {key: value}) for value in values]
    if not all(
        isinstance(value, dict) and isinstance(value.get("name"), str | float | int) for value in values
    ):
        raise InputError(f"sweep.{key}: every step must be a table with a name")
    return [(value["name"], flat({k: v for k, v in value.items() if k != "name"})) for value in values]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _with_whole_paths(options: Section, folder: Path) -> Section:
    """Workers have other working directories. A path is looked for beside the study's file first."""
    paths = {key: value.expanduser() for key, value in options if isinstance(value, Path)}
    found = {key: folder / path if (folder / path).exists() else path for key, path in paths.items()}
    return options.model_copy(update={key: path.resolve() for key, path in found.items()})
