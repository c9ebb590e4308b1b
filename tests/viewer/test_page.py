"""The page in headless Chromium."""

from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.async_api import expect

from browsing import pixels_of, read_at, showing, tell
from showing import boxed, detection, eastward_map, metrics, status, summary
from streamproc.wire.gridded import variable
from streamproc.wire.outbound import Disk, Link, Rejection

pytestmark = pytest.mark.asyncio(loop_scope="module")

MARK_COLOUR = (0xFF, 0xC0, 0x61)


async def brightest_spot(page, section):
    """The middle of what has the top colour, left of the colour bar."""
    rows, cols = np.nonzero((await pixels_of(page, section))[:, :-70, :2].min(axis=-1) > 241)
    return np.median(cols), np.median(rows)


async def test_figures_and_pictures_stand_where_they_belong(page):
    plane = np.zeros((8, 8))
    plane[7, 0] = 5
    async with showing(page, status(received=1234, used=1230, dropped=4), metrics(), boxed(plane)):
        texts = {"#lamp": "Live", "#received": "1,234", "#dropped": "4", "#time": "2023-11-14 22:13:20"}
        for selector, text in (texts | {"#residual strong": "0.250", "#latency strong": "42 ms"}).items():
            await expect(page.locator(selector)).to_have_text(text)
        await expect(page.locator("#waves")).to_be_hidden()
        x, y = await brightest_spot(page, "map")
        box = await page.locator("#map canvas").bounding_box()
        assert x < box["width"] / 2 - box["height"] / 4 and y < box["height"] / 3
        assert await read_at(page, "map", x, y) == "x 0, y 7: 5"


async def test_a_wave_is_drawn_at_its_place_and_angle_across_the_date_line(page):
    async with showing(page, metrics(), eastward_map(), detection(lat=0.5, lon=-178.0)):
        await expect(page.locator("#waves tbody")).to_have_text("A6045°2%91e-50.5°N 178°W")
        marked = (np.abs(await pixels_of(page, "map") - MARK_COLOUR) < 25).all(axis=-1)
        rows, cols = np.nonzero(marked)
        # The badge is the thickest part of the mark.
        crowd = (np.hypot(rows[:, None] - rows, cols[:, None] - cols) < 9).sum(axis=1)
        y, x = rows[crowd.argmax()], cols[crowd.argmax()]
        lat, lon = (await read_at(page, "map", x, y)).split(":")[0].split()
        assert (lat[-1], lon[-1]) == ("N", "W")
        assert (float(lat[:-2]), float(lon[:-2])) == pytest.approx((0.5, 178), abs=0.06)
        # North is up and east is right.
        heading = await page.evaluate(
            """async () => {
                const { unpack, planeOf } = await import("./page/picture.js");
                const { headingAt } = await import("./page/globe.js");
                const map = unpack(await (await fetch("page/data/slice")).arrayBuffer());
                const plane = planeOf(map, map.axes);
                const at = (cell) => plane.toScreen(cell).map((share, i) => share * map.shape[i]);
                return headingAt({ globe: map.globe, at }, [40, 20], 30);
            }"""
        )
        assert heading == pytest.approx([np.sin(np.pi / 6), -np.cos(np.pi / 6)], abs=0.01)


async def test_contrast_is_relative_to_the_local_mean(page):
    # The window is 11 cells of 11.12 km, so it holds one period of this wave.
    wave = 500 * (1 + 0.03 * np.cos(2 * np.pi * np.arange(81) / 11))[:, None] * np.ones(41)
    async with showing(page, eastward_map().model_copy(update={"data": wave})):
        box = await page.locator("#map canvas").bounding_box()
        *_, contrast, _, _, radiance = (await read_at(page, "map", box["width"] / 2, 150)).split()
        assert float(radiance) != 500
        assert float(contrast.replace("−", "-")) == pytest.approx((float(radiance) - 500) / 5, abs=0.01)


async def test_the_altitude_control_picks_a_slice_and_holds_it(page):
    volume = np.arange(5.0)[:, None, None] * np.ones((5, 6, 6))
    volume[3, 0, 0] = 0
    async with showing(page, boxed(volume)) as viewer:
        await expect(page.locator("#slices p")).to_contain_text("z 3 m")
        await page.locator("#slices .level input").press("ArrowDown")
        await tell(page, viewer, boxed(10 * volume))
        box = await page.locator("#slices canvas").first.bounding_box()
        assert (await read_at(page, "slices", box["width"] / 2, box["height"] / 2)).endswith(": 20")
        await page.locator("#slices select").select_option("x")
        await expect(page.locator("#slices p")).to_contain_text("x 0 m")


async def test_the_maximum_intensity_view_turns(page):
    volume = np.zeros((12, 12, 12))
    volume[8:11, 1:4, 8:11] = 1  # high, near and to the right
    async with showing(page, boxed(volume)):
        canvas = page.locator("#projection canvas")
        box = await canvas.bounding_box()
        middle = np.array([(box["width"] - 62) / 2, box["height"] / 2])
        places = []
        for step in ((50, -60), (360, 0), (0, 180)):  # from the front, the back, and above the back
            await page.mouse.move(box["x"] + 20, box["y"] + 100)
            await page.mouse.down()
            await page.mouse.move(box["x"] + 20 + step[0], box["y"] + 100 + step[1])
            await page.mouse.up()
            places.append(np.array(await brightest_spot(page, "projection")) - middle)
        await expect(page.locator("#projection p")).to_contain_text("turn 180° · tilt 90°")
        side = places[0][0]
        assert side > 30
        np.testing.assert_allclose(places, [[side, -side], [-side, -side], [-side, -side]], atol=4)


async def test_depth_fade_dims_the_far_one_of_two_equal_blocks(page):
    volume = np.zeros((12, 12, 12))
    volume[4:8, 0:3, 9:12] = volume[4:8, 9:12, 0:3] = 1  # near on the right, far on the left
    async with showing(page, boxed(volume)):
        await page.locator("#projection select").select_option("faded")
        green = (await pixels_of(page, "projection"))[:, :-70, 1]
        lit = np.nonzero(green > 200)[1]
        assert len(lit) > 200 and np.percentile(lit, 2) > green.shape[1] / 2


async def test_odd_shapes_and_values_are_drawn(page):
    async with showing(page, metrics(rrse=np.nan), image=[[7]]) as viewer:
        await expect(page.locator("#calibrated h2")).to_have_text("Light curve")
        ramp = np.arange(1.0, 17)
        for data in (ramp.reshape(1, 4, 4), ramp.reshape(4, 1, 4), ramp.reshape(16, 1, 1), [[[3]]]):
            await tell(page, viewer, boxed(data), boxed(np.asarray(data)[0]))
            assert (np.ptp((await pixels_of(page, "map"))[:, :-70], axis=-1) > 60).mean() > 0.003
            # The map shows all of a single layer.
            await expect(page.locator("#slices:visible, #projection:visible")).to_have_count(0)
        for value in (np.nan, np.inf, 0, -3e38):
            await tell(page, viewer, boxed(np.full((2, 2, 2), value)), boxed(np.full((2, 2), value)))
        await expect(page.locator("#lamp")).to_have_text("Live")


async def test_text_stays_text(page):
    markup = "<img src=x id=planted><b>bold</b>"
    messages = (
        status(method=markup, alarms=[markup]),
        boxed([[1]], long_name=markup),
        boxed(np.ones((2, 2, 2)), long_name=markup),
    )
    async with showing(page, *messages):
        for selector in ("#method", "#banner", "#map p", "#slices p"):
            await expect(page.locator(selector)).to_contain_text(markup)
        assert await page.locator("#planted, b").count() == 0


async def test_staleness_and_silence_show_and_the_page_reconnects(page):
    lamp, banner = page.locator("#lamp"), page.locator("#banner")
    async with showing(page, status(), metrics(), stale_after_s=0.01):
        await expect(lamp).to_have_text("Stale")
        await expect(banner).to_contain_text("No frame for")
    await expect(lamp).to_have_text("Offline")
    await expect(banner).to_be_visible()
    async with showing(page, metrics("again", rrse=0.5), port=urlsplit(page.url).port, once=True) as viewer:
        await expect(page.locator("#residual strong")).to_have_text("0.500")
        await expect(banner).to_be_hidden()
        await tell(page, viewer, summary("again"))
    await expect(lamp).to_have_text("Finished")


async def test_the_near_one_of_two_opaque_blocks_hides_the_brighter_far_one(page):
    brightness, transmission = np.zeros((12, 12, 12)), np.ones((12, 12, 12), np.float32)
    for place, level in (np.s_[3:9, 1:4, 1:7], 0.4), (np.s_[3:9, 8:11, 1:11], 1):
        brightness[place], transmission[place] = level, 0
    volume = boxed(brightness)
    volume.variables["transmission"] = variable("z y x", transmission, "1", "transmission", side=1.0)
    async with showing(page, volume):
        await expect(page.locator("#projection h2")).to_have_text("Opaque view")
        box = await page.locator("#projection canvas").bounding_box()
        await page.mouse.move(box["x"] + 20, box["y"] + 100)
        await page.mouse.down()
        await page.mouse.move(box["x"] + 70, box["y"] + 40)
        await page.mouse.up()
        row = (await pixels_of(page, "projection"))[round(box["height"] / 2), :, 0]
        cell = (min(box["width"] - 48, box["height"] - 36)) / 12
        near, far = (row[round(box["width"] / 2 + cells * cell)] for cells in (-2, 3))
        assert (near, far) == pytest.approx((0.4 * 255, 255), abs=6)


async def test_the_time_slider_picks_a_state_under_one_colour_scale(page):
    series = np.array([1, 2, 4], np.float32)[:, None, None, None] * np.ones((3, 4, 4, 4), np.float32)
    volume = boxed(series[1])
    volume.coords["time"] = variable("time", np.array([0, 10, 20.0]), "s", "time")
    volume.variables["emission_series"] = variable("time z y x", series, None, "emission")
    async with showing(page, volume):
        box = await page.locator("#slices canvas").first.bounding_box()
        x, y, greens = round(box["width"] / 2), round(box["height"] / 2), []
        for time, value in ("10 s", ": 2"), ("20 s", ": 4"):
            await expect(page.locator("#state span")).to_have_text(time)
            assert (await read_at(page, "slices", x, y)).endswith(value)
            greens.append((await pixels_of(page, "slices"))[y, x, 1])
            await page.locator("#state input").press("ArrowRight")
        assert greens[0] < 80 and greens[1] > 230


async def test_an_assumed_profile_is_named_so_and_is_not_drawn_as_a_volume(page):
    volume = boxed(np.ones((5, 6, 6)))
    volume.attrs["altitude_profile"] = "assumed"
    async with showing(page, eastward_map(), volume):
        await expect(page.locator("section:visible h2")).to_have_text(
            ["Reconstruction", "Frame", "Locator", "Assumed profile"]
        )


async def test_a_rejected_frame_is_shown_with_its_cause_beside_the_links_and_the_disk(page):
    links = [
        Link(endpoint="tcp://127.0.0.1:1", connected=True, silent_s=0, sensors=("<b>left</b>",)),
        Link(endpoint="tcp://127.0.0.1:2", connected=False),
    ]
    last = Rejection(cause="<b>too small</b>", age_s=0, sensor="left", seq=7)
    fields = {"last_rejected": last, "links": links, "disk": Disk(free_mb=1500, total_mb=64_000)}
    async with showing(page, status(rejected=8).model_copy(update=fields)):
        await expect(page.locator("#lamp")).to_have_text("Rejecting frames")
        await expect(page.locator("#refused")).to_contain_text("left · seq 7")
        await expect(page.locator("#refused .cause")).to_have_text("<b>too small</b>")
        await expect(page.locator("#calibrated")).to_be_hidden()
        assert ((await pixels_of(page, "refused")).min(axis=-1) > 230).mean() > 0.01
        await expect(page.locator("#station p")).to_have_text("1.5 GB free of 64 GB")
        await expect(page.locator("#station tbody")).to_contain_text(["receiving<b>left</b>", "disconnected"])
