"""Defines the schema. Every time is in microseconds since the Unix epoch.

The tables that ingest writes have no foreign-key constraints, whose triggers would cost more than the write.
"""

from saga_monitor.store.models.accounts import Account, SignInLink, Token
from saga_monitor.store.models.audit import AuditEntry
from saga_monitor.store.models.bulk_retries import BulkItem, BulkRetry
from saga_monitor.store.models.compression import CompressionDictionary
from saga_monitor.store.models.consumers import ConsumerGroup, StuckCause, StuckQueue, StuckStep, TopicConsumers
from saga_monitor.store.models.draftings import Drafting
from saga_monitor.store.models.idempotency import RequestKey
from saga_monitor.store.models.installation import (
    DefinitionFolder,
    DefinitionVersion,
    Installation,
    Rebuild,
    StoredDefinition,
)
from saga_monitor.store.models.letters import DeadLetter
from saga_monitor.store.models.metrics import Rollup, StoredCounter
from saga_monitor.store.models.outages import KafkaOutage
from saga_monitor.store.models.outbox import OutboxMessage
from saga_monitor.store.models.previews import StoredPreview
from saga_monitor.store.models.records import StoredRecord, Stream, Topic
from saga_monitor.store.models.sagas import (
    Alias,
    Finding,
    IdLock,
    RunSeries,
    Saga,
    SearchTerm,
    StuckPeriod,
    Tombstone,
    TombstoneLayout,
)
from saga_monitor.store.models.troubles import SetAsideRecord, Trouble

__all__ = [
    "Account",
    "Alias",
    "AuditEntry",
    "BulkItem",
    "BulkRetry",
    "CompressionDictionary",
    "ConsumerGroup",
    "DeadLetter",
    "DefinitionFolder",
    "DefinitionVersion",
    "Drafting",
    "Finding",
    "IdLock",
    "Installation",
    "KafkaOutage",
    "OutboxMessage",
    "Rebuild",
    "RequestKey",
    "Rollup",
    "RunSeries",
    "Saga",
    "SearchTerm",
    "SetAsideRecord",
    "SignInLink",
    "StoredCounter",
    "StoredDefinition",
    "StoredPreview",
    "StoredRecord",
    "Stream",
    "StuckCause",
    "StuckPeriod",
    "StuckQueue",
    "StuckStep",
    "Token",
    "Tombstone",
    "TombstoneLayout",
    "Topic",
    "TopicConsumers",
    "Trouble",
]
