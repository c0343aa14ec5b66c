"""Judges the traffic of a test run, for `verify`. It needs no store.

`traffic` gathers the run's records, and `discovery.coverage` replays them. `result` then puts together each saga's
`problems`, the `paths` that the run took, and the `gaps` in what was seen. `reports` and `junit` write that out.
"""
