from tests.local_store import store  # noqa: F401
