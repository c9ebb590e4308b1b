"""Files that version 1 wrote must stay readable. Never regenerate `v1/`: add a folder for a new version.

`crashed/` is the output of a daemon that was killed after `CRASHED_AFTER` frames of `SETTINGS`,
and `products/` is what the whole pass gave.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

from station import TOY, Station, nonzero
from streamproc.calibration.masters import Masters
from streamproc.detection.trained import TrainedBackground
from streamproc.storage.recording.reader import Recording
from streamproc.storage.volumes import read_volume
from streamproc.wire.detection import Detection
from streamproc.wire.outbound import Summary
from support import read_summary

V1 = Path(__file__).parent / "v1"
SETTINGS = ("solver.method=shift-and-add", "volume.layers=4")
FRAMES, CRASHED_AFTER = 26, 22


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    out = shutil.copytree(V1 / "crashed", tmp_path_factory.mktemp("v1") / "out")
    config = out / "config.toml"
    config.write_text('[volume]\nkind = "track"\n')
    with Station(out) as station:
        station.start_thread(*TOY[1:], *SETTINGS, preset=config)
        return station.run(*list(Recording([V1 / "pass.mcap"]))[CRASHED_AFTER:]), out / "orbit"


def test_a_recording():
    recording = Recording([V1 / "pass.mcap"])
    *frames, end = recording
    assert [frame.seq for frame in frames] == list(range(FRAMES)) and not recording.losses
    assert (frames[0].image.shape, end.frames) == ((16, 16), {"p12": FRAMES})


def test_a_calibration_file():
    masters = Masters.load(V1 / "calibration.nc")
    assert (masters.sensor, masters.with_reset) == ("p12", True)
    first_rows = {name: image[0].tolist() for name, image in masters.images().items()}
    assert first_rows == {"dark_dn": [1, 2], "dark_rate_dn_s": [3, 4], "flat": [0.5, 1.5], "bad": [0, 1]}


def test_a_checkpoint_resumes_and_its_swath_grows(resumed):
    summary, folder = resumed
    assert (summary.resumes, nonzero(summary.counts)) == (1, {"used": FRAMES})
    new, old = (xarray.load_dataset(each / "swath.nc") for each in (folder, V1 / "products"))
    np.testing.assert_allclose(new["lat"], old["lat"], rtol=0, atol=1e-3)
    # The scene's wave has an amplitude of 2%.
    np.testing.assert_allclose(new["radiance"], old["radiance"], rtol=0.001)
    np.testing.assert_array_equal(new["views"], old["views"])


def test_products_keep_all_that_they_had(resumed):
    old = json.loads((V1 / "products" / "summary.json").read_text())
    assert Summary.model_validate(old).complete and old["format_version"] == 1
    assert read_summary(resumed[1]).keys() >= old.keys()
    for name in ("volume.nc", "swath.nc"):
        new, old = (xarray.load_dataset(each / name) for each in (resumed[1], V1 / "products"))
        assert old.attrs["format_version"] == 1 and new.attrs.keys() >= old.attrs.keys()
        for key, each in old.variables.items():
            assert (new[key].dims, new[key].attrs.get("units")) == (each.dims, each.attrs.get("units"))


def test_a_trained_background():
    corners = np.array([[0, 0], [0, 0.01], [-0.01, 0], [0.01, 0.01]])
    np.testing.assert_allclose(TrainedBackground.load(V1 / "background.npz").at(corners), [8, 4, 2, 1])


def test_a_line_of_detections_keeps_every_field():
    line = (V1 / "products" / "detections.jsonl").read_text()
    assert Detection.model_validate_json(line).model_dump(
        mode="json", include=set(json.loads(line))
    ) == json.loads(line)


def test_a_volume_can_still_be_rendered_and_exported():
    stored, old = read_volume(V1 / "products"), xarray.load_dataset(V1 / "products" / "volume.nc")
    np.testing.assert_array_equal(stored.data, old["emission"])
