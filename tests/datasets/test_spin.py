"""Spin files, and the flag of a lightcurve."""

import numpy as np
import pytest

from image_sets import frames
from streamproc.errors import InputError

DAMIT = "60 -25 6.1\n2460000.5 0\n0.5 0.1 -0.5\n0.1\n"


def write_curves(path, count=12, flag=lambda curve: 0):
    """An ellipsoid at opposition, where the light is its projected area. Its pole is at (60°, −25°)."""
    longitude, latitude = np.radians([60, -25])
    pole = np.array([*np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)]), np.sin(latitude)])
    node = np.array([-np.sin(longitude), np.cos(longitude), 0])
    lines = [str(count)]
    for curve in range(count):
        sight = np.array([np.cos(0.5 * curve), np.sin(0.5 * curve), 0])
        lines.append(f"20 {flag(curve)}")
        for days in 37 * curve + np.arange(20) / 80:
            turn = 2 * np.pi * 24 * days / 6.1
            long_axis = np.cos(turn) * node + np.sin(turn) * np.cross(pole, node)
            area = np.linalg.norm(
                np.array([long_axis, np.cross(pole, long_axis), pole]) @ sight / [2, 1, 0.9]
            )
            lines.append(" ".join(map(str, [2460000.5 + days, area, *2.5 * sight, *1.5 * sight])))
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize(
    ("curves", "name", "text", "warned"),
    [
        ("rock.lc", "rock_param.txt", DAMIT, False),
        ("lc.txt", "spin.txt", DAMIT, False),
        ("A7.lc.txt", "A7.M12.spin.txt", "60 -25 6.1\n2460000 0\n", False),
        ("rock.lc", "rock_param_1", "-25 60 6.1", False),
        ("rock.lc", "rock_param_1", "# lambda (deg), beta (deg), P (h)\n60 -25 6.1", False),
        ("rock.lc", "spin.txt", "Latitude Longitude Period\n-25 60 6.1\n2460000.5 0", False),
        ("rock.lc", "rock_param_1", "60 -25 6.1", True),
        ("rock.lc", "rock_param_1", "420 -25 6.1", True),
        ("rock.lc", "spin.txt", "-25 60 6.1", True),
    ],
)
def test_the_order_of_the_angles_is_told(tmp_path, logged, curves, name, text, warned):
    (tmp_path / name).write_text(text)
    (tmp_path / "IAUspin.txt").write_text("63 -4 1416.39\n2451545.0 10\n")
    meta = frames(write_curves(tmp_path / curves))[0].meta
    assert (meta["pole_longitude_deg"] % 360, meta["pole_latitude_deg"], meta["period_h"]) == (60, -25, 6.1)
    assert len(logged) == warned


def test_an_order_that_nothing_confirms_is_announced(tmp_path, logged):
    (tmp_path / "rock_param").write_text("60 -25 6.1")
    assert frames(write_curves(tmp_path / "rock.lc", 1))[0].meta["pole_latitude_deg"] == 60
    assert [entry["reason"] for entry in logged] == ["assumed, as ADAM writes it"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("60 -25 6.1\n240 -30 6.1", "line 2: ADAM's spin file has one line"),
        ("RA Dec P\n63 -4 6.1", "equatorial"),
    ],
)
def test_other_layouts_are_refused(tmp_path, text, cause):
    (tmp_path / "rock_param").write_text(text)
    with pytest.raises(InputError, match=cause):
        frames(write_curves(tmp_path / "rock.lc", 1))


def test_the_calibrated_flag_and_the_turn_reach_the_frames(tmp_path):
    (tmp_path / "spin.txt").write_text(DAMIT)
    found = frames(write_curves(tmp_path / "rock.lc", 2, lambda curve: curve))
    assert [frame.meta.get("calibrated") for frame in found] == [None] * 20 + [1] * 20
    assert found[1].meta["rotation_deg"] == pytest.approx(360 * 0.3 / 6.1)
    with pytest.raises(InputError, match="line 2: the flag is 2"):
        frames(write_curves(tmp_path / "rock.lc", 1, lambda _: 2))
