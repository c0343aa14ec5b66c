"""Kills processes and servers under load, and checks that nothing was lost, counted twice or sent twice.

`run` drives one run in an `environment` of real servers. `services` produces the sagas of `scenarios`, `operators`
retries their dead letters and re-sends the commands that `bank` loses, and `viewers` watches. `schedule` picks the
`faults`, some of which use `failpoints`, `definition_changes` or `stopped_consumer`, and `rounds` injects them. At the
end `evidence` is gathered, `invariants` and `coverage` check it, and `report` prints the result.
"""
