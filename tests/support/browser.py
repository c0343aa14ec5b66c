"""A signed-in browser that notes every console error and every request to another host."""

import re
from contextlib import contextmanager

from playwright.sync_api import expect

PATIENCE_MS = 90_000
expect.set_options(timeout=PATIENCE_MS)


def sign_in(chromium, link):
    """Follow the one-time link, and return the cookies that it gives."""
    with chromium.new_context() as context:
        context.request.get(link, timeout=PATIENCE_MS)
        return context.storage_state()


@contextmanager
def browsing(chromium, url, cookies, tolerated=None, **options):
    """Open a page, and fail on any error that it meets. `tolerated` matches those that the test causes on purpose."""
    faults = []
    origin = "/".join(url.split("/")[:3])
    options = {"viewport": {"width": 1440, "height": 900}, **options}
    with chromium.new_context(base_url=url, storage_state=cookies, **options) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda request: request.url.startswith(f"{origin}/") or faults.append(request.url))
        page.on("websocket", lambda socket: socket.url.startswith(f"ws{origin[4:]}/") or faults.append(socket.url))
        yield page
    assert [fault for fault in faults if not (tolerated and re.search(tolerated, fault))] == []


def open_live(page, url):
    page.goto(url)
    expect(page.locator("#live")).to_have_text("Live")
