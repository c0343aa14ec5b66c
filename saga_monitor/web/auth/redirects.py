"""Decides whether an address that came with a request is safe to redirect to."""

from django.utils.http import url_has_allowed_host_and_scheme


def safe_redirect_target(url: str) -> str:
    """Return the URL if it is a path on this site, and otherwise an empty string.

    Anyone can put a `next` address into a link, so an unchecked one would send people on to another site.
    Control characters are refused too: browsers drop some of them, and a header cannot hold a line break.
    """
    is_local_path = url.startswith("/") and url_has_allowed_host_and_scheme(url, allowed_hosts=None)
    return url if is_local_path and url.isprintable() else ""
