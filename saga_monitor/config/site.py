"""Reads where people reach the monitor: its public address, its host names, and the proxies in front of it."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from urllib.parse import SplitResult, urlsplit

from django.http.request import split_domain_port, validate_host

from saga_monitor.config.environment import Environment, SettingError

LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "[::1]")
_HOST = re.compile(r"\*|\.?[a-z0-9-]+(\.[a-z0-9-]+)*|\[[0-9a-f:.]+\]")
_PATH = re.compile(r"(/[\w~-][\w.~-]*)*", re.ASCII)
_DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Site:
    """The monitor's public address, and the hosts and proxies that it accepts."""

    origin: str = ""
    """As a browser writes it, such as `https://ops.example.com`. Empty with no public address."""
    prefix: str = ""
    """Such as `/sagas`, with no slash at the end."""
    allowed_hosts: tuple[str, ...] = LOOPBACK_HOSTS
    trusted_proxies: tuple[IPv4Network | IPv6Network, ...] = ()

    @property
    def url(self) -> str:
        return self.origin + self.prefix

    @property
    def is_secure(self) -> bool:
        return self.origin.startswith("https:")

    def answers_to(self, host: str) -> bool:
        """Whether a request with this `Host` header is served.

        Any IP address is accepted. The danger is DNS rebinding, where another site points its own name at the monitor
        to read its pages, and that takes a name.
        """
        domain, _ = split_domain_port(host)
        try:
            ip_address(domain.strip("[]"))
        except ValueError:
            return bool(domain) and validate_host(domain, self.allowed_hosts)
        return True

    def trusts(self, peer: str) -> bool:
        """Whether the peer at this IP address is one of the trusted proxies."""
        try:
            address = ip_address(peer)
        except ValueError:
            return False
        # A socket on `::` shows an IPv4 peer as ::ffff:a.b.c.d.
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in network for network in self.trusted_proxies)


def read_site(environment: Environment) -> Site:
    """Read `PUBLIC_URL`, `ALLOWED_HOSTS` and `TRUSTED_PROXIES`, or raise `SettingError`."""
    hosts = [*LOOPBACK_HOSTS, *map(_allowed_host, environment.items("ALLOWED_HOSTS"))]
    origin = prefix = ""
    if text := environment.text("PUBLIC_URL"):
        url = web_address("PUBLIC_URL", text)
        prefix = url.path.rstrip("/")
        if not _PATH.fullmatch(prefix):
            raise SettingError("PUBLIC_URL", "may have only letters, digits and . _ ~ - in its path")
        host = _host_of(url)
        port = "" if url.port in (None, _DEFAULT_PORTS[url.scheme]) else f":{url.port}"
        origin = f"{url.scheme}://{host}{port}"
        hosts.append(host)
    proxies = tuple(map(_network, environment.items("TRUSTED_PROXIES")))
    return Site(origin, prefix, tuple(hosts), proxies)


def web_address(name: str, text: str) -> SplitResult:
    """Parse the setting `name` as a plain http or https address, or raise `SettingError`."""
    error = SettingError(name, "must be an address such as https://example.com/path, with no user, query or #")
    try:
        url = urlsplit(text)
        if url.scheme not in _DEFAULT_PORTS or url.port == 0 or "@" in url.netloc or url.query or url.fragment:
            raise error
    except ValueError:
        raise error from None
    host = _host_of(url)
    is_wildcard = host.startswith(("*", "."))
    if is_wildcard or not _HOST.fullmatch(host):
        raise error
    return url


def is_loopback(url: SplitResult) -> bool:
    return _host_of(url) in LOOPBACK_HOSTS


def _host_of(url: SplitResult) -> str:
    """Return the host as a browser writes it, with an IPv6 address in brackets."""
    host = url.hostname or ""
    return f"[{host}]" if ":" in host else host


def _allowed_host(text: str) -> str:
    if not _HOST.fullmatch(text.lower()):
        raise SettingError("ALLOWED_HOSTS", f"takes host names with no scheme or port, not {text!r}")
    return text.lower()


def _network(text: str) -> IPv4Network | IPv6Network:
    try:
        network = ip_network(text, strict=False)
    except ValueError:
        raise SettingError(
            "TRUSTED_PROXIES", f"takes addresses or networks such as 10.0.4.0/24, not {text!r}"
        ) from None
    if network.prefixlen == 0:
        raise SettingError("TRUSTED_PROXIES", f"would trust every client with {text}: name the proxies")
    return network
