"""Orchestration: money leaves one account before it reaches the other, so it is never in both."""

from random import Random

from participants.chassis.messages import Fields
from participants.chassis.money import example_amount
from participants.orchestrator.engine import orchestrator
from participants.orchestrator.plan import Compensate, Do, Plan, PlannedStep
from participants.services import accounts, ledger, notification

plan = Plan(
    "bank_transfer",
    steps=[
        PlannedStep(
            "debit_source",
            accounts.service,
            Do("AccountService.DebitAccount", accounts.debit),
            Compensate("AccountService.CreditAccount", accounts.credit_back),
            timeout=25,
        ),
        PlannedStep(
            "create_transfer_record",
            ledger.service,
            Do("LedgerService.CreateTransfer", ledger.record),
            Compensate("LedgerService.VoidTransfer", ledger.void),
            timeout=25,
        ),
        PlannedStep(
            "credit_destination",
            accounts.service,
            Do("AccountService.CreditDestinationAccount", accounts.credit),
            Compensate("AccountService.DebitAccount", accounts.debit_back),
            timeout=25,
        ),
        PlannedStep(
            "notify_parties",
            notification.service,
            Do("NotificationService.SendTransferConfirmation", notification.confirm_transfer),
            Compensate("NotificationService.SendTransferFailureNotice", notification.send_failure_notice),
            timeout=30,
        ),
    ],
    completed_topic="BankTransferCompleted",
    failed_topic="BankTransferFailed",
)


def _example(random: Random) -> Fields:
    source, destination = random.sample(accounts.ACCOUNTS, 2)
    return {
        "transfer_id": f"tr-{random.randrange(10**6):06}",
        "source_account": source,
        "destination_account": destination,
        "amount": example_amount(random),
    }


saga = orchestrator.saga(plan, _example)
