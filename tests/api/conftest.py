import json

import pytest
from django.test import Client

from saga_monitor.domain.roles import Role
from saga_monitor.services.access.accounts import create_token


@pytest.fixture
def call(db):
    tokens = {role: create_token(role, role) for role in Role}

    def request(path, body=None, *, role="operator", method=None):
        data = body if isinstance(body, str) else "" if body is None else json.dumps(body)
        headers = {"Authorization": f"Bearer {tokens.get(role, role)}"} if role else {}
        method = method or ("GET" if body is None else "POST")
        client = Client(enforce_csrf_checks=True)
        return client.generic(method, f"/api/v1{path}", data, "application/json", headers=headers)

    return request
