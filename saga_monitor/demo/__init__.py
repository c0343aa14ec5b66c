"""`saga-monitor demo`: the one place that knows both the monitor and the participants."""
