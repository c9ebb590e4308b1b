"""The stored passes, as the page reads them."""

import json
import os
from contextlib import asynccontextmanager

import aiohttp
import pytest

from showing import packets, summary, swath, unpacked
from streamproc.config.viewer import ViewerConfig
from streamproc.daemon.web.archive import Archive
from streamproc.daemon.web.server import serving
from streamproc.storage.netcdf import append_swath
from streamproc.storage.products import write_summary


@asynccontextmanager
async def asking(out, most_passes=100):
    async def ask(path=""):
        async with aiohttp.request("GET", f"{url}page/passes{path}") as response:
            return response.status, await response.read()

    async with serving(ViewerConfig(port=0), Archive(out, most_passes).routes()) as url:
        yield ask


def stored(out, name, age_s=0, complete=True):
    (folder := out / name).mkdir()
    write_summary(folder, summary(name.partition("~")[0], complete))
    os.utime(folder, (1e9 - age_s,) * 2)
    return folder


async def test_passes_are_listed_newest_first_with_their_packets_even_if_files_are_damaged(tmp_path):
    stored(tmp_path, "old~1", 20, complete=False)
    stored(tmp_path, "new", 10)
    (tmp_path / "_recordings").mkdir()
    (tmp_path / "notes").mkdir()
    (cut := tmp_path / "cut").mkdir()
    (cut / "summary.json").write_text('{"complete": tr')
    (cut / "detections.jsonl").write_text(packets(1, 2).model_dump_json() + '\n{"kind": "det')
    async with asking(tmp_path) as ask:
        listed = [(each["name"], each["complete"], each["packets"]) for each in json.loads((await ask())[1])]
    assert listed == [("cut", None, 2), ("new", True, None), ("old~1", False, None)]


async def test_only_the_products_of_listed_passes_are_served(tmp_path):
    (out := tmp_path / "out").mkdir()
    outside, folder = stored(tmp_path, "outside"), stored(out, "p")
    stored(out, "too-old", 100)
    (out / "linked").symlink_to(outside)
    (folder / "packets.csv").symlink_to(outside / "summary.json")
    (folder / "notes.txt").write_text("private")
    (folder / "swath.nc").write_bytes(whole := os.urandom(600_000))
    async with asking(out, most_passes=1) as ask:
        assert await ask("/p/files/swath.nc") == (200, whole)
        for name in "linked", "too-old", "..%2Foutside":
            assert (await ask(f"/{name}/files/summary.json"))[0] == 404
        for name in "packets.csv", "notes.txt", "..%2F..%2Foutside%2Fsummary.json":
            assert (await ask(f"/p/files/{name}"))[0] == 404
    async with asking(out, most_passes=0) as ask:
        assert (await ask(), (await ask("/p/files/swath.nc"))[0]) == ((200, b"[]"), 404)


async def test_a_long_swath_comes_in_sections_that_end_where_the_track_restarts(tmp_path):
    path = stored(tmp_path, "p") / "swath.nc"
    append_swath(path, swath(0, 2000), None)
    append_swath(path, swath(2000, 2050, lat=30), None)
    async with asking(tmp_path) as ask:
        about, values = unpacked((await ask(f"/p/slice?along_km={1990 * 11.12}&layer=radiance/p14"))[1])
        assert (await ask("/p/slice?along_km=nan"))[0] == 400
    rows = [[round(km / 11.12) for km in ends] for ends in about["sections"]]
    assert (rows, about["section"]) == ([[0, 1279], [640, 1919], [720, 1999], [2000, 2049]], 2)
    assert values[:, 0].tolist() == [2 * (1000 + row) for row in range(720, 2000)]
    assert [line[0] for line in about["track"]] == [[0, 0], pytest.approx([30, -160])]


async def test_a_damaged_file_is_refused_with_the_cause(tmp_path):
    (stored(tmp_path, "p") / "volume.nc").write_bytes(b"not netCDF" * 100)
    async with asking(tmp_path) as ask:
        assert await ask("/p/volume") == (422, b"cannot read volume.nc: NetCDF: Unknown file format")
