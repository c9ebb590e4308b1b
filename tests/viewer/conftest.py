import shutil

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

expect.set_options(timeout=60_000)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("the page's tests need Chromium on PATH")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
        yield await browser.new_context(viewport={"width": 1280, "height": 720})
        await browser.close()


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser):
    """A tab that must raise no error and ask nothing of any other host."""
    page, faults = await browser.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    yield page
    await page.close()
    assert not faults
