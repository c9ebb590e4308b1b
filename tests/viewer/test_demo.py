"""`demo` and its page, as a newcomer meets them."""

import asyncio
import os
import socket
import subprocess

import pytest
from playwright.async_api import expect

from streamproc.config.load import preset_names
from support import SMALL_AIRGLOW, SMALL_TURNTABLE, read_summary, settings, started, streamproc

pytestmark = pytest.mark.slow

SMALLER = {"airglow": SMALL_AIRGLOW, "turntable": SMALL_TURNTABLE}
PANELS = {"airglow": ("locator", "profile"), "diffuse-surface": ("raw",)}


async def watch_demo(page, folder, preset, *arguments):
    """Open the address that the demo hands to its browser, and follow the pass to its end."""
    command = "demo", preset, "--browser", "--out", folder, *settings(*SMALLER.get(preset, ())), *arguments
    with started(*command, stdout=subprocess.PIPE, env=os.environ | {"BROWSER": "echo %s"}) as demo:
        printed, opened = [(await asyncio.to_thread(demo.stdout.readline)).split()[-1] for _ in range(2)]
        assert printed == opened
        await page.goto(opened)
        assert await asyncio.to_thread(demo.wait, 1800) == 0
    await expect(page.locator("#lamp")).to_have_text("Finished")
    await expect(page.locator("#used")).to_have_text(f"{read_summary(*folder.iterdir())['counts']['used']:,}")
    for panel in ("calibrated", "map", *PANELS.get(preset, ("slices", "projection"))):
        await expect(page.locator(f"#{panel} canvas").first).to_be_visible()
    await expect(page.locator("#map p")).not_to_be_empty()


@pytest.mark.asyncio(loop_scope="module")
async def test_the_demo_opens_its_page_although_the_port_is_busy(page, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        await watch_demo(page, tmp_path, "turntable", "--frames", 2, *settings(f"viewer.port={port}"))
    assert f":{port}/" not in page.url


@pytest.mark.asyncio(loop_scope="module")
@pytest.mark.parametrize("preset", preset_names())
async def test_every_preset_fills_the_page(page, tmp_path, preset):
    await watch_demo(page, tmp_path, preset, "--frames", 6, *settings("viewer.port=0"))


def test_no_viewer_serves_nothing(tmp_path):
    done = streamproc(
        "demo", "turntable", "--no-viewer", "--frames", 2, "--out", tmp_path, *settings(*SMALL_TURNTABLE)
    )
    assert done.returncode == 0 and "http" not in done.stdout + done.stderr
