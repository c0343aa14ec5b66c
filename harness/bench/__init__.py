"""Measures the monitor beside its baselines: `make bench`.

`benchmarks` has the measurements and their targets. It runs them in an `environment` of real servers, on records from
`traffic`, and collects the figures in a `report`. The other modules are single measurements or the programs that those
start.
"""
