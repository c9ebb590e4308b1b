"""Released commands, flags, settings and wire fields must keep working."""

from pathlib import Path

from interface import interface

PINNED = set(Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines())


def test_nothing_released_has_gone():
    assert sorted(PINNED - interface()) == []


def test_what_is_new_is_pinned():
    assert sorted(interface() - PINNED) == [], "add these lines to tests/api/interface.txt"
