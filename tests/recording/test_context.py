"""The configuration that a recording carries."""

import pytest
from structlog.testing import capture_logs

from station import toy_config
from streamproc import InputError, load_config
from streamproc.storage.recording.context import config_attachments, recorded_config
from streamproc.storage.recording.reader import Recording
from streamproc.storage.recording.writer import Recorded, RecordingWriter


def recording_of(folder, *configs):
    paths = [folder / f"{number}.mcap" for number in range(len(configs))]
    for path, config in zip(paths, configs, strict=True):
        with RecordingWriter(path, config and config_attachments(config)) as writer:
            writer.write(Recorded([b"end", b""], 1))
    return Recording(paths)


def test_it_comes_back_with_its_files_and_with_overrides_on_top(tmp_path):
    (tmp_path / "q.nc").write_bytes(b"flat")
    config = load_config("airglow", [f"calibration.sensors.q.file='{tmp_path / 'q.nc'}'"])
    recording = recording_of(tmp_path, config, config)
    assert recorded_config(recording, [], tmp_path / "out").calibration == config.calibration
    (tmp_path / "q.nc").write_bytes(b"new!")
    again = recorded_config(recording, ["volume.layers=5"], tmp_path / "out")
    detector = again.calibration.detector("q")
    assert (detector.file.read_bytes(), detector.gain_e_per_dn, again.volume.layers) == (b"flat", 4, 5)
    assert detector.file.is_relative_to(tmp_path / "out") and again.volume.kind == "track"


def test_files_of_different_configurations_are_not_mixed(tmp_path):
    configs = [load_config("airglow", [f"calibration.gain_e_per_dn={gain}"]) for gain in (1, 2)]
    with pytest.raises(InputError, match="different configurations"):
        recorded_config(recording_of(tmp_path, *configs), [], tmp_path)


def test_a_recording_without_one_is_pointed_out(tmp_path):
    with capture_logs() as log:
        assert recorded_config(recording_of(tmp_path, None), [], tmp_path) is None
    assert "--config" in log[0]["cause"]


def test_a_plug_in_is_loaded_only_if_the_user_names_it(tmp_path):
    recording = recording_of(tmp_path, toy_config())
    with pytest.raises(InputError, match="toy_models:Sum"):
        recorded_config(recording, [], tmp_path)
    assert recorded_config(recording, ["solver.method=toy_models:Sum"], tmp_path)
