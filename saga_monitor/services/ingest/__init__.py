"""Turns records into stored sagas, and keeps those current.

`workers.ingest` matches each record into a `batch.Batch`, and `batch_write.store_batch` stores that in one unit of
work. `watermarks` tracks how far the topics are read, and `deadlines` judges sagas against that. `rebuild` and
`retention` work through what is already stored.
"""
