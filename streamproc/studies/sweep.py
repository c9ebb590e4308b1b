"""A study's TOML file, and the points of its sweep."""

import json
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import Field, NonNegativeInt

from streamproc.config.load import PRESETS, load_config
from streamproc.config.section import Section
from streamproc.errors import InputError
from streamproc.plugins import resolve
from streamproc.studies.study import KINDS, Study

SHIPPED = PRESETS / "studies"
_OPTIONS = "options."


class Size(Section):
    set: dict[str, Any] = Field(default_factory=dict)
    options: dict[str, Any] = Field(default_factory=dict)
    sweep: dict[str, Any] = Field(default_factory=dict)


class Plot(Section):
    x: str | None = None
    y: tuple[str, ...] = ()
    panels: str | None = None
    log: tuple[str, ...] = ()


class StudyFile(Size):
    kind: str
    description: str = ""
    config: str | None = None
    seed: NonNegativeInt = 0
    sizes: dict[str, Size] = Field(default_factory=dict)
    baseline: dict[str, Any] = Field(default_factory=dict)
    plot: Plot = Plot()


@dataclass(frozen=True)
class Point:
    labels: dict[str, Any]
    study: Study


@dataclass(frozen=True)
class Sweep:
    name: str
    size: str
    file: StudyFile
    points: list[Point]


def shipped_studies() -> dict[str, Path]:
    """A folder stands for all the studies in it. Files that begin with `_` are only there to be extended."""
    paths = (path for path in sorted(SHIPPED.rglob("[!_]*")) if path.is_dir() or path.suffix == ".toml")
    return {path.stem: path for path in paths}


def find_studies(name: str) -> list[Path]:
    shipped = shipped_studies()
    # The results of a study lie in a folder of its name, which must not hide it.
    own = Path(name).is_file() or any(Path(name).glob("*.toml"))
    if not own and name not in shipped:
        nearest = "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, shipped, 1))
        raise InputError(f"{name!r} is neither a file nor a study ({', '.join(shipped)}).{nearest}")
    path = Path(name) if own else shipped[name]
    return sorted(path.glob("[!_]*.toml")) if path.is_dir() else [path]


def read_study(path: Path) -> StudyFile:
    return StudyFile.parse(_read(path))


def load_sweep(
    path: Path, size: str = "quick", overrides: Iterable[str] = (), seed: int | None = None
) -> Sweep:
    """Every point is checked here, before anything runs. An override of a swept key ends its sweep."""
    try:
        file = read_study(path)
        if size not in file.sizes and size not in ("quick", "full"):
            raise InputError(
                f"no size {size!r}; the sizes are {', '.join({'quick': 0, 'full': 0} | file.sizes)}"
            )
        if seed is not None:
            file = file.model_copy(update={"seed": seed})
        return Sweep(
            path.stem, size, file, _points(file, file.sizes.get(size, Size()), overrides, path.parent)
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _points(file: StudyFile, size: Size, overrides: Iterable[str], folder: Path) -> list[Point]:
    kind = resolve("kind", file.kind, KINDS, Study)  # type: ignore[type-abstract]
    shared: dict[str, Any] = {}
    for layer in (file, size):
        shared |= _flat(layer.set) | _flat(layer.options, _OPTIONS)
    given = {key: value for override in overrides for key, value in _parse_override(override).items()}
    axes = _flat(file.sweep) | _flat(size.sweep)
    axes |= {key.removeprefix("sweep."): given.pop(key) for key in list(given) if key.startswith("sweep.")}
    choices = {key: _choices(key, values) for key, values in axes.items() if key not in given}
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
        points.append(Point(labels, kind(config, parsed, file.seed)))
    return points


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
    return [(value["name"], _flat({k: v for k, v in value.items() if k != "name"})) for value in values]


def _read(path: Path, seen: tuple[Path, ...] = ()) -> dict[str, Any]:
    """`extends` names a file beside this one, or a shipped study."""
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(str(error)) from error
    if "extends" not in values:
        return values
    name = str(values.pop("extends"))
    base = (path.parent / name if (path.parent / name).is_file() else find_studies(name)[0]).resolve()
    if base in seen:
        raise InputError(f"extends: {name} ends up extending itself")
    inherited = _read(base, (*seen, base))
    return _merged(
        {key: value for key, value in inherited.items() if key not in values or key != "sweep"}, values
    )


def _merged(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    tables = (key for key in top if isinstance(top[key], dict) and isinstance(base.get(key), dict))
    return {**base, **top, **{key: _merged(base[key], top[key]) for key in tables}}


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set takes key=value, not {override!r}")
    try:
        return _flat({key: tomllib.loads(f"value = {text}")["value"]})
    except tomllib.TOMLDecodeError:
        return {key: text}


def _with_whole_paths(options: Section, folder: Path) -> Section:
    """Workers have other working directories. A path is looked for beside the study's file first."""
    paths = {key: value.expanduser() for key, value in options if isinstance(value, Path)}
    found = {key: folder / path if (folder / path).exists() else path for key, path in paths.items()}
    return options.model_copy(update={key: path.resolve() for key, path in found.items()})
