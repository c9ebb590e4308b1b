"""From a preset's name or a TOML file, and `key=value` overrides, to a `Config`."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from streamproc.config.root import Config
from streamproc.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the presets inside the package; a checkout keeps them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"

# Setting one of these takes back the other, where that came from underneath.
_ALTERNATIVES = {"voxel": "shape", "shape": "voxel"}


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """Read a TOML file or a preset, then apply overrides such as `"solver.method=mlem"`."""
    values = {} if source is None else _read(source)
    for override in overrides:
        values = _merged(values, _parse_override(override))
    return Config.parse(values)


def _read(source: str | Path) -> dict[str, Any]:
    path = Path(source) if Path(source).is_file() else _preset(source)
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from error
    if "extends" in values:
        return _merged(_read(_preset(values.pop("extends"))), values)
    return values


def _preset(name: object) -> Path:
    if name not in preset_names():
        raise InputError(f"{str(name)!r} is neither a file nor a preset ({', '.join(preset_names())})")
    return PRESETS / f"{name}.toml"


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
