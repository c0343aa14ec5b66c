"""Makes the pictures in `docs/images` again, from the running demo: `python -m harness.screenshots`."""

import tempfile
import time
from pathlib import Path

import click
from playwright.sync_api import Page, expect, sync_playwright

from harness.demo_run import DemoRun, running_demo
from harness.servers import find_program

_PATIENCE_MS = 120_000


@click.command()
@click.option("--minutes", default=14.0, show_default=True, help="How long traffic runs first, to fill the charts.")
@click.option("--out", default=Path(__file__).parent.parent / "docs/images", type=click.Path(path_type=Path))
def main(minutes: float, out: Path) -> None:
    """Run the demo and two of its incidents, and picture the pages."""
    program = find_program("chromium", "chromium-browser", "google-chrome", install="Chromium (Debian: chromium)")
    expect.set_options(timeout=_PATIENCE_MS)
    with tempfile.TemporaryDirectory() as folder, running_demo(Path(folder), rate=1) as demo:
        click.echo(f"Letting traffic run for {minutes:g} minutes.", err=True)
        time.sleep(minutes * 60)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])
            page = browser.new_page(base_url=demo.url, viewport={"width": 1440, "height": 900}, timezone_id="UTC")
            page.set_default_timeout(_PATIENCE_MS)
            _picture(page, demo, out)


def _picture(page: Page, demo: DemoRun, out: Path) -> None:
    def save(name: str) -> None:
        expect(page.locator("#live")).to_have_text("Live")
        expect(page.locator(".bar:visible")).to_have_count(0)
        page.screenshot(path=out / f"{name}.png", full_page=True)
        click.echo(out / f"{name}.png")

    demo.start_incident("double-charge")
    victim = demo.start_incident("refund-outage")[0]
    page.goto(demo.sign_in_link)
    page.goto(f"/sagas/order_fulfillment/{victim}")
    expect(page.locator("#story")).to_contain_text("dead-lettered")
    expect(page.locator(".saga-id")).to_contain_text("stuck")
    save("saga")
    page.goto("/?range=15m")
    save("overview")
    page.emulate_media(color_scheme="dark")
    page.goto("/types/order_fulfillment?range=15m")
    save("type")


if __name__ == "__main__":
    main()
