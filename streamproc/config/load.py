"""From a preset's name or a TOML file, and `key=value` overrides, to a `Config`."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from streamproc.config.root import Config
from streamproc.config.section import explain
from streamproc.config.spelling import home_of, line_of, respelled
from streamproc.config.tables import as_table, merged, parse_override
from streamproc.errors import InputError, suggestion
from streamproc.textfile import read_text, read_toml

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the presets inside the package; a checkout keeps them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """Read a TOML file or a preset, then apply overrides such as `"solver.method=mlem"`."""
    path = None if source is None else Path(source) if Path(source).is_file() else _preset(source)
    return config_from(_read(path) if path else {}, overrides, path)


def config_from(values: Mapping[str, Any], overrides: Iterable[str] = (), path: Path | None = None) -> Config:
    """Validate tables of settings with overrides on top. `path` is the file that they were read from."""
    base, given = values, dict[str, Any]()
    for override in overrides:
        parsed = respelled(parse_override(override), Config)
        values, given = merged(values, parsed), merged(given, parsed)
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        raise InputError(_located(error, path, given)) from None
    shared = as_table(values.get("calibration"))
    _check_regions(as_table(base.get("calibration")), as_table(given.get("calibration")), "calibration")
    for sensor, own in as_table(shared.get("sensors")).items():
        _check_regions(shared, own, f"calibration.sensors.{sensor}")
    return config


def _read(path: Path) -> dict[str, Any]:
    values = read_toml(path)
    try:
        values = respelled(values, Config)
        base = _read(_preset(values.pop("extends"))) if "extends" in values else {}
        _check_regions(as_table(base.get("calibration")), as_table(values.get("calibration")), "calibration")
        return merged(base, values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_regions(base: Mapping[str, Any], top: Mapping[str, Any], table: str) -> None:
    """Refuse regions that were laid out for a detector of another shape: lit sky might be taken for dark."""
    if "shape" in base and top.get("shape", base["shape"]) != base["shape"]:
        inherited = [key for key in ("active", "masked") if base.get(key) and key not in top]
        if inherited:
            raise InputError(
                f"{table}.shape is {top['shape']}, but {' and '.join(inherited)} would stay as they are for "
                f"{base['shape']}; set them too (masked = [] if the detector has no masked pixels)"
            )


def _located(error: ValidationError, path: Path | None, overrides: Mapping[str, Any]) -> str:
    """The problems, after the file and line of the first unless that came from an override."""
    problem, message = error.errors()[0], explain(error)
    place = tuple(map(str, problem["loc"]))
    if unknown := re.search("unknown key '(.*?)'; (did you mean '(.*)')?", problem["msg"]):
        place, home = (*place, unknown[1]), home_of(unknown[1], Config)
        if home and (not unknown[2] or home.endswith(f".{unknown[1]}")):
            message = re.sub(r"(?<='; ).*", f"did you mean {home!r}?", message, count=1)
    overridden = place[0] in overrides and (len(place) < 2 or place[1] in as_table(overrides[place[0]]))
    line = line_of(place, read_text(path)) if path and not overridden else None
    return f"{path}, line {line}: {message}" if line else message


def _preset(name: object) -> Path:
    known, wanted = preset_names(), str(name).lower()
    if wanted not in known:
        nearest = suggestion(wanted, known)
        raise InputError(f"{str(name)!r} is neither a file nor a preset ({', '.join(known)}).{nearest}")
    return PRESETS / f"{wanted}.toml"
