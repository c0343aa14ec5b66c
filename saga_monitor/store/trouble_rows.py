"""Reads and writes the troubles that processes report. Every page asks for them, for which the ORM is too slow."""

from typing import NamedTuple

from saga_monitor.domain.times import Micros
from saga_monitor.store import sql
from saga_monitor.store.columns import unescape
from saga_monitor.store.models import Trouble
from saga_monitor.store.models.troubles import TroubleKind
from saga_monitor.store.transactions import write_transaction


class TroubleRow(NamedTuple):
    """Holds the columns of `models.Trouble`."""

    kind: TroubleKind
    subject: str
    text: str


def current(now: Micros) -> list[TroubleRow]:
    """Return the troubles that have not lapsed."""
    rows = sql.select(Trouble, TroubleRow._fields, "until > ? ORDER BY kind, subject", now)
    return [TroubleRow(TroubleKind(kind), subject, unescape(text)) for kind, subject, text in rows]


def report(trouble: TroubleRow, until: Micros) -> None:
    """Store a trouble, in place of any of the same kind and subject."""
    row = Trouble(**trouble._asdict(), until=until)
    with write_transaction():
        Trouble.objects.bulk_create(
            [row], update_conflicts=True, update_fields=["text", "until"], unique_fields=["kind", "subject"]
        )


def withdraw(kind: TroubleKind, subject: str) -> None:
    with write_transaction():
        Trouble.objects.filter(kind=kind, subject=subject).delete()
