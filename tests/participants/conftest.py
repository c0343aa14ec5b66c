import pytest

from participants.chassis import database
from tests.support.participants import InProcessServices


@pytest.fixture(scope="session")
def sqlite_engine(tmp_path_factory):
    engine = database.connect(f"sqlite:///{tmp_path_factory.mktemp('participants')}/participants.db")
    yield engine
    engine.dispose()


@pytest.fixture(scope="session")
def postgresql_engine(postgres):
    engine = database.connect(postgres.create_database())
    yield engine
    engine.dispose()


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.external)])
def engine(request):
    """An engine for each kind of database. Tests share it, since a new one would compile every statement again."""
    return request.getfixturevalue(f"{request.param}_engine")


@pytest.fixture
def services(engine):
    """The demo's services, on tables that hold only their opening rows."""
    yield InProcessServices(engine)
    with engine.begin() as db:
        for table in database.metadata.sorted_tables:
            db.execute(table.delete())
