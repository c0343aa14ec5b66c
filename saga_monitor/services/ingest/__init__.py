"""Turns records into stored sagas and keeps them current: batches, watermarks, deadlines, rebuilds, retention."""
