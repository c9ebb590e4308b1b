"""The page in headless Chromium."""

import io
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image
from playwright.async_api import expect

from showing import boxed, detection, eastward_map, frame_and_view, metrics, status, summary
from streamproc.config.root import Config
from streamproc.config.viewer import ViewerConfig
from streamproc.daemon.web.server import serving
from streamproc.daemon.web.viewer import Viewer

pytestmark = pytest.mark.asyncio(loop_scope="module")

MARK_COLOUR = (0xFF, 0xC0, 0x61)


@asynccontextmanager
async def showing(page, *messages, image=((1, 2), (3, 4)), port=0, once=False, stale_after_s=1000):
    config = Config(viewer=ViewerConfig(port=port, stale_after_s=stale_after_s))
    viewer = Viewer(config, lambda: frame_and_view(image), once)
    async with serving(config.viewer, viewer.routes()) as url:
        if not port:
            await page.goto(url)
        await tell(page, viewer, *messages)
        yield viewer


async def tell(page, viewer, *messages):
    for message in messages:
        viewer.board.observe(message)
    await expect(page.locator("body")).to_have_attribute("data-drawn", str(viewer.board.revision))


async def pixels_of(page, section):
    picture = await page.locator(f"#{section} canvas").first.screenshot()
    return np.asarray(Image.open(io.BytesIO(picture)).convert("RGB")).astype(int)


async def read_at(page, section, x, y):
    await page.locator(f"#{section} canvas").first.hover(position={"x": float(x), "y": float(y)})
    return await page.locator(f"#{section} output").text_content()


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
        assert x < box["width"] / 3 and y < box["height"] / 3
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
        spot = 180, 180
        contrast = (await read_at(page, "map", *spot)).split()[-2]
        await page.locator("#map select").select_option("radiance")
        radiance = float((await read_at(page, "map", *spot)).split()[-1])
        assert radiance != 500
        assert float(contrast.replace("−", "-")) == pytest.approx((radiance - 500) / 5, abs=0.01)


async def test_the_altitude_control_picks_a_slice_and_holds_it(page):
    volume = np.arange(5.0)[:, None, None] * np.ones((5, 6, 6))
    volume[3, 0, 0] = 0
    async with showing(page, boxed(volume)) as viewer:
        await expect(page.locator("#slices p")).to_contain_text("z 3 m")
        await page.locator("#slices input").press("ArrowDown")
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
        await expect(page.locator("#calibrated p")).to_have_text("light curve")
        ramp = np.arange(1.0, 17)
        for data in (ramp.reshape(1, 4, 4), ramp.reshape(4, 1, 4), ramp.reshape(16, 1, 1), [[[3]]]):
            await tell(page, viewer, boxed(data), boxed(np.asarray(data)[0]))
            for section in ("map", "slices", "projection"):
                assert (np.ptp((await pixels_of(page, section))[:, :-70], axis=-1) > 60).mean() > 0.01
        for value in (np.nan, np.inf, 0, -3e38):
            await tell(page, viewer, boxed(np.full((2, 2, 2), value)), boxed(np.full((2, 2), value)))
        await expect(page.locator("#lamp")).to_have_text("Live")


async def test_text_stays_text(page):
    markup = "<img src=x id=planted><b>bold</b>"
    messages = (
        status(method=markup, alarms=[markup]),
        boxed([[1]], long_name=markup),
        boxed([[[1]]], long_name=markup),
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
