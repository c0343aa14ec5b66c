"""What every service shares, in the order that a record meets it.

Kafka -> `relay` -> Celery (`tasks`) -> `delivery` -> one of the `handlers` -> `outbox` -> Kafka
"""
