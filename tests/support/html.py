"""Reads responses as a person would."""

import html
import re

from saga_monitor.store.models import Saga


def body(response, status=200):
    assert response.status_code == status
    return (b"".join(response.streaming_content) if response.streaming else response.content).decode()


def words(response, status=200):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", body(response, status))).split())


def links(response, pattern=""):
    found = (html.unescape(href) for href in re.findall(r'<a [^>]*?href="([^"]*)"', body(response)))
    return list(dict.fromkeys(href for href in found if re.match(pattern, href)))


def listed(client, url):
    """The numbers of the rows on all pages of a list."""
    rows = []
    while url:
        text = body(client.get(url))
        rows += map(int, re.findall(r'<(?:tr id="saga|li id="finding)-(\d+)"', text))
        url = html.unescape(found[1]) if (found := re.search(r'rel="next" href="([^"]*)"', text)) else None
    return rows


def listed_ids(client, url):
    return [Saga.objects.get(pk=row).external_id for row in listed(client, url)]


def row_of(saga_id):
    return Saga.objects.get(external_id=saga_id).pk
