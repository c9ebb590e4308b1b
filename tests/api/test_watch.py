import io
import json
import os
import pty
import subprocess

import numpy as np
import pytest
import xarray
from rich.console import Console

from showing import boxed, detection, eastward_map, metrics, publishing, status, summary
from streamproc.cli.watching import dashboard
from streamproc.cli.watching.lines import Archive
from support import free_endpoint, started, streamproc


def drawn(board):
    console = Console(file=io.StringIO(), width=100, height=30, force_terminal=True, color_system="truecolor")
    console.print(board)
    return console.file.getvalue()


def test_a_pipe_gets_strict_json_lines_and_files_are_saved(tmp_path):
    messages = status(), metrics(rrse=np.nan), boxed([[1, np.nan, 3]]), summary(), status()
    with publishing(*messages) as endpoint:
        done = streamproc("watch", endpoint, "--once", "--out", tmp_path)
    lines = [json.loads(line, parse_constant=pytest.fail) for line in done.stdout.splitlines()]
    assert [line["kind"] for line in lines] == ["status", "metrics", "slice", "summary"]
    assert lines[1]["rrse"] is None
    assert lines[2]["data"] == {"dtype": "<f4", "shape": [1, 3], "min": 1, "max": 3}
    assert (tmp_path / "messages.jsonl").read_text() == done.stdout
    np.testing.assert_array_equal(xarray.load_dataset(tmp_path / lines[2]["file"]).emission, [[1, np.nan, 3]])
    assert json.loads(Archive(tmp_path).save(messages[2]))["file"] == "p/slice-00001.nc"


def test_a_terminal_gets_the_live_view():
    screen, terminal = pty.openpty()
    arguments = "--topic", "metrics", "--count", 1
    with (
        publishing(status(), metrics(seq=41)) as endpoint,
        started("watch", endpoint, *arguments, stdout=terminal, stdin=subprocess.DEVNULL) as process,
    ):
        assert process.wait(120) == 0
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen), os.close(terminal)
    assert "sensor camera, seq 41" in shown and "42 ms" in shown and "{" not in shown


def test_silence_fails_with_a_message_if_asked():
    done = streamproc("watch", free_endpoint(), "--timeout", 0.01)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("error: nothing came from")


def test_the_live_view_shows_waves_the_map_and_text_as_text():
    board = dashboard.Dashboard("tcp://127.0.0.1:1")
    for message in (
        status(method="[red]\x1b[2J", lost=7, alarms=["recording"]),
        metrics(),
        detection(),
        eastward_map(),
    ):
        board.observe(message)
    text = drawn(board)
    assert all(words in text for words in ("LIVE", "7 lost", "recording", "60 km at 45°", "▀", "[red]?[2J"))
    assert "333 km" not in text


def test_the_live_view_shows_silence(monkeypatch):
    board = dashboard.Dashboard("tcp://127.0.0.1:1")
    board.observe(boxed([[np.nan]]))
    monkeypatch.setattr(dashboard, "_STALE_S", -1)
    assert "SILENT" in drawn(board)
