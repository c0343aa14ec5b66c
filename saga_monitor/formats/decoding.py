"""Chooses how each record's value is decoded."""

from collections.abc import Iterable

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.values import Decoder, decode_json


def build_decoder(definitions: Iterable[Definition], registry_url: str | None) -> Decoder:
    return decode_json
