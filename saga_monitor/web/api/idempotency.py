"""Honours the header `Idempotency-Key`."""

import json
from collections.abc import Callable
from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse

from saga_monitor.domain.values import fingerprint
from saga_monitor.services.idempotency import run_once
from saga_monitor.web.auth.identity import actor_of

KEYED = {
    "parameters": [
        {
            "name": "Idempotency-Key",
            "in": "header",
            "schema": {"type": "string", "maxLength": 255},
            "description": "A repeat of the request under the same key does nothing, and gets the first answer.",
        }
    ]
}


def answer_once(request: HttpRequest, act: Callable[[], dict[str, Any]], status: int = 200) -> HttpResponse:
    key = request.headers.get("Idempotency-Key")
    if key is None:
        return JsonResponse(act(), status=status)
    body = json.dumps(json.loads(request.body or "{}"), sort_keys=True)
    answer = run_once(actor_of(request), key, fingerprint(request.path, body), lambda: json.dumps(act()))
    return HttpResponse(answer, status=status, content_type="application/json")
