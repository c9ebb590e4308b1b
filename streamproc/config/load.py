"""From a preset's name or a TOML file, and `key=value` overrides, to a `Config`."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from streamproc.config.root import Config
from streamproc.config.section import explain
from streamproc.config.spelling import home_of, line_of, respelled
from streamproc.errors import InputError
from streamproc.textfile import read_text, read_toml

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the presets inside the package; a checkout keeps them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"

# Setting one of these takes back the other, where that came from underneath.
_ALTERNATIVES = {"voxel": "shape", "shape": "voxel"}


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """Read a TOML file or a preset, then apply overrides such as `"solver.method=mlem"`."""
    path = None if source is None else Path(source) if Path(source).is_file() else _preset(source)
    values, given = _read(path) if path else {}, dict[str, Any]()
    for override in overrides:
        parsed = respelled(_parse_override(override), Config)
        values, given = _merged(values, parsed), _merged(given, parsed)
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise InputError(_located(error, path, given)) from None


def _read(path: Path) -> dict[str, Any]:
    values = read_toml(path)
    try:
        values = respelled(values, Config)
        return _merged(_read(_preset(values.pop("extends"))), values) if "extends" in values else values
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _located(error: ValidationError, path: Path | None, overrides: Mapping[str, Any]) -> str:
    """The problems, after the file and line of the first unless that came from an override."""
    problem, message = error.errors()[0], explain(error)
    place = tuple(map(str, problem["loc"]))
    if unknown := re.search("unknown key '(.*?)'; (did you mean '(.*)')?", problem["msg"]):
        place, home = (*place, unknown[1]), home_of(unknown[1], Config)
        if home and (not unknown[2] or home.endswith(f".{unknown[1]}")):
            message = re.sub(r"(?<='; ).*", f"did you mean {home!r}?", message, count=1)
    overridden = place[0] in overrides and (len(place) < 2 or place[1] in _as_table(overrides[place[0]]))
    line = line_of(place, read_text(path)) if path and not overridden else None
    return f"{path}, line {line}: {message}" if line else message


def _as_table(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, dict) else {}


def _preset(name: object) -> Path:
    known, wanted = preset_names(), str(name).lower()
    if wanted not in known:
        nearest = "".join(f" Did you mean {match!r}?" for match in get_close_matches(wanted, known, 1))
        raise InputError(f"{str(name)!r} is neither a file nor a preset ({', '.join(known)}).{nearest}")
    return PRESETS / f"{wanted}.toml"


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes key=value, not {override!r}")
    value: Any
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text.strip()  # a shell strips the quotes of method="mlem"
    first, *rest = (part.strip() for part in key.split("."))
    for part in reversed(rest):
        value = {part: value}
    return {first: value}


def _merged(base: Mapping[str, Any], top: Mapping[str, Any], table: str = "") -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        if table == "volume" and key in _ALTERNATIVES and _ALTERNATIVES[key] not in top:
            merged.pop(_ALTERNATIVES[key], None)
        both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value, key) if both_tables else value
    return merged
