import pytest

from participants.chassis.database import metadata
from tests.support.participants import InProcessServices


@pytest.fixture(scope="session")
def participants_postgres_url(postgres):
    return postgres.create_database()


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/participants.db"
    return request.getfixturevalue("participants_postgres_url")


@pytest.fixture
def services(database_url):
    services = InProcessServices(database_url)
    yield services
    with services.engine.begin() as db:
        for table in metadata.sorted_tables:
            db.execute(table.delete())
    services.engine.dispose()
