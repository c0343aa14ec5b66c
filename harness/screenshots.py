"""Makes the pictures in `docs/images` again: `python -m harness.screenshots`.

They show a made-up hour of traffic, put together from the sagas in `tests/cases`.
"""

import json
import math
import random
import re
import shutil
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from playwright.sync_api import Page, expect, sync_playwright

from harness.monitor import Monitor
from harness.servers import MockKafka, find_program

_ROOT = Path(__file__).parent.parent
_CASES = [_ROOT / "tests/cases" / name for name in ("orchestrator", "task-choreography")]
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_SAGAS = 1200
# These make the hour look like that of a healthy system.
_FAILED_SHARE = 0.06
_TYPICAL_DURATION_MS = 4000
_DURATION_SPREAD = 0.4
_MINUTE_MS = 60_000
_TIMEOUT_MS = 180_000

Lines = list[dict[str, Any]]


def main() -> None:
    """Import the traffic into a monitor of its own, and photograph its pages with Chromium."""
    program = find_program("chromium", "chromium-browser", "google-chrome", install="Chromium (Debian: chromium)")
    expect.set_options(timeout=_TIMEOUT_MS)
    with tempfile.TemporaryDirectory() as name, MockKafka() as kafka:
        folder = Path(name)
        for case in _CASES:
            shutil.copytree(case / "definitions", folder / "definitions", dirs_exist_ok=True)
        lines = (
            json.dumps(line | {"offset": offset}) for offset, line in enumerate(_hour_of_traffic(random.Random(1)))
        )
        (folder / "dump").write_text("\n".join(lines))
        with Monitor(folder, DEFINITIONS=folder / "definitions", MAX_LAG="5m") as monitor:
            monitor.run("import", folder / "dump")
            monitor.start("up", "--kafka", kafka.address)
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])
                page = browser.new_page(
                    base_url=monitor.url, viewport={"width": 1440, "height": 790}, timezone_id="UTC"
                )
                page.set_default_timeout(_TIMEOUT_MS)
                monitor.wait_until_ready()
                page.request.get(monitor.sign_in_link, timeout=_TIMEOUT_MS)
                _take_screenshots(page)


def _take_screenshots(page: Page) -> None:
    def save(name: str, url: str) -> None:
        page.goto(url)
        expect(page.locator("#live")).to_have_text("Live")
        page.screenshot(path=_ROOT / "docs/images" / f"{name}.png", full_page=True)

    save("overview", "/?range=1h")
    sagas = map(json.loads, page.request.get("/sagas.jsonl?state=compensating&stuck=true").text().splitlines())
    blocked = max(sagas, key=lambda saga: (saga["dead_letters"], saga["type"] == "order_fulfillment"))
    save("saga", f"/sagas/{blocked['type']}/{blocked['id']}")
    page.emulate_media(color_scheme="dark")
    save("type", "/types/order_fulfillment?range=1h")


def _hour_of_traffic(rng: random.Random) -> Iterator[dict[str, Any]]:
    """Yield the dump lines of an hour of sagas that end, and of a few recent ones that are in trouble."""
    now = int(time.time() * 1000)
    samples = _samples()
    for number in range(_SAGAS):
        progress = number / _SAGAS
        # The sine makes the rate swell and ebb, so that the charts are not flat.
        began = now - round(61 * _MINUTE_MS * (1 - progress - math.sin(progress * 2 * math.pi) / 16))
        by_type = samples["failed" if rng.random() < _FAILED_SHARE else "completed"]
        lines = rng.choice(by_type[rng.choice(sorted(by_type))])
        duration_ms = lines[-1]["ts"] - lines[0]["ts"]
        pace = min(1, _TYPICAL_DURATION_MS / (duration_ms or 1)) * rng.lognormvariate(0, _DURATION_SPREAD)
        copy = _copy(lines, began, pace, rng)
        yield from (line for line in copy if line["ts"] < now)
    for lines in (lines for of_type in samples["troubled"].values() for lines in of_type):
        yield from _copy(lines, now - rng.randint(8 * _MINUTE_MS, 16 * _MINUTE_MS), 1, rng)


def _samples() -> dict[str, dict[str, list[Lines]]]:
    """Return the records of each saga in the cases, by how it ended and by its type."""
    samples: dict[str, dict[str, list[Lines]]] = defaultdict(lambda: defaultdict(list))
    for case in _CASES:
        traffic = (case / "traffic.jsonl").read_text().splitlines()
        for saga in map(json.loads, (case / "expected.jsonl").read_text().splitlines()):
            lines = sorted((json.loads(line) for line in traffic if saga["id"] in line), key=lambda line: line["ts"])
            troubled = saga["stuck"] or saga["dead_letters"] or saga["findings"]
            if lines:
                samples["troubled" if troubled else saga["state"]][saga["type"]].append(lines)
    return samples


def _copy(lines: Lines, began: int, pace: float, rng: random.Random) -> Iterator[dict[str, Any]]:
    """Yield the same saga from another start, with new ids and its gaps multiplied by `pace`."""
    ids: dict[str, str] = defaultdict(lambda: str(uuid.UUID(int=rng.getrandbits(128), version=4)))
    for line in lines:
        renamed = json.loads(_UUID.sub(lambda match: ids[match[0]], json.dumps(line)))
        yield renamed | {"ts": began + round((line["ts"] - lines[0]["ts"]) * pace)}


if __name__ == "__main__":
    main()
