# The timeout is shorter than the orchestrator's own, so that a silent step shows as stuck before it is undone.
version: 1
saga: order_fulfillment
owner: orders
runbook: https://wiki.example.com/runbooks/orders
id: saga_id
search: [order_id, customer_id, correlation_id]
amount: {field: amount, currency: currency}
dimensions: [provider, country]
redact: [payment_method, shipping_address]
timeout: 15s
compensation_order: reverse
completed: OrderFulfillmentCompleted
failed: {topic: OrderFulfillmentFailed, error: error}
steps:
  - name: reserve_inventory
    consumer: participants.inventory
    started: {topic: InventoryService.ReserveItems, where: {step_name: reserve_inventory}}
    completed: {topic: SagaStepCompleted, where: {step_name: reserve_inventory}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: reserve_inventory}, error: error}
    compensating: {topic: InventoryService.ReleaseReservation, where: {step_name: reserve_inventory}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: reserve_inventory}}
  - name: process_payment
    consumer: participants.payment
    owner: payments
    runbook: https://wiki.example.com/runbooks/payments
    objective: 10s
    started: {topic: PaymentService.ProcessPayment, where: {step_name: process_payment}}
    completed: {topic: SagaStepCompleted, where: {step_name: process_payment}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: process_payment}, error: error}
    compensating: {topic: PaymentService.RefundPayment, where: {step_name: process_payment}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: process_payment}}
  - name: create_shipment
    consumer: participants.shipping
    owner: logistics
    started: {topic: ShippingService.CreateShipment, where: {step_name: create_shipment}}
    completed: {topic: SagaStepCompleted, where: {step_name: create_shipment}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: create_shipment}, error: error}
    compensating: {topic: ShippingService.CancelShipment, where: {step_name: create_shipment}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: create_shipment}}
  - name: send_confirmation
    consumer: participants.notification
    started: {topic: NotificationService.SendOrderConfirmation, where: {step_name: send_confirmation}}
    completed: {topic: SagaStepCompleted, where: {step_name: send_confirmation}, result: result.id}
    failed: {topic: SagaStepFailed, where: {step_name: send_confirmation}, error: error}
    compensating: {topic: NotificationService.SendCancellationNotice, where: {step_name: send_confirmation}}
    compensated: {topic: SagaCompensationCompleted, where: {step_name: send_confirmation}}
dead_letters:
  - topic: saga.dlq
    format: wrapped
    original_topic: original_topic
    original_value: payload
    error: error
