import json

from django.test import Client

from saga_monitor.services.access.accounts import create_token
from tests.compatibility.interface import SNAPSHOT, current_interface


def test_no_name_goes_missing_and_each_new_one_is_recorded(store):
    current = current_interface(Client(headers={"Authorization": f"Bearer {create_token('t', 'viewer')}"}))
    promised = set(json.loads(SNAPSHOT.read_text()))
    assert promised - current == set(), "programs that use these would break"
    assert current - promised == set(), "run `python -m tests.compatibility.interface`"
