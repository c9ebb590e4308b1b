import json
from types import SimpleNamespace

import pytest
import structlog

from streamproc import logs


@pytest.fixture
def log(capsys, monkeypatch):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(logs, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    before = structlog.get_config()
    logs.configure_logging()
    yield structlog.get_logger(), clock, lambda: list(map(json.loads, capsys.readouterr().err.splitlines()))
    structlog.configure(**before)


def test_repeats_are_held_back_and_counted_while_other_causes_show(log):
    logger, clock, lines = log
    for seq in range(100):
        logger.warning("rejected", cause=f"seq {seq} of 'name {chr(97 + seq % 26)}' came before")
    logger.warning("rejected", cause="something\nelse")
    assert [line["cause"][:5] for line in lines()] == [*(f"seq {seq}" for seq in range(5)), "somet"]
    clock.now_s = 11
    logger.warning("rejected", cause="seq 100 of 'x' came before")
    assert lines()[0]["suppressed"] == 95


def test_ever_new_causes_are_limited_too(log):
    logger, _, lines = log
    for length in range(1000):
        logger.warning("rejected", cause="x" * length)
    assert len(lines()) < 100
