"""Files in the layout of AWE's l1r product, on a track along the equator."""

import tracemalloc

import erfa
import netCDF4
import numpy as np
import pytest

from streamproc.cli.batch import open_sources
from streamproc.config.load import load_config
from streamproc.datasets.autoconfig import fit_to
from streamproc.errors import InputError
from streamproc.geometry.camera import camera_from_wire
from support import streamproc

# 2023-11-22T01:08:00Z, when GPS time was 18 s ahead.
UNIX_S, GPS_S = 1_700_615_280, 1_384_650_498


def write(folder, name="awe_l1r_q20_2023326T0108_00070_v02.nc", steps=range(4), side=12, **options):
    steps, offsets = np.array(steps, float), (np.arange(side) - (side - 1) / 2) * 0.09
    dims = ("time", "x_along_track", "y_cross_track")
    with netCDF4.Dataset(folder / name, "w") as data:
        data.OH_layer_altitude = "85 km"
        for dim, size in zip(dims, (len(steps), side, side), strict=True):
            data.createDimension(dim, size)
        for key, values in {
            "Radiance": 10 + steps[:, None, None] + offsets,
            "Latitude": -offsets[:, None],
            "Longitude": 179.9 + 0.07 * steps[:, None, None] + offsets,
        }.items():
            data.createVariable(key, "f4", dims, **options)[:] = np.broadcast_to(
                values, (len(steps), side, side)
            )
        for key, values in {
            "Epoch": GPS_S + 1.1 * steps,
            "ISS_Latitude": 0 * steps,
            "ISS_Longitude": 179.9 + 0.07 * steps,
            "ISS_Altitude": 420 + 0 * steps,
        }.items():
            data.createVariable(key, "f8", "time")[:] = values
        data["Radiance"].UNITS, data["Epoch"].UNITS = "kRayleigh", "seconds since 1980-01-06 00:00:00 UTC"
    return folder / name


def passes(*sources):
    return [data_set for _, data_set in open_sources(sources, load_config())]


def test_a_pixel_looks_from_the_station_to_its_place_at_its_utc(tmp_path):
    (orbit,) = passes(write(tmp_path))
    frame = list(orbit)[2]
    assert (frame.time_ns, frame.band, frame.exposure_s) == (UNIX_S * 10**9 + 2_200_000_000, "q", 1)
    camera = camera_from_wire(frame.camera, (12, 12))
    place = erfa.gd2gc(1, *np.radians([179.9 + 0.14 + 3.5 * 0.09, 4.5 * 0.09]), 85e3)
    assert camera.project(place) == pytest.approx((1, 9), abs=0.01)
    np.testing.assert_allclose(camera.position, erfa.gd2gc(1, np.radians(180.04), 0, 420e3), atol=0.01)


def test_the_files_give_the_settings_that_the_user_left_open(tmp_path):
    (orbit,) = passes(write(tmp_path))
    config = fit_to(orbit, load_config())[0]
    assert (config.volume.kind, config.volume.voxel, config.volume.reference_km) == ("track", 10e3, 85)
    assert (config.solver.method, config.model) == ("layers", {"radiance_units": "1e13 m-2 s-1"})
    config = fit_to(orbit, load_config("airglow", ["volume.voxel=3e3", "solver.method=mlem"]))[0]
    assert (config.volume.voxel, config.solver.method, config.volume.reference_km) == (3e3, "mlem", 85)


def test_the_bands_of_an_orbit_are_one_pass_in_order_of_time(tmp_path, logged):
    files = [
        write(tmp_path, f"awe_l1r_{band}_2023326T010{minute}_0007{orbit}_v01.nc", range(2))
        for band, minute, orbit in (("bkg", 8, 0), ("p12", 9, 0), ("p14", 8, 1), ("tmp", 8, 0))
    ]
    for first, second in (passes(*files), passes(tmp_path)):
        *frames, end = first
        assert [(each.band, each.seq) for each in frames] == [
            ("background", 0),
            ("p12", 0),
            ("background", 1),
            ("p12", 1),
        ]
        assert (end.pass_id, second.pass_id, end.frames) == (
            "awe-00070-v01",
            "awe-00071-v01",
            {"background": 2, "p12": 2},
        )
    assert "temperatures" in logged[0]["holds"]


def test_repeats_gaps_and_missing_values(tmp_path, logged):
    path = write(tmp_path, steps=[0, 1, 1, 3, 2, 90, 91, 92, 93])
    with netCDF4.Dataset(path, "a") as data:
        data["Epoch"][6], data["ISS_Latitude"][7] = data["Epoch"][5], np.ma.masked
        data["Radiance"][8, 0, :3] = np.ma.array([0, np.nan, 1], mask=[0, 0, 1])
    *frames, _ = passes(path)[0]
    assert [round(float(np.nanmedian(each.image))) - 10 for each in frames] == [0, 1, 2, 3, 90, 91, 93]
    assert np.isnan(frames[-1].image).sum() == 3 and [each["count"] for each in logged] == [1, 1]


def test_what_is_not_single_frames_is_refused(tmp_path):
    whole = write(tmp_path).read_bytes()
    for name, content, cause in [
        ("awe_l1a_q20_2023326T0108_00070_v01.nc", whole, "running means"),
        ("awe_l3c_q20_2023326T0108_00070_v01.nc", whole, "swath"),
        ("awe_l1r_p12_2023326T0108_00070_v01.nc", whole[:2000], "copied whole"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=cause):
            passes(tmp_path / name)


def test_a_long_file_is_not_held_in_memory(tmp_path):
    (orbit,) = passes(write(tmp_path, steps=range(300), side=100, chunksizes=(10, 50, 50)))
    tracemalloc.start()
    count = sum(1 for _ in orbit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 301 and peak < 300 * 100 * 100 * 4 / 2


@pytest.mark.slow
def test_real_frames_need_no_config_and_keep_their_unit(data, tmp_path):
    from cf_units import Unit

    done = streamproc("reconstruct", data / "awe" / "awe_l1r_q20_orbit90_rebuilt.nc", "--out", tmp_path)
    assert done.returncode == 0 and "complete; 32 received, 32 used" in done.stdout, done.stderr
    with netCDF4.Dataset(tmp_path / "awe-orbit90" / "swath.nc") as swath:
        # A rayleigh is 10⁶ photons a second from a column of 1 cm².
        assert Unit(swath["radiance"].units).convert(1, "cm-2 s-1") == pytest.approx(1e9)
        np.testing.assert_allclose(np.diff(swath["along"][:].data), 4.5, rtol=1e-3)
