# CloudEvents in binary mode on one topic; the three bookings run side by side.
version: 1
saga: travel_booking
owner: travel
id: $headers.ce_subject
time: $headers.ce_time
search: [traveller.reference, correlation_id]
amount: {field: amount, currency: {fixed: EUR}}
dimensions: [destination]
redact: [traveller.email]
timeout: 15s
also:
  - {topic: trips, where: {$headers.ce_type: trip.reserved}}
steps:
  - name: request_trip
    completed: {topic: trips, where: {$headers.ce_type: trip.requested}}
  - parallel:
      - name: book_flight
        consumer: participants.flight
        completed: {topic: trips, where: {$headers.ce_type: flight.booked}, result: booking_id}
        failed: {topic: trips, where: {$headers.ce_type: flight.refused}, error: reason}
        compensated: {topic: trips, where: {$headers.ce_type: flight.cancelled}}
      - name: book_hotel
        consumer: participants.hotel
        completed: {topic: trips, where: {$headers.ce_type: hotel.booked}, result: booking_id}
        failed: {topic: trips, where: {$headers.ce_type: hotel.refused}, error: reason}
        compensated: {topic: trips, where: {$headers.ce_type: hotel.cancelled}}
      - name: book_car
        consumer: participants.car
        completed: {topic: trips, where: {$headers.ce_type: car.booked}, result: booking_id}
        failed: {topic: trips, where: {$headers.ce_type: car.refused}, error: reason}
        compensated: {topic: trips, where: {$headers.ce_type: car.cancelled}}
  - name: charge_card
    consumer: [participants.trips, participants.payment]  # trips joins the bookings, and then payment charges
    completed: {topic: trips, where: {$headers.ce_type: card.charged}, result: id}
    failed: {topic: trips, where: {$headers.ce_type: card.declined}, error: reason}
dead_letters:
  - topic: saga.dlq
    format: wrapped
    original_topic: original_topic
    original_value: payload
    error: error
