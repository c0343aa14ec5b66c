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
_MINUTE_MS = 60_000
_PATIENCE_MS = 180_000

Lines = list[dict[str, Any]]


def main() -> None:
    program = find_program("chromium", "chromium-browser", "google-chrome", install="Chromium (Debian: chromium)")
    expect.set_options(timeout=_PATIENCE_MS)
    with tempfile.TemporaryDirectory() as name, MockKafka() as kafka:
        folder = Path(name)
        for case in _CASES:
            shutil.copytree(case / "definitions", folder / "definitions", dirs_exist_ok=True)
        lines = (json.dumps(line | {"offset": offset}) for offset, line in enumerate(_an_hour(random.Random(1))))
        (folder / "dump").write_text("\n".join(lines))
        with Monitor(folder, DEFINITIONS=folder / "definitions", MAX_LAG="5m") as monitor:
            monitor.run("import", folder / "dump")
            monitor.start("up", "--kafka", kafka.address)
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])
                page = browser.new_page(
                    base_url=monitor.url, viewport={"width": 1440, "height": 790}, timezone_id="UTC"
                )
                page.set_default_timeout(_PATIENCE_MS)
                monitor.wait_until_ready()
                page.request.get(monitor.sign_in_link, timeout=_PATIENCE_MS)
                _picture(page)


def _picture(page: Page) -> None:
    def save(name: str, url: str) -> None:
        page.goto(url)
        expect(page.locator("#live")).to_have_text("Live")
        page.screenshot(path=_ROOT / "docs/images" / f"{name}.png", full_page=True)

    save("overview", "/?range=1h")
    sagas = map(json.loads, page.request.get("/sagas.jsonl?state=compensating&stuck=true").text().splitlines())
    held = max(sagas, key=lambda saga: (saga["dead_letters"], saga["type"] == "order_fulfillment"))
    save("saga", f"/sagas/{held['type']}/{held['id']}")
    page.emulate_media(color_scheme="dark")
    save("type", "/types/order_fulfillment?range=1h")


def _an_hour(chance: random.Random) -> Iterator[dict[str, Any]]:
    now, samples = int(time.time() * 1000), _samples()
    for number in range(_SAGAS):
        share = number / _SAGAS
        began = now - round(61 * _MINUTE_MS * (1 - share - math.sin(share * 2 * math.pi) / 16))
        by_type = samples["failed" if chance.random() < 0.06 else "completed"]
        lines = chance.choice(by_type[chance.choice(sorted(by_type))])
        took = lines[-1]["ts"] - lines[0]["ts"]
        copy = _copy(lines, began, min(1, 4000 / (took or 1)) * chance.lognormvariate(0, 0.4), chance)
        yield from (line for line in copy if line["ts"] < now)
    for lines in (lines for of_type in samples["troubled"].values() for lines in of_type):
        yield from _copy(lines, now - chance.randint(8 * _MINUTE_MS, 16 * _MINUTE_MS), 1, chance)


def _samples() -> dict[str, dict[str, list[Lines]]]:
    """The records of each saga, by how it ended and by its type."""
    samples: dict[str, dict[str, list[Lines]]] = defaultdict(lambda: defaultdict(list))
    for case in _CASES:
        traffic = (case / "traffic.jsonl").read_text().splitlines()
        for saga in map(json.loads, (case / "expected.jsonl").read_text().splitlines()):
            lines = sorted((json.loads(line) for line in traffic if saga["id"] in line), key=lambda line: line["ts"])
            troubled = saga["stuck"] or saga["dead_letters"] or saga["findings"]
            if lines:
                samples["troubled" if troubled else saga["state"]][saga["type"]].append(lines)
    return samples


def _copy(lines: Lines, began: int, pace: float, chance: random.Random) -> Iterator[dict[str, Any]]:
    """The same saga at another time, with new ids."""
    ids: dict[str, str] = defaultdict(lambda: str(uuid.UUID(int=chance.getrandbits(128), version=4)))
    for line in lines:
        renamed = json.loads(_UUID.sub(lambda found: ids[found[0]], json.dumps(line)))
        yield renamed | {"ts": began + round((line["ts"] - lines[0]["ts"]) * pace)}


if __name__ == "__main__":
    main()
