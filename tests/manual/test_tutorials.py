"""The tutorials run as they are written, and find the scene that they describe."""

import csv
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest
import xarray as xr

from streamproc.cli.main import app

pytestmark = pytest.mark.slow

TUTORIALS = Path(__file__).parents[2] / "docs" / "tutorials"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")


def follow(page, languages=("toml", "sh", "python"), skipped_command=None):
    text = (TUTORIALS / page).read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language not in languages:
            continue
        if language == "toml":
            Path("small.toml").write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, {})
        else:
            for _, *words in map(shlex.split, block.splitlines()):
                assert words[0] == skipped_command or not app(words, standalone_mode=False)


def assert_finds_the_scene(folder):
    with (folder / "packets.csv").open(encoding="utf-8-sig") as file:
        packet = min(csv.DictReader(file), key=lambda row: float(row["p_value"]))
    assert float(packet["wavelength_km"]) == pytest.approx(70, rel=0.05)
    assert float(packet["azimuth_deg"]) == pytest.approx(70, abs=5)
    assert float(packet["amplitude"]) == pytest.approx(0.06, rel=0.25)
    with xr.open_dataset(folder / "swath.nc") as swath:
        assert float(swath.temperature.where(swath.quality == 0).mean()) == pytest.approx(195, abs=5)


def test_a_simulated_pass():
    follow("simulated-pass.md")
    assert_finds_the_scene(Path("out/first"))
    assert Path("temperature.png").exists()


def test_simulated_awe_files():
    follow("simulated-pass.md", ["toml"])
    follow("awe.md")
    assert_finds_the_scene(next(Path("out").glob("awe-*")))


def test_real_awe_frames(data):
    Path("orbit").mkdir()
    shutil.copy(data / "awe" / "awe_l1r_q20_orbit90_rebuilt.nc", "orbit")
    follow("awe.md", skipped_command="simulate")
    with xr.open_dataset("out/awe-orbit90/swath.nc") as swath:
        plotted = swath.radiance.where((swath.quality & ~12) == 0)
        assert plotted.count() > 0.25 * swath.radiance.count()
    assert Path("map.png").exists()
