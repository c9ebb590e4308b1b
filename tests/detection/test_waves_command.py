"""`streamproc waves` on the kinds of map that users have."""

import csv

import numpy as np
import pytest
import xarray
from PIL import Image
from typer.testing import CliRunner

from streamproc.cli.main import app
from streamproc.config.load import load_config
from streamproc.detection.watch import WaveWatch
from streamproc.errors import InputError
from streamproc.storage.packets import write_pass_packets
from streamproc.storage.products import ProductWriter
from wave_maps import DETECTOR, Map

SCENE = Map(130, 90, 4.0)
KM_PER_DEG = np.radians(6371 + 87)


def table(folder):
    with (folder / "packets.csv").open(newline="") as file:
        return [
            {k: float(v) for k, v in row.items() if v not in ("", "True", "False")}
            for row in csv.DictReader(file)
        ]


def searched(source, tmp_path, *words):
    if isinstance(source, xarray.Dataset):
        source.to_netcdf(tmp_path / "map.nc")
        source = tmp_path / "map.nc"
    CliRunner().invoke(
        app, ["waves", str(source), "--out", str(tmp_path / "out"), *words], catch_exceptions=False
    )
    return table(tmp_path / "out")


def field(north_km, east_km):
    """A 3% packet of 40 km at the origin, whose wave vector points to 30°."""
    wave = np.cos(2 * np.pi * (north_km * np.cos(np.pi / 6) + east_km * np.sin(np.pi / 6)) / 40)
    noise = np.random.default_rng(1).normal(0, 0.005, wave.shape)
    return 0.03 * wave * np.exp(-(north_km**2 + east_km**2) / (2 * 55**2)) + noise


def awe(swapped):
    """The track runs east along 40° N. Missing cells are zeros."""
    lat, lon = np.meshgrid(
        np.arange(-45, 45) * 4 / KM_PER_DEG, np.arange(-70, 70) * 4 / KM_PER_DEG / 0.766, indexing="ij"
    )
    radiance = 9 * (1 + field(lat * KM_PER_DEG, lon * KM_PER_DEG * 0.766))
    radiance[:, :9] = 0
    dims = (
        ("time", "x_along_track", "y_cross_track") if swapped else ("time", "y_cross_track", "x_along_track")
    )
    maps = {
        "Radiance": radiance,
        "Temperature": 195 + 100 / 9 * (radiance - 9),
        "Latitude": lat + 40,
        "Longitude": lon + 10,
    }
    maps["Temperature"][:, :9] = 0
    return xarray.Dataset({name: (dims, each[None]) for name, each in maps.items()})


def regular():
    """Equal steps of latitude and longitude at 60°, with north first."""
    lat, lon = np.linspace(62, 58, 100), np.linspace(6, 14, 170)
    values = 1 + field(
        (lat[:, None] - 60) * KM_PER_DEG, (lon - 10) * KM_PER_DEG * np.cos(np.radians(lat[:, None]))
    )
    return xarray.Dataset({"glow": (("lat", "lon"), values)}, {"lat": lat, "lon": lon})


def in_metres(offset=5.0):
    y, x = np.arange(-45, 45) * 4e3, np.arange(-70, 70) * 4e3
    values = offset + 5 * field(y[:, None] / 1e3, x / 1e3)
    return xarray.Dataset(
        {"glow": (("y", "x"), values)}, {"y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})}
    )


@pytest.mark.parametrize(
    ("make", "words", "expected"),
    [
        (lambda: awe(False), [], {"lat": 40, "lon": 10, "amplitude_k": 3, "corrected_amplitude": 0.031}),
        (lambda: awe(True), [], {"lat": 40, "lon": 10}),
        (lambda: awe(False).drop_vars("Radiance"), [], {"amplitude": 3 / 195, "amplitude_k": 3}),
        (regular, [], {"lat": 60, "lon": 10}),
        (in_metres, [], {}),
        (lambda: in_metres().transpose().isel(y=slice(None, None, -1)), [], {}),
        (lambda: in_metres(0.0), [], {"amplitude": 0.15}),
        (lambda: in_metres().drop_vars(["x", "y"]), ["--cell-km", "4"], {}),
    ],
)
def test_a_packet_is_found_in_any_layout(make, words, expected, tmp_path):
    (found,) = searched(make(), tmp_path, *words)
    assert found["wavelength_km"] == pytest.approx(40, rel=0.02)
    assert found["azimuth_deg"] == pytest.approx(30, abs=1.5)
    for name, value in ({"amplitude": 0.03} | expected).items():
        assert found[name] == pytest.approx(
            value, **({"abs": 0.1} if name in ("lat", "lon") else {"rel": 0.08})
        )


def test_a_pass_and_its_swath_file_give_the_same_table_and_a_marked_picture(tmp_path):
    swath = SCENE.swath(0.03 * SCENE.packet(35, 100, 150, 180, 45) + SCENE.background(0))
    writer = ProductWriter(tmp_path, load_config("airglow"))
    for result in [swath, *WaveWatch("a", DETECTOR).close([swath])]:
        writer.write(result)
    write_pass_packets(tmp_path / "a")
    (live,), (later,) = table(tmp_path / "a"), searched(tmp_path / "a", tmp_path)
    assert later == pytest.approx(live, rel=1e-3)
    assert live["wavelength_km"] == pytest.approx(35, rel=0.02)
    for folder in ("a", "out"):
        picture = np.asarray(Image.open(tmp_path / folder / "packets.png")).astype(int)
        marked = np.nonzero(picture[..., 0] - picture[..., 2] > 150)[1]
        assert np.median(marked) == pytest.approx(150 / 360 * 900, rel=0.1)


@pytest.mark.parametrize(
    ("make", "words", "cause"),
    [
        (lambda: in_metres().drop_vars(["x", "y"]), [], "give --cell-km"),
        (lambda: in_metres().assign(other=lambda d: d.glow), [], "--variable: glow, other"),
        (in_metres, ["--variable", "x"], "no map called 'x'"),
        (in_metres, ["--band", "q"], "has no bands"),
        (in_metres, ["--index", "1"], "beyond the 1 map"),
        (in_metres, ["--cell-km", "0"], "positive"),
        (lambda: in_metres() * np.nan, [], "has no values"),
        (lambda: in_metres() * 0 + 1, [], "constant"),
        (lambda: in_metres().isel(y=slice(5)), [], "too small"),
        (lambda: in_metres().isel(y=0), [], "holds no map"),
        (lambda: __file__, [], "as netCDF"),
        (lambda: "nowhere.nc", [], "does not exist"),
    ],
)
def test_a_bad_map_names_its_fault(make, words, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        searched(make(), tmp_path, *words)


def test_ripples_in_a_real_swath_are_found(data, tmp_path):
    """Two trains that are plain to see in the picture must stay marked."""
    swath = xarray.load_dataset(data / "awe" / "orbit22_swath.nc").sel(along=slice(10_200, 11_090))
    found = searched(swath, tmp_path)
    for along_km, across_km, wavelength_km, angle_deg in [(10_380, 240, 33, 25), (10_900, 470, 19, 5)]:
        assert any(
            np.hypot(each["along_km"] - along_km, each["across_km"] - across_km) < 90
            and each["wavelength_km"] == pytest.approx(wavelength_km, rel=0.2)
            and each["track_angle_deg"] == pytest.approx(angle_deg, abs=15)
            for each in found
        )
