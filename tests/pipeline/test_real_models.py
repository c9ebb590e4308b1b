"""Bad frames, resets and interruptions, with real models on simulated scenes."""

import msgpack
import numpy as np
import pytest
import xarray
from structlog.testing import capture_logs

from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.models.track.model import Track
from streamproc.models.track.swath import Quality
from streamproc.pipeline.admission.intake import Intake
from streamproc.pipeline.engine import OutOfTime
from streamproc.pipeline.processor import Processor
from streamproc.solvers.measurement import Fit
from streamproc.wire.codec import encode
from support import SMALL_AIRGLOW, SMALL_TURNTABLE, run_pass, simulated

TINY = (*SMALL_AIRGLOW, "simulator.detector.pixels=16", "simulator.detector.period_s=6.0")
TINY += ("simulator.bands=['p12']", "volume.layers=16")


@pytest.fixture(scope="module")
def orbit():
    config, scenario = simulated("airglow", *TINY)
    return config, list(scenario.messages(64))


def swath(results):
    blocks = [each.to_xarray() for each in results if each.kind == "swath"]
    return xarray.concat(blocks, "along", data_vars="minimal", coords="minimal", compat="override")


def with_camera(frame, **fields):
    return frame.model_copy(update={"camera": frame.camera.model_copy(update=fields)})


def test_bad_frames_leave_the_swath_as_if_they_had_been_lost(orbit):
    config, messages = orbit
    messages = messages[:24]
    bad = {
        6: with_camera(messages[6], position=orbit[1][40].camera.position, R=orbit[1][40].camera.R),
        9: messages[9].model_copy(update={"time_ns": 0}),
        12: messages[12].model_copy(update={"image": 0 * messages[12].image}),
        15: messages[15].model_copy(update={"image": 1e8 * messages[15].image}),
        18: with_camera(messages[18], R=(np.diag([-1, -1, 1]) @ messages[18].camera.R).tolist()),
    }
    faulty = run_pass(config, [bad.get(seq, each) for seq, each in enumerate(messages)])
    clean = run_pass(config, [each for seq, each in enumerate(messages) if seq not in bad])
    assert (faulty[-1].counts.rejected, clean[-1].counts.rejected) == (5, 0)
    xarray.testing.assert_equal(swath(faulty), swath(clean))


@pytest.mark.parametrize("reboots", [False, True], ids=["a step of an hour", "a reboot to 1970"])
def test_no_row_has_a_time_between_those_of_a_clock_that_steps(orbit, reboots):
    frames, step_ns = orbit[1][:-1], orbit[1][32].time_ns if reboots else 3600 * 10**9
    later = [each.model_copy(update={"time_ns": each.time_ns - step_ns}) for each in frames[32:]]
    later = [each.model_copy(update={"seq": each.seq - 31 * reboots}) for each in later]
    results = run_pass(load_config("airglow", [*TINY, "solver.method=shift-and-add"]), frames[:32] + later)
    assert (results[-1].counts.used, results[-1].counts.rejected) == (63, 1)
    rows = swath(results).dropna("along", subset=["time"])
    before, after = (
        (rows["time"] > part[0].time_ns / 1e9 - 1) & (rows["time"] < part[-1].time_ns / 1e9 + 1)
        for part in (frames[:32], later)
    )
    assert before.any() and after.any() and (before | after).all()
    assert (rows["quality"] & Quality.TRACK_RESTART).any()


def test_a_first_frame_that_asks_for_a_huge_volume_is_refused(orbit):
    config, (first, *rest) = orbit
    K = np.array(first.camera.K)
    K[0, 0] *= 1e12
    results = run_pass(config, [with_camera(first, K=K.tolist()), *rest[:3]])
    assert (results[-1].counts.rejected, results[-1].counts.used) == (1, 3)


def test_a_box_beyond_the_limit_is_refused_at_the_start():
    with pytest.raises(InputError, match=r"limits\.volume_mb"):
        Processor(simulated("turntable", "volume.voxel=1e-4")[0])


def test_after_a_reset_the_swath_goes_on_in_the_same_rows(orbit, monkeypatch):
    # Its rows depend on their own views alone, so once those are all from after the reset they are exact.
    config, messages = load_config("airglow", [*TINY, "solver.method=shift-and-add"]), orbit[1]
    clean, add, diverged = swath(run_pass(config, messages)), Track.add, []

    def diverging_once(model, view, effort):
        fit = add(model, view, effort)
        if model.bookmark() and not diverged:
            diverged.append(model.bookmark().state["next_row"])
            return Fit(np.nan, np.nan)
        return fit

    monkeypatch.setattr(Track, "add", diverging_once)
    results = run_pass(config, messages)
    assert results[-1].resets == 1
    np.testing.assert_allclose(swath(results)["lat"], clean["lat"], atol=0.01)
    assert swath(results)["radiance"][0, : diverged[0]].isnull().all()
    late, expected = (each["radiance"][0, -20:] for each in (swath(results), clean))
    assert expected.std() > 0.02 * expected.mean()
    np.testing.assert_allclose(late, expected, rtol=1e-3)


def give_up(_):
    raise OutOfTime


def test_a_final_solve_that_is_given_up_still_writes_every_row(orbit):
    config, messages = orbit
    processor = Processor(config, progress=give_up)
    results = [result for message in messages[:8] for result in processor.process(message)]
    assert swath(results + processor.close()).sizes == swath(run_pass(config, messages[:8])).sizes


def test_a_final_solve_that_is_given_up_leaves_the_rolling_volume():
    config, scenario = simulated("turntable", *SMALL_TURNTABLE)
    processor, messages = Processor(config, progress=give_up), list(scenario.messages(6))
    *_, volume, summary = (result for message in messages for result in processor.process(message))
    rolling = run_pass(simulated("turntable", *SMALL_TURNTABLE, "solver.schedule=stream")[0], messages)
    assert not summary.complete
    np.testing.assert_array_equal(volume.data, rolling[-2].data)


@pytest.mark.parametrize("key", ["dtype", "part"])
def test_a_frame_that_overflows_the_decoders_stack_is_only_rejected(key):
    array = {"dtype": msgpack.packb("<f4"), "shape": b"\x90", "part": b"\x00", key: b"\x91" * 1010 + b"\x90"}
    packed = b"\x81\xa5image\x83" + b"".join(msgpack.packb(name) + value for name, value in array.items())
    intake = Intake(load_config("turntable"))
    assert intake.receive([b"frame", packed]) == []
    assert intake.ledger.totals().rejected == 1


def test_a_pass_with_no_readable_frame_still_gets_its_summary():
    config, scenario = simulated("turntable", *SMALL_TURNTABLE)
    processor, (*frames, end) = Processor(config), scenario.messages(3)
    for frame in frames:
        assert processor.process_parts(encode(frame)[:2]) == []
    processor.process(end.model_copy(update={"pass_id": "another"}))
    assert processor.close() == []
    (summary,) = processor.process(end) + processor.close()
    assert (summary.pass_id, summary.counts.rejected, summary.counts.used) == (end.pass_id, 3, 0)


@pytest.mark.parametrize(
    ("preset", "settings", "unused"),
    [
        (
            "occlusion",
            ["solver.deconvolution=0.05", "window.sigma_s=5"],
            ["solver.deconvolution", "window.sigma_s"],
        ),
        ("turntable", ["solver.deconvolution=0.05", "window.sigma_s=5"], ["solver.deconvolution"]),
        ("turntable", ["solver.deconvolution=0.05"], []),
    ],
)
def test_a_setting_that_the_model_does_not_read_is_pointed_out(preset, settings, unused):
    with capture_logs() as logs:
        Processor(load_config(preset, ["volume.shape=[8, 8, 8]", *settings]))
    assert [each["key"] for each in logs if "key" in each] == unused
