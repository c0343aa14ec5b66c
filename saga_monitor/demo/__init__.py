"""Runs `saga-monitor demo`. This is the one package that knows both the monitor and the participants."""
