"""The API's parts."""

from saga_monitor.web.api import audit, letters, records, sagas

ROUTERS = (sagas.router, letters.router, records.router, audit.router)
