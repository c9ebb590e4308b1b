"""Files of lightcurves."""

import numpy as np
import pytest

from streamproc.config.load import load_config
from streamproc.datasets.autoconfig import fit_to
from streamproc.datasets.sources import open_data_set
from streamproc.errors import InputError

# With a period of 24 h, the second point comes a quarter of a turn after the first.
TEXT = """2
2 0
2451545.0   1.5   0 0 -3.5   0 2.5 0
2451545.25  0.5   0 0 -3.5   0 2.5 0
1 1
2451555.0   2.25  4.5 0 0    3.5 0 0
"""


def opened(folder, text=TEXT, spin="0 0 24", encoding="utf-8", name="rock.lc", overrides=()):
    (folder / name).write_bytes(text.encode(encoding))
    if spin:
        (folder / "rock_param_1").write_text(spin)
    return open_data_set(folder, load_config(None, overrides).source)


def contents(data_set):
    return [(f.time_ns, f.image.item(), f.sun, f.camera, f.meta) for f in data_set if f.kind == "frame"]


def test_points_become_frames_in_axes_that_turn_with_the_body(tmp_path):
    *frames, end = data_set = opened(tmp_path)
    assert len(data_set) == 3 and end.frames == {"photometer": 3} and end.pass_id == "rock"
    assert [(f.image.item(), f.meta["curve"]) for f in frames] == [(1.5, 0), (0.5, 0), (2.25, 1)]
    assert frames[0].time_ns == 946_728_000 * 10**9
    # The pole lies along ecliptic x. The body turns anticlockwise about it, so the sky turns the other way.
    np.testing.assert_allclose([f.sun for f in frames], [(1, 0, 0), (0, -1, 0), (0, 0, 1)], atol=1e-9)
    observers = [-np.array(f.camera.R[2]) for f in frames]
    np.testing.assert_allclose(observers, [(0, 1, 0), (1, 0, 0), (0, 0, 1)], atol=1e-9)


@pytest.mark.parametrize(
    "saved",
    [
        {"encoding": "utf-16"},
        {"text": TEXT.replace("\n", "\r\n\r\n"), "encoding": "utf-8-sig"},
        {"text": "121 Hermióne, 2 nights\n" + TEXT, "encoding": "cp1252"},
        {"text": "\n".join(";".join(line.split()) for line in TEXT.replace(".", ",").split("\n"))},
        {"name": "rock.txt"},
        {"spin": "beta lambda period\n0,0 0,0 24,0\n"},
        {"spin": None, "overrides": ["source.spin={latitude_deg=0, longitude_deg=0, period_h=24}"]},
    ],
)
def test_other_ways_of_saving_give_the_same_frames(tmp_path, saved):
    (tmp_path / "clean").mkdir()
    (tmp_path / "other").mkdir()
    assert contents(opened(tmp_path / "other", **saved)) == contents(opened(tmp_path / "clean"))


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ({"text": ""}, "holds no lightcurves"),
        ({"text": "0\n"}, "holds no lightcurves"),
        ({"text": "3" + TEXT[1:]}, "line 1: there should be 3 lightcurves"),
        ({"text": TEXT[2:]}, "line 1: expected the number of lightcurves"),
        ({"text": TEXT.replace("2 0\n", "3 0\n")}, "line 2: lightcurve 1 should have 3 points but has 2"),
        ({"text": TEXT[:-8]}, "line 6: expected date, intensity"),
        ({"text": TEXT.replace("2.25", "nan")}, "line 6: .* not a finite number"),
        ({"text": TEXT.replace("2.25", "-0.2")}, "line 6: .* magnitudes"),
        ({"text": TEXT.replace("2451555", "51555")}, "line 6: .* full Julian date"),
        ({"text": TEXT.replace("4.5", "0")}, "line 6: .* no direction"),
        ({"spin": None}, "source.spin"),
        ({"spin": "10 20"}, "latitude, longitude and period"),
        ({"spin": "250 100 5"}, "line 1: latitude_deg.* the order is"),
        ({"spin": "10 20 0"}, "period_h"),
    ],
)
def test_faults_name_their_line(tmp_path, saved, cause):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, **saved)


def test_the_method_and_a_box_are_proposed(tmp_path):
    data_set = opened(tmp_path)
    config, _ = fit_to(data_set, load_config())
    assert (config.solver.method, config.volume.shape) == ("lightcurve", (64, 64, 64))
    assert fit_to(data_set, load_config("lightcurve"))[1] == {}
    with pytest.raises(InputError, match="needs images"):
        fit_to(data_set, load_config("turntable"))
