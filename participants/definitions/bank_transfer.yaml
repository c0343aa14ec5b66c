# The timeout is shorter than the orchestrator's own, so that a silent step shows as stuck before it is undone.
# AccountService.DebitAccount is the first step's command and the third step's compensation.
version: 1
saga: bank_transfer
owner: banking
id: saga_id
search: [transfer_id, correlation_id]
amount: {field: amount, currency: {fixed: EUR}}
timeout: 15s
compensation_order: reverse
completed: BankTransferCompleted
failed: {topic: BankTransferFailed, error: error}
steps:
  - name: debit_source
    consumer: participants.accounts
    started: {topic: AccountService.DebitAccount, where: {step_name: debit_source}}
    completed: {topic: SagaStepCompleted, where: {step_name: debit_source}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: debit_source}, error: error}
    compensating: {topic: AccountService.CreditAccount, where: {step_name: debit_source}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: debit_source}}
  - name: create_transfer_record
    consumer: participants.ledger
    started: {topic: LedgerService.CreateTransfer, where: {step_name: create_transfer_record}}
    completed: {topic: SagaStepCompleted, where: {step_name: create_transfer_record}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: create_transfer_record}, error: error}
    compensating: {topic: LedgerService.VoidTransfer, where: {step_name: create_transfer_record}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: create_transfer_record}}
  - name: credit_destination
    consumer: participants.accounts
    started: {topic: AccountService.CreditDestinationAccount, where: {step_name: credit_destination}}
    completed: {topic: SagaStepCompleted, where: {step_name: credit_destination}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: credit_destination}, error: error}
    compensating: {topic: AccountService.DebitAccount, where: {step_name: credit_destination}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: credit_destination}}
  - name: notify_parties
    consumer: participants.notification
    started: {topic: NotificationService.SendTransferConfirmation, where: {step_name: notify_parties}}
    completed: {topic: SagaStepCompleted, where: {step_name: notify_parties}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: notify_parties}, error: error}
    compensating: {topic: NotificationService.SendTransferFailureNotice, where: {step_name: notify_parties}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: notify_parties}}
dead_letters:
  - topic: saga.dlq
    format: wrapped
    original_topic: original_topic
    original_value: payload
    error: error
