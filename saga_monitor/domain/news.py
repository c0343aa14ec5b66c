"""Aliases of `saga_delta`, for scripts that use the names of release 0.1."""

from saga_monitor.domain import saga_delta

ALIAS_FIELD = saga_delta.ALIAS_FIELD
LONGEST_TERM = saga_delta.LONGEST_TERM
News = saga_delta.SagaDelta
Terms = saga_delta.Terms
note_terms = saga_delta.collect_search_terms
