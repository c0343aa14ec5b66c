version: 1
saga: order
owner: orders
runbook: https://wiki.example.com/runbooks/orders
id: [saga_id, order_id]
search: [tracking_number, customer_id, correlation_id]
amount: {field: total_amount, currency: currency}
dimensions: [provider, country]
timeout: 15s
compensation_order: reverse
completed: OrderFulfilled
also: [OrderFailed]
steps:
  - name: create_order
    completed: OrderCreated
  - name: reserve_inventory
    consumer: participants.inventory
    started: ReserveInventory
    completed: {topic: InventoryReserved, result: reservation_id}
    failed: {topic: InventoryReservationFailed, error: reason}
    compensating: ReleaseInventory
    compensated: InventoryReleased
  - name: process_payment
    consumer: participants.payment
    owner: payments
    runbook: https://wiki.example.com/runbooks/payments
    objective: 10s
    started: ProcessPayment
    completed: {topic: PaymentProcessed, result: payment_id}
    failed: {topic: PaymentFailed, error: reason}
    compensating: RefundPayment
    compensated: PaymentRefunded
  - name: create_shipment
    consumer: participants.shipping
    owner: logistics
    started: CreateShipment
    completed: {topic: ShipmentCreated, result: tracking_number}
    failed: {topic: ShipmentFailed, error: reason}
dead_letters:
  - topic: saga.dlq
    format: wrapped
    original_topic: original_topic
    original_value: payload
    error: error
