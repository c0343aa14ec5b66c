"""Signs people in by the headers of a proxy that has authenticated them already."""

from collections.abc import Callable

from django.conf import settings
from django.contrib import auth
from django.core.exceptions import MiddlewareNotUsed
from django.http import HttpRequest, HttpResponse

from saga_monitor.config.environment import split_list
from saga_monitor.services.access.single_sign_on import admit
from saga_monitor.services.errors import ForbiddenError, RefusalError
from saga_monitor.web.auth.refusals import refuse_sign_in
from saga_monitor.web.middleware.edge import FROM_TRUSTED_PROXY, Scope, header_values


class ProxySignIn:
    """A middleware that starts an ordinary session for the person whom the proxy names.

    Sockets and CSRF checks then use that session. Each request's headers renew the role.
    """

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        if settings.SINGLE_SIGN_ON.proxy is None:
            raise MiddlewareNotUsed
        self._header_names = settings.SINGLE_SIGN_ON.proxy
        self._get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        try:
            self._sign_in_from_headers(request, getattr(request, "scope", {}))
        except RefusalError as refusal:
            auth.logout(request)
            return refuse_sign_in(request, str(refusal), 403)
        return self._get_response(request)

    def _sign_in_from_headers(self, request: HttpRequest, scope: Scope) -> None:
        """Make the session agree with the headers, which count only when a trusted proxy sent them."""
        names = header_values(scope, self._header_names.user) if scope.get(FROM_TRUSTED_PROXY) else []
        if not any(names):
            # A session that the proxy began lasts only while the proxy vouches for it. A probe goes around the proxy.
            is_probe = FROM_TRUSTED_PROXY not in scope
            if not is_probe and getattr(request.user, "signs_in_by", "") == "proxy":
                auth.logout(request)
            return
        if len(names) > 1:
            raise ForbiddenError("The request names several people. The proxy must replace a client's own header.")
        groups = split_list(",".join(header_values(scope, self._header_names.groups)))
        account = admit(f"proxy {names[0]}", names[0], groups)
        if request.user.pk != account.pk:
            auth.login(request, account)
        request.user = account
