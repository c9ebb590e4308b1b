"""Released commands, flags, settings and wire fields must keep working."""

from pathlib import Path

from typer.testing import CliRunner

from interface import interface
from streamproc.cli.main import app
from streamproc.wire.outbound import OUTBOUND

PINNED = set(Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines())


def test_nothing_released_has_gone():
    assert sorted(PINNED - interface()) == []


def test_what_is_new_is_pinned():
    assert sorted(interface() - PINNED) == [], "add these lines to tests/api/interface.txt"


def test_the_help_names_every_preset_and_topic():
    presets = [each.stem for each in (Path(__file__).parents[2] / "configs").glob("*.toml")]
    for command, names in (("run", presets), ("watch", OUTBOUND)):
        text = "".join(CliRunner().invoke(app, [command, "--help"]).output.split())
        assert names and all(name in text for name in names)
