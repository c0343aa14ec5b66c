"""Sign-in by OpenID Connect: the code flow with PKCE. Authlib checks the state, the nonce and the token."""

import functools
import logging
from typing import Any

from authlib.common.errors import AuthlibBaseError
from authlib.integrations.django_client import OAuth
from django.conf import settings
from django.contrib.auth.decorators import login_not_required
from django.http import Http404, HttpRequest, HttpResponse
from django.urls import reverse
from django.views.decorators.http import require_GET
from joserfc.errors import JoseError

from saga_monitor.config.single_sign_on import Oidc
from saga_monitor.services.access.single_sign_on import admit
from saga_monitor.services.errors import ForbiddenError, RefusalError
from saga_monitor.web.auth.refusals import refuse_sign_in
from saga_monitor.web.auth.sign_in import begin_session

logger = logging.getLogger(__name__)

_NEXT = "oidc_next"
# The errors of `requests` are OSErrors, and an answer that is not what the standard says raises the rest.
_PROVIDER_ERRORS = (OSError, ValueError, KeyError, RuntimeError)


@login_not_required
@require_GET
def start(request: HttpRequest) -> HttpResponse:
    client = _client(_settings())
    request.session[_NEXT] = request.GET.get("next", "")[:2000]
    try:
        response: HttpResponse = client.authorize_redirect(request, settings.SITE.origin + reverse("oidc-callback"))
    except _PROVIDER_ERRORS as error:
        return _provider_failed(request, error)
    return response


@login_not_required
@require_GET
def callback(request: HttpRequest) -> HttpResponse:
    oidc = _settings()
    try:
        claims = _claims(request, oidc)
        name = claims.get(oidc.name_claim) or claims.get("email") or claims["sub"]
        account = admit(f"oidc {claims['iss']} {claims['sub']}", str(name), _groups(claims, oidc.groups_claim))
    except (AuthlibBaseError, JoseError) as error:
        logger.warning("a sign-in by OIDC was refused: %s", error)
        return refuse_sign_in(request, "The provider's answer was a refusal, or not valid. Try again.", 403)
    except RefusalError as refusal:
        return refuse_sign_in(request, str(refusal), 403)
    except _PROVIDER_ERRORS as error:
        return _provider_failed(request, error)
    return begin_session(request, account, request.session.pop(_NEXT, ""))


def _claims(request: HttpRequest, oidc: Oidc) -> dict[str, Any]:
    client = _client(oidc)
    issuer = oidc.issuer.rstrip("/")
    expected = {"iss": {"values": [issuer, f"{issuer}/"]}, "aud": {"values": [oidc.client_id]}}
    token = client.authorize_access_token(request, claims_options=expected)
    if "id_token" not in token:
        raise ForbiddenError("The provider sent no ID token.")
    claims = dict(token["userinfo"])
    # Some providers keep the groups out of the token.
    if not _groups(claims, oidc.groups_claim) and "userinfo_endpoint" in client.load_server_metadata():
        more = client.userinfo(token=token)
        if more.get("sub") == claims["sub"]:
            claims = {**more, **claims}
    return claims


def _groups(claims: dict[str, Any], claim: str) -> list[str]:
    """`claim` is a name, which may hold dots, or else a path such as `realm_access.roles`."""
    found: Any = claims
    for part in [claim] if claim in claims else claim.split("."):
        found = found.get(part) if isinstance(found, dict) else None
    return [group for group in (found if isinstance(found, list) else [found]) if isinstance(group, str)]


def _provider_failed(request: HttpRequest, error: Exception) -> HttpResponse:
    logger.error("the provider at SAGA_MONITOR_OIDC_ISSUER failed: %r", error)
    return refuse_sign_in(request, "The sign-in provider did not answer as it should. The log has the cause.", 502)


def _settings() -> Oidc:
    oidc: Oidc | None = settings.SINGLE_SIGN_ON.oidc
    if oidc is None:
        raise Http404
    return oidc


@functools.cache
def _client(oidc: Oidc) -> Any:
    return OAuth().register(
        "provider",
        client_id=oidc.client_id,
        client_secret=oidc.client_secret,
        server_metadata_url=f"{oidc.issuer.rstrip('/')}/.well-known/openid-configuration",
        client_kwargs={"scope": oidc.scopes, "code_challenge_method": "S256", "default_timeout": 10},
    )
