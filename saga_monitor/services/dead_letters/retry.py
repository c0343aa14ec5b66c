"""An operator's retry of one dead letter. This queues it, and `services.outbox` sends it."""

from saga_monitor.domain import retry_policy
from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.outbox.enqueue import Force, new_retry, require_allowed
from saga_monitor.services.outbox.retry_content import retry_records
from saga_monitor.services.outbox.send_facts import RetryFactsReader
from saga_monitor.services.unit_of_work.letter_locks import lock_letter
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store.models import AuditEntry


def retry_letter(actor: Actor, letter_id: int, *, force: Force = False, reason: str = "") -> AuditEntry:
    """Queue a retry of the letter's original record, if the retry policy allows it."""
    actor.require(Role.OPERATOR)
    with unit_of_work() as uow:
        loaded = lock_letter(uow, letter_id)
        records = retry_records(uow.definitions, [loaded.letter])
        facts = RetryFactsReader(uow.definitions, [loaded]).of_request(loaded, has_record=letter_id in records)
        assessment = retry_policy.assess(facts)
        reason = require_allowed(assessment, force, reason)

        record = records[letter_id]
        entry = audit.record(actor, "retry", loaded.letter, reason, topic=record.topic, forced=list(assessment.risks))
        new_retry(uow, loaded.letter, record, entry, assessment.risks).save()
    return entry
