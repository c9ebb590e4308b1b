"""Forgiving how settings were typed, and finding where a wrong one stands."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from streamproc.errors import InputError

# These hold a name in lower case, or else a `module:Class`.
_PLUGIN_KEYS = ("method", "projector")


def respelled(values: Mapping[str, Any], schema: type[BaseModel]) -> dict[str, Any]:
    """Known keys and keywords in lower case, and paths with forward slashes."""
    result: dict[str, Any] = {}
    for written, value in values.items():
        key = written.lower() if written.lower() in (*schema.model_fields, "extends") else written
        if key in result:
            raise InputError(f"{key} is set twice, in different letter case")
        annotation: Any = schema.model_fields[key].annotation if key in schema.model_fields else None
        kinds = (annotation, *get_args(annotation))
        if isinstance(value, dict) and (table := next((each for each in kinds if _is_table(each)), None)):
            by_name = get_origin(annotation) is dict and all(isinstance(v, dict) for v in value.values())
            value = {k: respelled(v, table) for k, v in value.items()} if by_name else respelled(value, table)
        elif isinstance(value, str) and Path in kinds:
            if not value.replace("\xa0", " ").isprintable():
                raise InputError(
                    f"{key}: {value!r} has an escape in it; write paths with / or in 'single quotes'"
                )
            value = value.replace("\\", "/")
        elif isinstance(value, str) and ":" not in value:
            is_keyword = key in _PLUGIN_KEYS or any(get_origin(each) is Literal for each in kinds)
            value = value.strip().lower() if is_keyword else value
        result[key] = value
    return result


def home_of(key: str, schema: type[BaseModel]) -> str | None:
    """The dotted name of the nearest key in any table, for one that was put in the wrong table."""
    homes = {
        name: f"{table}.{name}"
        for table, field in schema.model_fields.items()
        if _is_table(field.annotation)
        for name in field.annotation.model_fields  # type: ignore[union-attr]
    }
    return next((homes[name] for name in get_close_matches(key.lower(), homes, 1, 0.8)), None)


def line_of(place: tuple[str, ...], text: str) -> int | None:
    """The line of TOML that comes nearest to setting the key at `place`."""
    wanted, table = [part.lower() for part in place], list[str]()
    depth, found = 0, None
    for number, line in enumerate(text.lower().split("\n"), 1):
        if header := re.match(r"\s*\[+([^],]+)]+\s*(#|$)", line):
            own = table = re.findall(r"[\w-]+", header[1])
        elif assignment := re.match(r"([^#=]+)=", line):
            own = table + re.findall(r"[\w-]+", assignment[1])
        else:
            continue
        shared = min(len(own), len(wanted))
        if own[:shared] == wanted[:shared] and shared > depth:
            depth, found = shared, number
    return found


def _is_table(annotation: Any) -> bool:
    return (
        get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel)
    )
