"""ERFA is the reference."""

import erfa
import numpy as np
import pytest

from streamproc.geometry import earth
from streamproc.geometry.centre_line import CentreLine

PLACES = [(0, 0), (51.6, 179.99), (-33, -70), (89.999, 12), (-90, 0)]


@pytest.mark.parametrize(("lat", "lon"), PLACES)
def test_positions_and_altitudes(lat, lon):
    position = erfa.gd2gc(1, np.radians(lon), np.radians(lat), 420e3)
    up = earth.up_from_degrees(np.array(lat), np.array(lon))
    np.testing.assert_allclose(earth.position_m(up, 420e3), position, atol=1e-3)
    found_up, altitude_m = earth.up_and_altitude_m(position)
    assert altitude_m == pytest.approx(420e3, abs=0.01)
    np.testing.assert_allclose(found_up, up, atol=1e-9)


@pytest.mark.parametrize(("lat", "lon"), PLACES)
def test_a_slanted_ray_meets_the_altitude_within_a_metre(lat, lon):
    origin = erfa.gd2gc(1, np.radians(lon), np.radians(lat), 420e3)
    direction = earth.unit(-earth.unit(origin) + np.array([0.3, -0.3, 0.2]))
    distance_m, up = earth.descend(origin, direction, 87e3)
    lon_rad, lat_rad, height_m = erfa.gc2gd(1, origin + distance_m * direction)
    assert height_m == pytest.approx(87e3, abs=1)
    np.testing.assert_allclose(up, erfa.s2c(lon_rad, lat_rad), atol=1e-6)


def test_a_ray_past_the_limb_misses():
    assert np.isnan(earth.descend(np.array([7e6, 0, 0]), np.array([0.0, 1, 0]), 87e3)[0])


def test_a_spine_along_the_equator_counts_longitude_and_southward_latitude():
    centre_line = CentreLine(np.array([1.0, 0, 0]), np.array([0.0, 1, 0]), np.radians(0.02))
    centre_line.extend(-50, 300)
    lat, lon = np.array([0.0, -1.5, 2.0]), np.array([1.0, 5.5, -3.0])
    rows, cols = centre_line.locate(earth.up_from_degrees(lat, lon))
    np.testing.assert_allclose([rows, cols], [lon / 0.02, -lat / 0.02], atol=1e-3)
    np.testing.assert_allclose(earth.degrees_from_up(centre_line.up_at(rows, cols)), [lat, lon], atol=1e-6)
    assert np.isnan(centre_line.locate(np.full(3, np.nan))).all()


def test_a_spine_follows_a_curved_track_and_forgets_what_is_behind():
    """A parallel of latitude is no great circle."""
    track = earth.up_from_degrees(np.array(10.0), np.arange(0, 200, 0.07))
    centre_line, offsets = CentreLine(track[0], track[1] - track[0], 2.3 / 6458), []
    for up in track:
        row, col = centre_line.locate(up)
        centre_line.follow(up)
        centre_line.extend(int(row), int(row) + 150)
        centre_line.forget_before(int(row) - 200)
        offsets.append(abs(col))
    assert max(offsets) < 5
    assert len(centre_line.frames) < 360
