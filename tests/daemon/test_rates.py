"""How long the disk lasts."""

import math
from types import SimpleNamespace

import pytest

from streamproc import load_config
from streamproc.daemon import rates

DAY_S = 86_400
GB_A_DAY = 1e9 / DAY_S


@pytest.mark.parametrize(
    ("settings", "days"),
    [
        ([], 100 / 10),
        (["daemon.history_mb=2000"], 98 / 10),
        (["retention.recordings_gb=18"], 82 / 1),
        (["retention.recordings_days=20"], 100 / 10),
        (["retention={recordings_days=5, products_gb=50}"], math.inf),
    ],
)
def test_the_disks_life_takes_retention_and_the_history_into_account(tmp_path, monkeypatch, settings, days):
    monkeypatch.setattr(rates.shutil, "disk_usage", lambda _: SimpleNamespace(free=100.256e9))
    config = load_config("airglow", [f"daemon.out='{tmp_path}/new'", "daemon.history_mb=0", *settings])
    life_s = rates.disk_life_s(config, {"recording": 9 * GB_A_DAY, "products": GB_A_DAY})
    assert life_s == {tmp_path: pytest.approx(days * DAY_S)}


def test_a_box_is_published_at_its_cadence():
    config = load_config("turntable", ["volume.shape=[50, 50, 50]", "publish.volume_every=10"])
    assert rates.data_rates(config, (64, 64), 1, 0.5)["volume"] == 50**3 * 4 / 5


def test_frames_of_another_size_than_the_detectors_are_not_counted_as_its_raw_ones():
    config = load_config("airglow")
    raw, small = (rates.data_rates(config, (side, side), 1, 1.0)["recording"] for side in (256, 64))
    assert raw > 2 * 256 * 320 and small <= 4 * 64 * 64


def test_a_slice_grows_by_the_bytes_of_the_variables_that_are_sent():
    def rate(variables):
        config = load_config("airglow", [f"publish.slice_variables={variables}"])
        return rates.data_rates(config, (256, 256), 4, 1.0)["slice"]

    # A radiance with two coordinates has 20 bytes. Three more bands and the first one's uncertainty add 16.
    assert rate(["radiance_*"]) / rate([]) == pytest.approx(36 / 20)
