"""The API's parts."""

from saga_monitor.web.api import audit, bulks, letter_actions, letters, records, resends, sagas, triage

ROUTERS = tuple(part.router for part in (sagas, letters, letter_actions, bulks, resends, triage, records, audit))
