import pytest

from tests.consumers.fake_groups import FakeGroups


@pytest.fixture
def groups(app, monkeypatch):
    """The consumer groups of the `app` fixture's cluster, of which there are none yet."""
    return FakeGroups(app, monkeypatch)
