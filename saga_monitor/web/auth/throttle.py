"""Limits password guesses. All replicas share the counts through Redis, where there is one."""

import contextlib
import hashlib
import logging
from ipaddress import IPv6Address, IPv6Network, ip_address

from django.core.cache import BaseCache, cache
from django.core.cache.backends.locmem import LocMemCache
from redis import RedisError

logger = logging.getLogger(__name__)

WINDOW_SECONDS = 300
"""The counts start again after this long, which is also the longest that a person is locked out."""
# This limits one address's attempts at one name. With a limit on a name alone, anyone could lock another out.
_MAX_ATTEMPTS_PER_NAME = 5
# This limits one address's attempts at all names. It is higher, because a whole office may share an address.
_MAX_ATTEMPTS_PER_ADDRESS = 50
# One IPv6 client has a whole network of this size to send from.
_IPV6_CLIENT_PREFIX_BITS = 64

_without_redis = LocMemCache("sign-in", {})


class PasswordAttempt:
    """One attempt at a password. It is counted before the check, so that guesses in parallel gain nothing."""

    def __init__(self, address: str, name: str) -> None:
        client = _client_key(address)
        name_digest = hashlib.sha256(ascii(name.casefold()).encode()).hexdigest()
        self._address_key = f"sign-in:{client}"
        self._name_key = f"sign-in:{client}:{name_digest}"
        self._cache: BaseCache = cache

    def is_allowed(self) -> bool:
        """Count this attempt, and return whether it is within the limits."""
        try:
            return self._count_and_check()
        except RedisError as error:
            # People must be able to sign in while Redis is down.
            logger.warning("counting sign-ins in this process alone, since Redis is unavailable: %s", error)
            self._cache = _without_redis
            return self._count_and_check()

    def succeeded(self) -> None:
        """Forget the wrong attempts at this name, and take this attempt off the address's count."""
        with contextlib.suppress(RedisError, ValueError):
            self._cache.delete(self._name_key)
            self._cache.decr(self._address_key)

    def _count_and_check(self) -> bool:
        if self._increment(self._address_key) > _MAX_ATTEMPTS_PER_ADDRESS:
            return False
        return self._increment(self._name_key) <= _MAX_ATTEMPTS_PER_NAME

    def _increment(self, key: str) -> int:
        """Add one to a count and return it. The first attempt starts the window."""
        while not self._cache.add(key, 1, WINDOW_SECONDS):
            with contextlib.suppress(ValueError):  # The window ended between the two calls.
                return self._cache.incr(key)
        return 1


def _client_key(address: str) -> str:
    """Return the name under which an address's attempts are counted."""
    try:
        parsed = ip_address(address)
    except ValueError:
        return "unknown"
    if isinstance(parsed, IPv6Address):
        network = IPv6Network((int(parsed), _IPV6_CLIENT_PREFIX_BITS), strict=False)
        return str(parsed.ipv4_mapped or network)
    return str(parsed)
