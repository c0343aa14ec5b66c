"""The schema. Every time is in microseconds since the Unix epoch.

The tables that ingest writes have no foreign-key constraints, whose triggers would cost more than the write.
"""

from saga_monitor.store.models.accounts import Account, SignInLink, Token
from saga_monitor.store.models.actions import Action, RequestKey, Send
from saga_monitor.store.models.bulks import BulkItem, BulkRetry
from saga_monitor.store.models.figures import Rollup, Tally
from saga_monitor.store.models.installation import Installation, Rebuild, StoredDefinition
from saga_monitor.store.models.letters import Audience, DeadLetter
from saga_monitor.store.models.records import StoredRecord, Stream, Topic
from saga_monitor.store.models.sagas import Alias, Finding, Saga, SearchTerm, Tombstone

__all__ = [
    "Account",
    "Action",
    "Alias",
    "Audience",
    "BulkItem",
    "BulkRetry",
    "DeadLetter",
    "Finding",
    "Installation",
    "Rebuild",
    "RequestKey",
    "Rollup",
    "Saga",
    "SearchTerm",
    "Send",
    "SignInLink",
    "StoredDefinition",
    "StoredRecord",
    "Stream",
    "Tally",
    "Token",
    "Tombstone",
    "Topic",
]
