version: 1
saga: basket
owner: orders
id: saga_id
search: [customer_id, correlation_id]
amount: {field: amount, currency: {fixed: EUR}}
timeout: 15s
completed: BasketCheckedOut
failed: {topic: BasketAbandoned, error: reason}
steps:
  - name: submit_basket
    completed: BasketSubmitted
  - name: reserve_line
    each: sku
    items: {topic: BasketSubmitted, field: lines.*.sku}
    consumer: participants.warehouse
    started: ReserveLine
    completed: {topic: LineReserved, result: reservation_id}
    failed: {topic: LineRefused, error: reason}
    compensating: ReleaseLine
    compensated: LineReleased
  - name: take_payment
    consumer: participants.payment
    started: ChargeBasket
    completed: {topic: BasketCharged, result: payment_id}
    failed: {topic: BasketChargeDeclined, error: reason}
dead_letters:
  - topic: saga.dlq
    format: wrapped
    original_topic: original_topic
    original_value: payload
    error: error
