import json
import logging

import pytest

from saga_monitor.telemetry import logs
from saga_monitor.telemetry.logs import JsonFormatter, TextFormatter, keep_secret, mask_secrets


@pytest.fixture(autouse=True)
def no_secrets_yet(monkeypatch):
    monkeypatch.setattr(logs, "_secrets", set())


def record(message, **extra):
    return logging.makeLogRecord({"msg": message, "levelname": "INFO", "name": "test", **extra})


@pytest.mark.parametrize(
    ("written", "logged"),
    [
        ("postgresql://saga:p@ss@db:5432/saga", "postgresql://saga:***@db:5432/saga"),
        ("redis://:pw@cache/0", "redis://:***@cache/0"),
        ("Authorization: Bearer abcdefgh1234", "Authorization: Bearer ***"),
        ('required password="a b" user=x', "required password=*** user=x"),
        ("GET /callback?code=abc&state=1", "GET /callback?code=***&state=1"),
        (
            "KafkaError{code=_TRANSPORT} http://web:8000/a@b",
            "KafkaError{code=_TRANSPORT} http://web:8000/a@b",
        ),
    ],
)
def test_a_secret_is_known_by_its_place(written, logged):
    assert mask_secrets(written) == logged


@pytest.mark.parametrize("formatter", [TextFormatter(), JsonFormatter()])
def test_a_secret_setting_is_masked_in_messages_fields_and_tracebacks(formatter):
    keep_secret(["open/sesame", "saga"])
    error = ValueError("refused open%2Fsesame")
    line = formatter.format(record("saga open/sesame", detail="open/sesame", exc_info=(ValueError, error, None)))
    assert "sesame" not in line
    assert "saga ***" in line
    assert "refused ***" in line


def test_an_id_cannot_forge_a_line():
    saga_id = "7\nERROR forged\x1b[2J\ud800"
    assert TextFormatter().format(record(saga_id)).endswith(r"7\nERROR forged\x1b[2J\ud800")
    line = JsonFormatter().format(record("changed", saga_id=saga_id))
    assert line.isprintable()
    assert json.loads(line)["saga_id"] == saga_id
