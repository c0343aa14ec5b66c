"""Bulk retries: a few letters go first as a canary, and the rest follow at a set rate.

`plan` says what a bulk retry would send, and `control` starts, pauses, resumes and cancels one. In the `work` role,
`scheduler` queues its letters in the outbox or halts it, and `outcomes` counts what came of them.
"""
