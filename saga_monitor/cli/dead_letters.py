"""Defines `saga-monitor dead-letters`, which lists, retries, resolves and reopens letters through the API."""

import json
import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

import click
import requests

from saga_monitor.cli.progress import printable, warn
from saga_monitor.config.errors import InputError
from saga_monitor.domain.money import display
from saga_monitor.domain.retry_policy import SendOutcome, closed_by_failure
from saga_monitor.domain.states import BulkStatus, LetterStatus, Resolution

# Starting a bulk retry, or resolving a large group, is one request and can take a while.
_TIMEOUT_SECONDS = 120
_POLL_SECONDS = 0.5
_PAGE_SIZE = 500  # Large, so that a long list takes few requests.
_LETTER_COLUMNS = ("id", "status", "saga", "step", "attempts", "error")
_GROUP_COLUMNS = ("id", "count", "saga_type", "step", "error")


class _Api:
    """A client of a running monitor's API."""

    def __init__(self, url: str, token: str) -> None:
        self._url = url.rstrip("/")
        self._token = token.strip()
        self.amounts: dict[str, str] = {}
        """The totals by currency of the list that was read last."""

    def call(self, method: str, path: str, key: str | None = None, **request_options: Any) -> Any:
        """Make one request and return its JSON, or raise `InputError`. `key` is its idempotency key."""
        headers = {"Authorization": f"Bearer {self._token}"}
        if key:
            headers["Idempotency-Key"] = key
        url = f"{self._url}/api/v1{path}"
        try:
            response = requests.request(
                method, url, headers=headers, timeout=_TIMEOUT_SECONDS, allow_redirects=False, **request_options
            )
            body = response.json()
        except (requests.RequestException, ValueError) as error:
            raise InputError(
                f"No monitor answers at {self._url} ({type(error).__name__}). Check --url and --token."
            ) from None
        if not response.ok:
            raise InputError(body.get("detail", response.reason) if isinstance(body, dict) else response.reason)
        return body

    def items(self, path: str, **query: Any) -> Iterator[Any]:
        """Yield the items of a list, fetching its pages as they are needed."""
        cursor = ""
        while cursor is not None:
            page = self.call("GET", path, params={**query, "limit": _PAGE_SIZE, "cursor": cursor or None})
            self.amounts = page.get("amounts", {})
            yield from page["items"]
            cursor = page["next"]


def _connection_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the `--url` and `--token` options to a command."""
    url = click.option("--url", envvar="SAGA_MONITOR_URL", default="http://127.0.0.1:8000", help="The running monitor.")
    token = click.option("--token", envvar="SAGA_MONITOR_TOKEN", required=True, show_envvar=True, help="An API token.")
    return url(token(command))


_ids_argument = click.argument("ids", nargs=-1, type=int)
_group_option = click.option("--group", help="A group's id, or several with commas, in place of the letters' ids.")
_idempotency_option = click.option("--idempotency-key", "key", help="A repeat under the same key does nothing.")
_preview_option = click.option("--preview", is_flag=True, help="Print what it would do as JSON, and do nothing.")
_as_of_option = click.option("--as-of", help="The `as_of` of a --preview: act only on the letters that it counted.")
_json_option = click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")


@click.group("dead-letters")
def dead_letters() -> None:
    """List, retry, resolve and reopen dead letters, through a running monitor's API."""


@dead_letters.command("list")
@click.option("--status", help="One or several, or `all`. Default: those not closed, or all with --answer.")
@click.option("--answer", help="How the step answered: completed, compensated or failed. One or several.")
@click.option("--type", "saga_type", help="A saga type.")
@click.option("--group", help="A group's id.")
@click.option("--sort", type=click.Choice(["newest", "amount", "waiting"]), help="The order. Default: newest first.")
@click.option("--limit", type=click.IntRange(min=1), help="At most so many.")
@_json_option
@_connection_options
def list_letters(
    status: str | None, saga_type: str, limit: int | None, as_json: bool, url: str, token: str, **query: str | None
) -> None:
    """Print id, status, saga, step, attempts and error, the newest first.

    A letter whose step answered with a failure has the status `step_failed`. With --json it is as in the API:
    `recovered`, with the answer `failed`. Where sagas have amounts, the totals follow on standard error.
    """
    if status is None:
        status = "all" if query["answer"] else "waiting"
    status_filter = None if status == "all" else status
    api = _Api(url, token)
    letters = api.items("/dead-letters", status=status_filter, type=saga_type, **query)
    for letter in islice(letters, limit):
        row = letter | {"status": _status_of(letter), "saga": _saga_of(letter)}
        click.echo(json.dumps(letter) if as_json else _line(row[column] for column in _LETTER_COLUMNS))
    _print_totals(api.amounts)


@dead_letters.command()
@_json_option
@_connection_options
def groups(as_json: bool, url: str, token: str) -> None:
    """Print each group's id, count, saga type, step and error, the largest first."""
    api = _Api(url, token)
    for group in api.items("/dead-letter-groups"):
        click.echo(json.dumps(group) if as_json else _line(group[column] for column in _GROUP_COLUMNS))
    _print_totals(api.amounts)


@dead_letters.command()
@_ids_argument
@_group_option
@click.option("--rate", type=click.FloatRange(0, 1e6), help="Of a bulk retry: letters a second.")
@click.option("--canary", type=int, help="Of a bulk retry: how many must recover first.")
@click.option("--force", is_flag=True, help="Send one letter though it is unsafe. It takes a --reason.")
@click.option("--reason", default="", help="For the audit log.")
@click.option("--wait", is_flag=True, help="Wait for the outcome, and exit 1 unless all recovered.")
@_preview_option
@_as_of_option
@_idempotency_option
@_connection_options
def retry(
    ids: tuple[int, ...], force: bool, wait: bool, preview: bool, key: str | None, url: str, token: str, **body: Any
) -> None:
    """Retry one letter, or start a bulk retry of several or of a group. Prints the letter or the bulk as JSON."""
    api = _Api(url, token)
    is_single = len(ids) == 1 and all(body[name] is None for name in ("group", "rate", "canary", "as_of"))
    if force and not is_single:
        raise click.UsageError("--force is for one letter: a bulk retry skips the unsafe ones.")
    if preview and wait:
        raise click.UsageError("--preview sends nothing, so there is nothing to --wait for.")
    if preview and is_single:
        _print(api.call("GET", f"/dead-letters/{ids[0]}/preview"))
        return
    if preview:
        _print(api.call("POST", "/bulk-retries/preview", json=_bulk_request(ids, **body)))
        return

    if is_single:
        path = f"/dead-letters/{ids[0]}"
        result = api.call("POST", f"{path}/retry", key, json={"force": force, "reason": body["reason"]})
    else:
        result = api.call("POST", "/bulk-retries", key, json=_bulk_request(ids, **body))
        path = f"/bulk-retries/{result['id']}"
    while wait and _is_under_way(result):
        time.sleep(_POLL_SECONDS)
        result = api.call("GET", path)
    _print(result)
    if is_single and _status_of(result) == SendOutcome.STEP_FAILED:
        warn("This is no recovery: the step answered with a failure.")
    if wait and not _all_recovered(result):
        raise click.exceptions.Exit(1)


@dead_letters.command()
@_ids_argument
@_group_option
@click.option("--reason", help="For the audit log. Required, except with --preview.")
@click.option("--close-saga", is_flag=True, help="Resolve their sagas too.")
@click.option(
    "--outcome",
    type=click.Choice([each.value for each in Resolution]),
    help="With --close-saga: what came of the sagas. Default: unknown.",
)
@_preview_option
@_as_of_option
@_idempotency_option
@_connection_options
def resolve(
    ids: tuple[int, ...],
    group: str | None,
    preview: bool,
    as_of: str | None,
    key: str | None,
    url: str,
    token: str,
    **body: Any,
) -> None:
    """Close letters by hand. Prints the letter, or the counts for several, as JSON."""
    api = _Api(url, token)
    if body["outcome"] is None:
        del body["outcome"]  # A monitor of an earlier release refuses the field.
    if preview:
        result = api.call("POST", "/bulk-resolves/preview", json=_bulk_request(ids, as_of, group=group))
    elif body["reason"] is None:
        raise click.UsageError("Missing option '--reason'.")
    elif len(ids) == 1 and group is None and as_of is None:
        result = api.call("POST", f"/dead-letters/{ids[0]}/resolve", key, json=body)
    else:
        result = api.call("POST", "/bulk-resolves", key, json=_bulk_request(ids, as_of, group=group, **body))
    _print(result)


@dead_letters.command()
@click.argument("letter_id", metavar="ID", type=int)
@click.option("--reason", required=True, help="For the audit log.")
@_idempotency_option
@_connection_options
def reopen(letter_id: int, reason: str, key: str | None, url: str, token: str) -> None:
    """Undo a letter's resolution. Prints the letter as JSON."""
    _print(_Api(url, token).call("POST", f"/dead-letters/{letter_id}/reopen", key, json={"reason": reason}))


def _bulk_request(ids: tuple[int, ...], as_of: str | None, **fields: Any) -> dict[str, Any]:
    """Build the body of a bulk action. It has `as_of` only if given, since a monitor of release 0.1 refuses it."""
    bound = {} if as_of is None else {"as_of": as_of}
    return {"ids": ids, **fields, **bound}


def _print(result: dict[str, Any]) -> None:
    """Print the API's answer as JSON, and repeat on standard error what a person must not overlook in it."""
    click.echo(json.dumps(result))
    for field in ("caution", "warning"):
        if result.get(field):
            warn(printable(result[field]))


def _print_totals(amounts: dict[str, str]) -> None:
    """Print a list's totals on standard error, where they do not disturb a script that reads the lines."""
    if amounts:
        totals = display({currency: Decimal(amount) for currency, amount in amounts.items()})
        click.echo(f"The sagas of all that match amount to {printable(totals)}.", err=True)


def _saga_of(letter: dict[str, Any]) -> str:
    saga = letter["saga"]
    if not saga:
        return ""
    name = f"{saga['type']}/{saga['id']}"
    return f"{name} (run {saga['run']})" if "run" in saga else name


def _status_of(letter: dict[str, Any]) -> str:
    """Give a letter's status, telling one that its step's failure closed from one that recovered."""
    if closed_by_failure(letter["status"], letter.get("answer") or ""):
        return SendOutcome.STEP_FAILED
    return str(letter["status"])


def _is_under_way(result: dict[str, Any]) -> bool:
    """Whether a letter's retry, or a bulk retry, has no outcome yet."""
    return result["status"] in (LetterStatus.RETRYING, BulkStatus.RUNNING, BulkStatus.PAUSED)


def _all_recovered(result: dict[str, Any]) -> bool:
    """Whether the letter has recovered, or every letter of the bulk retry."""
    is_bulk = "total" in result
    if is_bulk:
        return bool(result["recovered"] == result["total"])
    return _status_of(result) == LetterStatus.RECOVERED


def _line(cells: Iterator[object]) -> str:
    """Join cells with tabs, escaped so that a record's text neither breaks the line nor controls the terminal."""
    return "\t".join(printable(str(cell or "-")) for cell in cells)
