"""Kernels follow an upgrade of any source that they use, and no state of the cache stops a start."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

import streamproc
from streamproc import jit, kernel_cache

SOURCES = {
    "constants.py": "FACTOR = 2\n",
    "helpers.py": """
from streamproc.constants import (
    FACTOR,
)
from streamproc.jit import helper

@helper
def scaled(x):
    return FACTOR * x
""",
    "kernels.py": """
from streamproc import helpers
from streamproc.jit import kernel

@kernel
def answer(x):
    return helpers.scaled(x)
""",
    "unrelated.py": "",
    "__init__.py": "",
}
START = "from streamproc.kernels import answer; print(answer(21), len(answer.stats.cache_hits))"


@pytest.mark.slow
def test_a_start_after_an_upgrade_runs_the_new_source(tmp_path):
    package = tmp_path / "streamproc"
    package.mkdir()
    for name in ("jit.py", "kernel_cache.py", "kernel_compiler.py", "errors.py", "arrays.py"):
        shutil.copy(Path(streamproc.__file__).with_name(name), package)

    def start_after(changes):
        """The answer, and whether it came from the cache."""
        for name, text in changes.items():
            (package / name).write_text(text)
        environment = os.environ | {"NUMBA_CACHE_DIR": ""}
        return subprocess.check_output(
            [sys.executable, "-Bc", START], cwd=tmp_path, env=environment, text=True
        )

    assert start_after(SOURCES).split() == ["42", "0"]
    assert start_after({"unrelated.py": "changed = True\n"}).split() == ["42", "1"]
    assert start_after({"constants.py": "FACTOR = 3\n"}).split() == ["63", "0"]


def test_the_real_kernels_depend_on_the_source_of_their_helpers(monkeypatch):
    root, read = Path(streamproc.__file__).parent, kernel_cache._read
    shear = root / "projection/shear_warp/shear.py"
    for name in ("projection/simd.py", "projection/shear_warp/resampling.py", "jit.py", "kernel_cache.py"):
        changed = root / name
        monkeypatch.setattr(
            kernel_cache,
            "_read",
            lambda path, changed=changed: (b"", read(path)[1]) if path == changed else read(path),
        )
        after = kernel_cache._stamp.__wrapped__(shear)
        monkeypatch.undo()
        assert after != kernel_cache._stamp.__wrapped__(shear), name


def doubled(x):
    return 2 * x


def start():
    """Whether the kernel came from the cache."""
    compiled = jit.kernel(doubled)
    assert compiled(21) == 42
    return bool(compiled.stats.cache_hits)


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros in the machine code": lambda content: content[:600] + bytes(512) + content[1112:],
    "noise": lambda content: np.random.default_rng(0).bytes(len(content)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(monkeypatch, tmp_path, damage):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert not start()
    (path,) = tmp_path.glob("*/*")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [start(), start()] == [False, True]


@pytest.fixture
def blocked(monkeypatch, tmp_path):
    """A read-only installation, and a path that nobody can write under, not even root."""
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr(
        doubled, "__code__", doubled.__code__.replace(co_filename=shutil.copy(__file__, tmp_path))
    )
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    kernel_cache._warn_once.cache_clear()
    return tmp_path / "__pycache__"


def test_a_read_only_installation_uses_the_home(blocked, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert [start(), start()] == [False, True]
    assert len(list(tmp_path.glob("home/.cache/streamproc/*/*"))) == 1


@pytest.mark.parametrize("variable", ["HOME", "NUMBA_CACHE_DIR"])
def test_with_nowhere_to_write_it_runs_and_warns_once(blocked, monkeypatch, variable):
    monkeypatch.setenv(variable, str(blocked))
    with capture_logs() as lines:
        assert [start(), start()] == [False, False]
    assert [(line["log_level"], "NUMBA_CACHE_DIR" in line["remedy"]) for line in lines] == [("warning", True)]
