"""The compact rows: within a third of the uncertainty in every cell, whatever the values."""

import zlib

import msgpack
import numpy as np
import pytest

from streamproc.errors import InputError
from streamproc.wire.codec import decode, encode
from streamproc.wire.gridded import Gridded, variable
from streamproc.wire.outbound import OUTBOUND
from streamproc.wire.quicklook import Quicklook


def rows_of(unit=1.0):
    """Two bands across the date line, with gaps, outliers and uncertainties over six decades."""
    chance, cells = np.random.default_rng(3), "along across"
    sigma = (unit * 10 ** chance.uniform(-4, 2, (2, 30, 20))).astype("f4")
    radiance = (unit + 3 * sigma * chance.normal(size=sigma.shape)).astype("f4")
    radiance[chance.random(sigma.shape) < 0.1] = np.nan
    radiance[0, 5, 5], sigma[0, 5, 5] = 1e9 * unit, 1e8 * unit
    temperature, sigma_k = chance.normal(200, 5, (30, 20)).astype("f4"), np.full((30, 20), 2, "f4")
    sigma_k[3] = np.nan
    lon = (179 + np.add.outer(0.037 * np.arange(30), 0.021 * np.arange(20)) + 180) % 360 - 180
    variables = {
        "radiance_uncertainty": variable(f"band {cells}", sigma, "1", ""),
        "temperature": variable(cells, temperature, "K", ""),
        "temperature_uncertainty": variable(cells, sigma_k, "K", ""),
        "quality": variable(cells, chance.integers(0, 2**15, (30, 20), "i2"), None, ""),
    }
    times = variable("along", np.append(1.7e9 + np.arange(29) / 3, np.nan), "s", "")
    coords = {"lon": variable(cells, lon, "degrees_east", ""), "time": times}
    main = variable(f"band {cells}", radiance, "1", "")
    return Gridded.of("radiance", main, coords=coords, labels={"band": ("p12", "q")}, variables=variables)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_every_cell_is_within_a_third_of_its_uncertainty(unit):
    rows = rows_of(unit)
    swath, small = rows.to_xarray(), decode(encode(Quicklook.of(rows, "a", 0)), OUTBOUND).to_xarray()
    for name in ("radiance", "temperature"):
        values, sigma = swath[name].values, swath[f"{name}_uncertainty"].values
        np.testing.assert_array_equal(np.isnan(small[name]), np.isnan(values))
        assert np.nanmax(np.abs(small[name].values - values) / sigma) < 1 / 3
        ratio = small[f"{name}_uncertainty"].values / sigma
        assert np.nanmin(ratio) >= 1 and np.nanmax(ratio) < 1.19
    assert small["temperature_uncertainty"][3].isnull().all()
    np.testing.assert_allclose(small["temperature"][3], swath["temperature"][3], rtol=1e-3)
    np.testing.assert_allclose(small["lon"], swath["lon"], rtol=0, atol=5.001e-4)
    for name in ("quality", "time", "band"):
        np.testing.assert_array_equal(small[name], swath[name])


def test_the_manuals_description_is_enough_to_unpack_it():
    rows = rows_of()
    _, fields, *buffers = encode(Quicklook.of(rows, "a", 0))
    packed = msgpack.unpackb(fields)["variables"]["radiance"]
    planes = np.frombuffer(zlib.decompress(buffers[packed["data"]["part"]]), "u1").reshape(8, -1).astype(int)
    u = sum(plane << 8 * rank for rank, plane in enumerate(planes))
    first, second = np.where(u % 2, -(u + 1) // 2, u // 2).reshape(2, *packed["shape"])
    level = first.cumsum(axis=1)
    values = np.where(level == 0, np.nan, (0.64 * 2 ** (abs(level) / 4 - 256) * second).cumsum(axis=1))
    assert np.nanmax(abs(values - rows.data) / rows.variables["radiance_uncertainty"].data) < 1 / 3


def test_data_that_do_not_fit_their_shape_are_named():
    message = Quicklook.of(rows_of(), "a", 0)
    with pytest.raises(InputError, match="do not fit"):
        message.variables["quality"].model_copy(update={"shape": (31, 20)}).unpacked("quality")
