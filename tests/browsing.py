"""Showing known results on the page, and reading it back."""

import io
from contextlib import asynccontextmanager

import numpy as np
from PIL import Image
from playwright.async_api import expect

from showing import frame_and_view
from streamproc.config.daemon import DaemonConfig
from streamproc.config.root import Config
from streamproc.config.viewer import ViewerConfig
from streamproc.daemon.web.server import serving
from streamproc.daemon.web.viewer import Viewer


@asynccontextmanager
async def showing(page, *messages, image=((1, 2), (3, 4)), port=0, once=False, stale_after_s=1000, out=None):
    settings = ViewerConfig(port=port, stale_after_s=stale_after_s, passes=10 if out else 0)
    config = Config(viewer=settings, daemon=DaemonConfig(out=out or "."))
    sensors = (each.sensor for each in messages if each.kind == "metrics")
    viewer = Viewer(
        config, lambda: frame_and_view(image, next(sensors, "camera")), once, lambda: frame_and_view(image)[0]
    )
    async with serving(config.viewer, viewer.routes()) as url:
        for message in messages:
            viewer.board.observe(message)
        if not port:
            await page.goto(url)
        await tell(page, viewer)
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
