"""Builds the URLs of pages."""

import re
from functools import lru_cache
from urllib.parse import quote, urlencode

from django.urls import NoReverseMatch, get_script_prefix, reverse

from saga_monitor.services.sagas.filter_parser import filter_query
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.store.models import Saga

SOCKET_PATH = "ws/pages"

ID_IN_QUERY = "-"
"""Stands in a saga's path for an id that is given as `?id=`."""

# Browsers and proxies rewrite paths that hold dots alone, slashes or control characters.
_SAFE_IN_A_PATH = re.compile(r"(?!\.+$)[^/\\%\x00-\x1f\x7f]+")


def link(url_name: str, *arguments: object, **params: object) -> str:
    """Return a page's URL, with the parameters that are not empty as its query.

    A page that this installation lacks, such as the Demo page, gives an empty string.
    """
    path = _cached_reverse(get_script_prefix(), url_name, arguments)
    query = urlencode({name: value for name, value in params.items() if value is not None and value != ""})
    return f"{path}?{query}" if path and query else path


def sagas_url(saga_filter: SagaFilter, url_name: str = "sagas") -> str:
    """Return the URL of the list of the sagas that match, or of another page that takes the same filters."""
    query = filter_query(saga_filter)
    return f"{link(url_name)}?{query}" if query else link(url_name)


def saga_url(saga_type: str, saga_id: str, run: int | None = None) -> str:
    """Return the URL of a saga's page. An id that would not survive in a path goes into the query.

    Without `run`, it leads to whichever run of the id is the latest when it is followed.
    """
    path = link("saga", saga_type, ID_IN_QUERY)
    params: dict[str, object] = {}
    if _SAFE_IN_A_PATH.fullmatch(saga_id):
        path = path.removesuffix(ID_IN_QUERY) + quote(saga_id, safe="")
    else:
        params["id"] = saga_id
    if run is not None:
        params["run"] = run
    return f"{path}?{urlencode(params)}" if params else path


def url_of_saga(saga: Saga) -> str:
    """Return the URL of exactly this saga's page, whatever later runs its id gets."""
    return saga_url(saga.type, saga.external_id, saga.run)


@lru_cache(maxsize=1024)
def _cached_reverse(_script_prefix: str, url_name: str, arguments: tuple[object, ...]) -> str:
    """Reverse a URL name. The prefix is part of the cache's key, because `reverse` depends on it."""
    try:
        return reverse(url_name, args=arguments)
    except NoReverseMatch:
        return ""
