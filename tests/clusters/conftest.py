import uuid

import pytest

from tests.clusters.secured import SecuredKafka, TokenEndpoint, make_certificates
from tests.clusters.shop import Shop


@pytest.fixture(scope="package")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    make_certificates(folder)
    return folder


@pytest.fixture(scope="package")
def secured(certificates):
    with SecuredKafka(certificates) as broker:
        yield broker


@pytest.fixture(scope="package")
def properties(certificates):
    """Writes a properties file beside the certificates."""
    with TokenEndpoint() as endpoint:

        def write(text):
            path = certificates / f"{uuid.uuid4().hex}.properties"
            path.write_text(text.replace("TOKEN_URL", endpoint.url))
            return path

        yield write
        endpoint.shutdown()


@pytest.fixture
def shop(kafka, tmp_path):
    return Shop(kafka, tmp_path)
