# The bank reads these commands in a real consumer group, and pays out as often as it is asked.
version: 1
saga: payout
id: id
timeout: 3s
steps:
  - name: pay
    consumer: bank
    started: payouts
    completed: {topic: receipts, result: receipt}
