"""Bulk retries and re-sends: a few records go first as a canary, and the rest follow at a set rate.

`retry_plan` and `resend_plan` say what one would send, and `control` starts, pauses, resumes and cancels it. In the
`work` role, `scheduler` queues its items in the outbox or halts it, and `outcomes` counts what came of them. Those
three serve both kinds, and `items` names the little that `letter_items` and `resend_items` do differently.
"""
