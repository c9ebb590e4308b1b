"""Nested TOML tables: one from a `key=value` override, and one laid over another."""

import tomllib
from collections.abc import Mapping
from typing import Any

from streamproc.errors import InputError

# Setting one of these in `[volume]` takes back the other, where that came from underneath.
_ALTERNATIVES = {"voxel": "shape", "shape": "voxel"}


def parse_override(override: str) -> dict[str, Any]:
    """A dotted key and a TOML value."""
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


def merged(base: Mapping[str, Any], top: Mapping[str, Any], table: str = "") -> dict[str, Any]:
    result = dict(base)
    for key, value in top.items():
        if table == "volume" and key in _ALTERNATIVES and _ALTERNATIVES[key] not in top:
            result.pop(_ALTERNATIVES[key], None)
        both_tables = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value, key) if both_tables else value
    return result


def flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Every value under its dotted key."""
    leaves: dict[str, Any] = {}
    for key, value in table.items():
        leaves |= flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return leaves


def as_table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
