import pytest

from harness.monitor import Monitor


@pytest.fixture
def monitor(tmp_path):
    """A store of its own, with no process yet."""
    with Monitor(tmp_path) as monitor:
        yield monitor
