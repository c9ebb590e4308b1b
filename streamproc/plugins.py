"""Finding a solver, model or scene by the name that a configuration gives."""

import importlib
from collections.abc import Mapping
from typing import TypeVar

from streamproc.errors import InputError, suggestion

Base = TypeVar("Base")


def resolve(key: str, name: str, built_in: Mapping[str, str], base: type[Base]) -> type[Base]:
    """The class behind a built-in name or a `module:Class` path. Only that module is imported."""
    path = built_in.get(name, name)
    if ":" not in path:
        nearest = suggestion(name, built_in)
        raise InputError(f"{key}: {name!r} is not one of {', '.join(built_in)} or module:Class.{nearest}")
    module, _, attribute = path.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{key}: cannot load {path!r}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{key}: {path!r} is not a subclass of {base.__name__}")
    return found
