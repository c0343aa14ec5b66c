"""A clock that stands still until a test moves it."""


class FakeClock:
    """Holds the time that `saga_monitor.store.clock.now()` returns, in microseconds. Set or add to `now`."""

    def __init__(self, now):
        self.now = now
