import pytest

from tests.formats.registry_mock import RegistryMock


@pytest.fixture
def registry():
    with RegistryMock() as mock:
        yield mock
