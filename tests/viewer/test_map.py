"""The map of a track in headless Chromium."""

import re

import numpy as np
import pytest
from playwright.async_api import expect

from browsing import pixels_of, read_at, showing, tell
from showing import KM_PER_DEGREE, metrics, packets, rolling_map, summary, swath
from streamproc.models.track.swath import Quality
from streamproc.storage.netcdf import append_swath
from streamproc.storage.products import write_summary

pytestmark = pytest.mark.asyncio(loop_scope="module")


async def place_at(page, x, y):
    """Latitude and longitude in the read-out."""
    lat, lon = (await read_at(page, "map", x, y)).split(":")[0].split()
    return float(lat[:-2]) * (1 if lat[-1] == "N" else -1), float(lon[:-2])


async def middle_of_map(page):
    box = await page.locator("#map canvas").bounding_box()
    return round(box["width"] / 2), round(box["height"] / 2)


async def test_a_finished_pass_still_switches_layers_bands_and_sensors(page):
    messages = metrics(sensor="a"), metrics(sensor="b"), rolling_map(swath(0, 100), 100, 100), summary()
    async with showing(page, *messages, once=True):
        pass
    await expect(page.locator("#lamp")).to_have_text("Finished")
    reading = page.locator("#map output")
    await page.locator("#calibrated select").select_option("b")
    await read_at(page, "map", *await middle_of_map(page))
    await page.locator("#quantity").select_option("radiance")
    await expect(reading).to_have_text(re.compile(r": 10[45]\d ± 7 R$"))
    await page.locator("#band").select_option("p14")
    await expect(reading).to_have_text(re.compile(r": 2[01]\d\d R$"))
    await page.locator("#quantity").select_option("temperature")
    await expect(reading).to_have_text(re.compile(r": 200 K$"))
    await expect(page.locator("#band")).to_be_hidden()
    await expect(page.locator("#calibrated p")).to_have_text("0.0% masked")


async def test_doubtful_cells_are_dim_named_and_do_not_set_the_scale(page):
    rows = swath(0, 120, lon=160, flagged=[(range(20, 40), Quality.POOR_FIT)])
    rows.data[0] = 1000 + 10 * (np.arange(120) % 2)[:, None]
    rows.data[0, 20:40] = rows.data[0, 100:] = 9000
    learnt = {"yaw_deg": 2.613, "yaw_uncertainty_deg": 0.05, "bands": {"p12": {"response_rms": 0.015}}}
    async with showing(page, rolling_map(rows, 70, 100, poor_fit_share=0.28, self_calibration=learnt)):
        await expect(page.locator("#banner")).to_have_text("The model does not fit 28% of the final cells.")
        await expect(page.locator("#learnt")).to_contain_text(re.compile(r"2\.613 ± 0\.05°.*p121\.5%"))
        await expect(page.locator("#map li")).to_contain_text(
            ["provisional", "not solved yet", "poor fit 17%"]
        )
        await page.locator("#quantity").select_option("radiance")
        await expect(page.locator("#map p")).not_to_contain_text("relative")
        x, y = await middle_of_map(page)
        lons = [(await place_at(page, at, y))[1] for at in (x - 100, x + 100)]
        green, light = (await pixels_of(page, "map"))[y - 20 : y + 20, :, 1], []
        for row, words in (55, "7 R"), (85, "provisional"), (30, "poor fit"), (110, "not solved yet"):
            at = round(x - 100 + 200 * (160 + row / 10 - lons[0]) / (lons[1] - lons[0]))
            assert (await read_at(page, "map", at, y)).endswith(words)
            light.append(np.percentile(green[:, at - 15 : at + 15], 90))
        assert light[0] > 200 and max(light[1:]) < 0.75 * light[0]


async def test_a_packet_is_outlined_at_its_size_and_angle_and_zooming_keeps_its_place(page):
    vertical = {f"vertical_wavelength{end}_km": km for end, km in (("", 22), ("_low", 19), ("_high", 26))}
    found = packets(600, track_angle_deg=30, amplitude_k=1.9, **vertical)
    async with showing(page, rolling_map(swath(0, 100), 100, 100), found) as viewer:
        await expect(page.locator("#waves tbody")).to_contain_text(
            re.compile(r"amplitude.1\.9.K.*22.\(19.to.26\)")
        )
        await expect(page.locator("#waves")).not_to_contain_text("±")
        red, green, blue = np.moveaxis(await pixels_of(page, "map"), -1, 0)
        rows, cols = np.nonzero(np.minimum(red, blue) > green + 15)  # only packets are pink
        depth = cols * np.cos(np.pi / 6) + rows * np.sin(np.pi / 6)
        ends = [await place_at(page, cols[i], rows[i]) for i in (depth.argmin(), depth.argmax())]
        ends_km = [KM_PER_DEGREE * (lon * np.cos(np.pi / 6) - lat * np.sin(np.pi / 6)) for lat, lon in ends]
        assert ends_km == pytest.approx([600 * np.cos(np.pi / 6) + 25 + km for km in (-100, 100)], abs=8)

        x, y = await middle_of_map(page)
        before = [await place_at(page, at, y) for at in (x + 150, x + 50)]
        await page.mouse.wheel(0, -600)
        await tell(page, viewer, rolling_map(swath(10, 110), 100, 100))
        assert await place_at(page, x + 50, y) == pytest.approx(before[1], abs=0.02)
        span = (await place_at(page, x + 150, y))[1] - before[1][1]
        assert span == pytest.approx((before[0][1] - before[1][1]) / 4, abs=0.03)


async def test_an_earlier_pass_opens_with_its_packets_and_its_files_download(page, tmp_path):
    (folder := tmp_path / "earlier").mkdir()
    append_swath(folder / "swath.nc", swath(0, 100, "earlier", lat=40), None)
    (folder / "detections.jsonl").write_text(packets(600, pass_id="earlier", first=7).model_dump_json())
    write_summary(folder, summary("earlier"))
    async with showing(page, metrics(), rolling_map(swath(0, 100), 100, 100), out=tmp_path):
        await page.get_by_role("button", name="earlier").click()
        await page.locator("#waves").get_by_role("button", name="7").click()
        lat, lon = await place_at(page, *await middle_of_map(page))
        assert (lat, lon) == pytest.approx((40 - 50 / KM_PER_DEGREE, 600 / KM_PER_DEGREE), abs=0.1)
        await expect(page.locator("#calibrated")).to_be_hidden()
        async with page.expect_download() as started:
            await page.get_by_role("link", name="swath.nc").click()
        download = await started.value
        assert download.suggested_filename == "earlier-swath.nc"
        assert (await download.path()).read_bytes() == (folder / "swath.nc").read_bytes()
        await page.get_by_role("button", name="Back to the current pass").click()
        await expect(page.locator("#locator p")).to_contain_text("0°N 5°E")
