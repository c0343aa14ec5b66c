"""Reports the monitor's own state: readiness, what it has read of each topic, and gauges for `/metrics`."""
