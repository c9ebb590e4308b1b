"""Writes the manual's pages of settings, commands and messages from the code: `make reference`.

A field is described by the docstring under it, or by `Field(description=...)`.
"""

import ast
import inspect
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
from pydantic import BaseModel
from typer.main import get_command

from streamproc.cli.main import app
from streamproc.config.root import Config
from streamproc.models.model import Model
from streamproc.models.registry import MODELS
from streamproc.plugins import resolve
from streamproc.studies.study import KINDS, Study
from streamproc.wire.inbound import INBOUND
from streamproc.wire.outbound import OUTBOUND
from streamproc_sim.scenario import SCENES, Scenario

FOLDER = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- Written from the code by `make reference`. Edit the descriptions there. -->"

_TYPE_NAMES = {bool: "boolean", int: "integer", float: "number", str: "text", Path: "path", Any: "any"}
_PLAIN_TYPE = re.compile(r"^(\d × )?(boolean|integer|number|text)\b(?! or) ?")
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
# Larger bounds only keep a number within its machine type.
_LARGEST_BOUND = 2**30


@cache
def _docstrings(module: Any) -> dict[tuple[str, str], str]:
    """The docstring under each field of a module's classes, by the names of class and field."""
    return {
        (owner.name, ast.unparse(field.target)): ast.literal_eval(below.value)
        for owner in ast.parse(inspect.getsource(module)).body
        if isinstance(owner, ast.ClassDef)
        for field, below in pairwise(owner.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def description(owner: type[BaseModel], name: str) -> str:
    """What a field means, or "" if neither its class nor a base says."""
    bases = (base for base in owner.__mro__ if name in getattr(base, "model_fields", ()))
    found = (_docstrings(inspect.getmodule(base)).get((base.__name__, name)) for base in bases)
    text = " ".join((owner.model_fields[name].description or next(filter(None, found), "")).split())
    return text and f"{text.removesuffix('.')}."


def _kinds_in(kind: Any) -> Iterator[type]:
    """The classes that a type mentions, through unions, tuples and maps."""
    if isinstance(kind, type):
        yield kind
    for inner in get_args(kind):
        yield from _kinds_in(inner)


def _records_in(kind: Any) -> list[type[BaseModel]]:
    return [each for each in _kinds_in(kind) if issubclass(each, BaseModel)]


def _type_name(kind: Any, link: bool) -> str:
    origin, inner = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _type_name(inner[0], link) + _bounds(inner[1:])
    if origin is Literal:
        return ", ".join(f"`{json.dumps(each)}`" for each in inner)
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(_type_name(each, link) for each in inner if each is not NoneType))
    if origin is tuple:
        names = [_type_name(each, link) for each in inner if each is not ...]
        if ... in inner:
            return f"list of {names[0]}"
        return f"{len(names)} × {names[0]}" if len(set(names)) == 1 else f"list of {len(names)}"
    if origin is dict:
        return f"map of {_type_name(inner[1], link)}"
    if np.ndarray in (kind, origin) or getattr(origin, "__name__", "") == "NDArray":
        return "array"
    if kind in _TYPE_NAMES:
        return _TYPE_NAMES[kind]
    return f"[{kind.__name__}](#{kind.__name__.lower()})" if link else "table"


def _bounds(constraints: Any) -> str:
    flat = [inner for each in constraints for inner in getattr(each, "metadata", [each])]
    limits = [(sign, getattr(each, key, None)) for key, sign in _BOUNDS.items() for each in flat]
    shown = [f" {sign}{x:g}" for sign, x in limits if x is not None and abs(x) < _LARGEST_BOUND]
    return ",".join(shown)


def _entry(usage: str, notes: list[str], meaning: str) -> str:
    about = ", ".join(filter(None, notes))
    return f"- `{usage}`{about and f' ({about})'}: {meaning}"


def _field_entry(owner: type[BaseModel], name: str, prefix: str = "", link: bool = False) -> str:
    field = owner.model_fields[name]
    usage, kind = prefix + name, _type_name(field.annotation, link) + _bounds(field.metadata)
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    if default not in (None, (), {}) and not _records_in(field.annotation):
        shown = json.dumps(default, default=str)
        # The default shows the type, so only choices and bounds are left to say.
        usage, kind = f"{usage}={shown}", "" if kind == f"`{shown}`" else _PLAIN_TYPE.sub("", kind)
    # A camera's `model` is a tag, whose value says all.
    meaning = description(owner, name) or ("Names the model." if name == "model" else "")
    return _entry(usage, [kind, "required" * field.is_required()], meaning)


def _keys(owner: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, field in owner.model_fields.items():
        yield prefix + name, _field_entry(owner, name, prefix)
        for inner in _records_in(field.annotation):
            if not issubclass(owner, inner):  # a sensor's own calibration repeats the keys above it
                yield from _keys(inner, f"{prefix}{name}.")


class _Page:
    """Writes sections. Entries that an earlier section has too become a link to it, if that halves them."""

    def __init__(self) -> None:
        self._first_titles: dict[str, str] = {}

    def section(self, title: str, about: str, entries: dict[str, str]) -> Iterator[str]:
        names_by_title = defaultdict[str, list[str]](list)
        for name, entry in entries.items():
            names_by_title[self._first_titles.setdefault(entry, title)].append(name)
        links = []
        for earlier, names in names_by_title.items():
            anchor = re.sub(r"[^\w -]", "", earlier).lower().replace(" ", "-")
            link = f"- {', '.join(f'`{name}`' for name in names)}: As in [{earlier}](#{anchor})."
            if earlier != title and 2 * len(link) < sum(len(entries[name]) for name in names):
                links.append(link)
                entries = {name: entry for name, entry in entries.items() if name not in names}
        yield from filter(None, (f"## {title}", about, "\n".join([*entries.values(), *links])))

    def table(self, title: str, owner: type[BaseModel], about: str = "") -> Iterator[str]:
        return self.section(title, about, dict(_keys(owner)))


def settings() -> Iterator[str]:
    page = _Page()
    yield "# Settings"
    yield (
        "These are the tables of a [configuration](conventions.md#configuration). Each key is shown as "
        "`key=default`, with the default that holds where no preset says otherwise. The values that it "
        "may take are in brackets. `[simulator]` has [its own page](simulator-settings.md)."
    )
    for name, field in Config.model_fields.items():
        for owner in _records_in(field.annotation):
            yield from page.table(f"`[{name}]`", owner, description(Config, name))
    for name in MODELS:
        if name != "shift-and-add":  # every method on a track has the layer model's keys
            title = "on a track" if name == "layers" else f"for `{name}`"
            yield from page.table(f"`[model]` {title}", resolve("model", name, MODELS, Model).Settings)


def simulator_settings() -> Iterator[str]:
    page = _Page()
    yield "# Settings of the simulator and of studies"
    yield (
        "`simulator.scene` names one of the [scenes](scenes.md), and `simulator.pass_id` names its pass. "
        "The other keys of `[simulator]` depend on the scene, and a [study](../how-to/studies.md)'s "
        "`[options]` on its kind. Each is shown as `key=default`. In the airglow scene, brightness is "
        "relative to the layer's mean in `p12`."
    )
    for name in SCENES:
        yield from page.table(f"Scene `{name}`", resolve("scene", name, SCENES, Scenario).Settings)
    for name in KINDS:
        yield from page.table(f"Study kind `{name}`", resolve("kind", name, KINDS, Study).Options)


def commands() -> Iterator[str]:
    page = _Page()
    yield "# Commands"
    yield (
        "Every command exits with 0 on success, with 2 and a message that names the cause for bad input or "
        "configuration, and with 1 for anything else. `streamproc --version` prints the version."
    )
    for name, command in sorted(get_command(app).commands.items()):
        entries, hints = {}, get_type_hints(inspect.unwrap(command.callback))
        for each in command.params:
            flags = ", ".join(flag for flag in each.opts + each.secondary_opts if flag.startswith("-"))
            value = "" if getattr(each, "is_flag", False) else each.metavar or each.name.upper()
            if choices := [kind for kind in _kinds_in(hints[each.name]) if issubclass(kind, Enum)]:
                value = "{" + ",".join(choice.value for choice in choices[0]) + "}"
            is_unset = each.default is None or each.default is False or each.default == ""
            default = "required" if each.required else "" if is_unset else f"default `{each.default}`"
            usage = f"{flags} {value}{'...' * (each.multiple or each.nargs < 0)}".strip()
            entries[flags or value] = _entry(usage, [default], each.help or "")
        yield from page.section(f"`streamproc {name}`", inspect.cleandoc(command.help), entries)


def messages() -> Iterator[str]:
    page = _Page()
    yield "# Messages"
    yield (
        "These are the fields of every message on [the wire](wire.md), shown as `field=default`. A sensor "
        "sends the first three kinds, and the daemon publishes the others. Every message also has `v`, "
        "which is 1, and `kind`, which is its heading here. The maps that messages hold follow them."
    )
    titles = {owner: f"`{kind}`" for kind, owner in (INBOUND | OUTBOUND).items()}
    waiting = list(titles)
    while waiting:
        owner = waiting.pop(0)
        for field in owner.model_fields.values():
            waiting += [inner for inner in _records_in(field.annotation) if inner not in titles]
            titles |= {inner: inner.__name__ for inner in _records_in(field.annotation)}
        names = (name for name in owner.model_fields if name not in ("v", "kind"))
        entries = {name: _field_entry(owner, name, link=True) for name in names}
        yield from page.section(titles[owner], inspect.cleandoc(owner.__doc__ or ""), entries)


def pages() -> dict[Path, str]:
    return {
        FOLDER / f"{write.__name__.replace('_', '-')}.md": "\n\n".join([*write(), NOTICE]) + "\n"
        for write in (settings, simulator_settings, commands, messages)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
