"""The addresses of pages."""

import re
from functools import lru_cache
from urllib.parse import quote, urlencode

from django.urls import NoReverseMatch, get_script_prefix, reverse

SOCKET_PATH = "ws/pages"
# Browsers and proxies rewrite paths that hold dots alone, slashes or control characters.
_SAFE_IN_A_PATH = re.compile(r"(?!\.+$)[^/\\%\x00-\x1f\x7f]+")


def link(name: str, *arguments: object, **params: object) -> str:
    """Empty parameters are left out. A page that this installation lacks gives ''."""
    path = _path(get_script_prefix(), name, arguments)
    query = urlencode({key: value for key, value in params.items() if value is not None and value != ""})
    return f"{path}?{query}" if path and query else path


def saga_url(saga_type: str, saga_id: str) -> str:
    base = link("saga", saga_type, "-")
    if _SAFE_IN_A_PATH.fullmatch(saga_id):
        return base[:-1] + quote(saga_id, safe="")
    return f"{base}?{urlencode({'id': saga_id})}"


@lru_cache(maxsize=1024)
def _path(_prefix: str, name: str, arguments: tuple[object, ...]) -> str:
    try:
        return reverse(name, args=arguments)
    except NoReverseMatch:
        return ""
