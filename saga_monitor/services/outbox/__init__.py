"""The transactional outbox: the only way in which the monitor writes to Kafka.

A retry or re-send passes through these modules in order:

1. `send_facts` or `resend_facts` reads what `domain.retry_policy` needs to allow it. `retry_content` finds a retry's
   bytes.
2. `enqueue` stores it as a message, in the same transaction as its audit entry.
3. `dispatch` asks the policy again, claims the message and produces it.
4. `delivery` records how the send ended, on the message and on its letter.
5. `recovery` looks into a message whose dispatcher died, and `timeouts` ends the wait for an answer.
6. `outcomes` says what came of it.
"""
