"""A limit on password guesses, shared by all replicas through Redis where there is one."""

import contextlib
import hashlib
import logging
from ipaddress import IPv6Address, IPv6Network, ip_address

from django.core.cache import BaseCache, cache
from django.core.cache.backends.locmem import LocMemCache
from redis import RedisError

logger = logging.getLogger(__name__)

WINDOW_SECONDS = 300
# There is no limit on a name alone: with it, anyone could lock out the person on call.
TRIES_FOR_A_NAME = 5
TRIES_FOR_AN_ADDRESS = 50

_without_redis = LocMemCache("sign-in", {})


class Attempt:
    """One try at a password. It is counted before the check, so that guesses in parallel gain nothing."""

    def __init__(self, address: str, name: str) -> None:
        client = _client(address)
        self._address_key = f"sign-in:{client}"
        self._name_key = f"sign-in:{client}:{hashlib.sha256(ascii(name.casefold()).encode()).hexdigest()}"
        self._cache: BaseCache = cache

    def is_allowed(self) -> bool:
        try:
            return self._count()
        except RedisError as error:
            # People must be able to sign in while Redis is down.
            logger.warning("counting sign-ins in this process alone, since Redis is away: %s", error)
            self._cache = _without_redis
            return self._count()

    def succeeded(self) -> None:
        with contextlib.suppress(RedisError, ValueError):
            self._cache.delete(self._name_key)
            self._cache.decr(self._address_key)

    def _count(self) -> bool:
        return self._add(self._address_key) <= TRIES_FOR_AN_ADDRESS and self._add(self._name_key) <= TRIES_FOR_A_NAME

    def _add(self, key: str) -> int:
        while not self._cache.add(key, 1, WINDOW_SECONDS):
            with contextlib.suppress(ValueError):  # The window ended between the two calls.
                return self._cache.incr(key)
        return 1


def _client(address: str) -> str:
    """One IPv6 client has a whole /64 to send from."""
    try:
        parsed = ip_address(address)
    except ValueError:
        return "unknown"
    if isinstance(parsed, IPv6Address):
        return str(parsed.ipv4_mapped or IPv6Network((int(parsed), 64), strict=False))
    return str(parsed)
