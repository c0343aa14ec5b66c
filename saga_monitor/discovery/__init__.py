"""Learns definitions from traffic, and holds definitions against traffic. No Django and no Kafka."""
