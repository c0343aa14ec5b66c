"""What the pages, the API and the metrics read of sagas and records."""
