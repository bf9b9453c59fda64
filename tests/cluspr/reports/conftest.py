import shutil

import pytest

# On a busy machine a page can take long. No test waits this out unless it fails.
PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def browser():
    """For one module only: while Playwright runs, nothing else in this thread can use asyncio."""
    executable = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if executable is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser):
    """A tab. A script error or a breach of the Content-Security-Policy in it fails the test."""
    tab = browser.new_page(viewport={"width": 1440, "height": 900})
    tab.set_default_timeout(PATIENCE_MS)
    faults = []
    tab.on("pageerror", lambda error: faults.append(str(error)))
    tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
    yield tab
    tab.close()
    # Tests provoke refused and unanswered requests on purpose.
    assert [fault for fault in faults if not fault.startswith("Failed to load resource")] == []
