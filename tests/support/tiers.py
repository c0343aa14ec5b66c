"""A pytest plugin that puts each test in one of two tiers, and keeps the quick tier to Python alone.

A test is in the second tier if it has one of these markers, and in the quick tier otherwise:

- `external`: it needs a program besides Python. It gets this marker by using one of `EXTERNAL_FIXTURES`. A test that
  starts a server of its own, or picks a fixture at run time, has to be marked by hand.
- `slow`: it needs Python alone, but takes seconds, as a fuzzer does or a test that starts the monitor's processes.

A test that is not `external` fails if it reaches for a server or a program, also where that is installed. An `external`
test whose program is missing is skipped, with a note on what to install. With CI=true it fails.
"""

import contextlib
import os

import pytest

from harness.servers import NotInstalled, programs

EXTERNAL_FIXTURES = {"kafka", "postgres", "redis", "chromium", "certificates"}
SECOND_TIER_MARKERS = {"external", "slow"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Run only the quick tier, which needs Python alone.")


def pytest_itemcollected(item):
    if EXTERNAL_FIXTURES.intersection(item.fixturenames):
        item.add_marker("external")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if not _is_quick(item)])
        items[:] = filter(_is_quick, items)
    # Workers take whole files in this order. Those that take long go first, so that none is left running alone.
    long_files = {item.path for item in items if not _is_quick(item)}
    items.sort(key=lambda item: item.path not in long_files)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    with _guarding(item):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with _guarding(item):
        return (yield)


@pytest.fixture(autouse=True)
def _refuse_unmarked_external_fixtures(request):
    """Fail a test that got a server by `getfixturevalue`. One that runs already is found with no look-up."""
    yield
    used = EXTERNAL_FIXTURES.intersection(request.fixturenames)
    if used and not request.node.get_closest_marker("external"):
        _fail_as_unmarked(min(used))


def _is_quick(item):
    return not any(marker.name in SECOND_TIER_MARKERS for marker in item.iter_markers())


@contextlib.contextmanager
def _guarding(item):
    """Skip an `external` test whose program is missing, and fail any other test that looks for a program."""
    with pytest.MonkeyPatch.context() as patch:
        if not item.get_closest_marker("external"):
            patch.setattr(programs, "which", _fail_as_unmarked)
        try:
            yield
        except NotInstalled as missing:
            if os.environ.get("CI") == "true":
                raise
            pytest.skip(str(missing))


def _fail_as_unmarked(name):
    pytest.fail(f"This test needs {name}, which is more than Python: mark it with pytest.mark.external.")
