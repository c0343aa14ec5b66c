import pytest

from tests.support.migrated import MigratedMonitor


@pytest.fixture
def monitor(tmp_path):
    """A migrated store of its own, with no process yet."""
    with MigratedMonitor(tmp_path) as monitor:
        yield monitor
