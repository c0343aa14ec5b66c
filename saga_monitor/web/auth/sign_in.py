"""Signing in with a password or the one-time link, and changing one's password."""

import logging

from django.conf import settings
from django.contrib import auth, messages
from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import redirect, render, resolve_url
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_GET, require_http_methods

from saga_monitor.services.access import accounts
from saga_monitor.services.errors import ForbiddenError, InvalidError, RefusalError
from saga_monitor.store.models import Account
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.auth.redirects import safe_redirect_target
from saga_monitor.web.auth.throttle import WINDOW_SECONDS, Attempt

log = logging.getLogger(__name__)


class TooManyTriesError(RefusalError):
    status = 429


@login_not_required
@never_cache
@require_http_methods(["GET", "HEAD", "POST"])
def sign_in(request: HttpRequest) -> HttpResponse:
    target, name = request.GET.get("next", ""), request.POST.get("username", "").strip()
    refusal = None
    if request.method == "POST":
        try:
            account = _check_password(request, name, request.POST.get("password", ""), "The name or password is wrong.")
            return begin_session(request, account, target)
        except RefusalError as error:
            refusal = error
    elif request.user.is_authenticated:
        return _go_to(target)
    context = {
        "name": name,
        "next": target,
        "oidc": settings.SINGLE_SIGN_ON.oidc is not None,
        "proxy": settings.SINGLE_SIGN_ON.proxy is not None,
        "passwords": accounts.anyone_has_a_password(),
    }
    return _form(request, "access/sign_in.html", context, refusal)


@login_not_required
@never_cache
@require_GET
def sign_in_by_link(request: HttpRequest, secret: str) -> HttpResponse:
    if account := accounts.redeem_sign_in_link(secret):
        return begin_session(request, account)
    if not request.user.is_authenticated:
        messages.error(request, "That link was used already, or is out of date.")
    return redirect("sign-in")


@never_cache
@require_http_methods(["GET", "HEAD", "POST"])
def password(request: HttpRequest) -> HttpResponse:
    account = accounts.find_account(actor_of(request).name)
    refusal = None
    if request.method == "POST":
        try:
            if account.has_usable_password():
                _check_password(request, account.name, request.POST.get("old", ""), "The current password is wrong.")
            if request.POST.get("new") != request.POST.get("again"):
                raise InvalidError("The two new passwords differ.")
            changed = accounts.set_password(account.name, request.POST.get("new", ""), actor_of(request))
        except RefusalError as error:
            refusal = error
        else:
            request.user = changed
            auth.update_session_auth_hash(request, changed)
            messages.success(request, "Your password is changed, and your other sessions have ended.")
            return _go_to("")
    return _form(request, "access/password.html", {}, refusal)


def begin_session(request: HttpRequest, account: Account, target: str = "") -> HttpResponse:
    auth.login(request, account)
    request.session.clear_expired()
    log.info("%s signed in from %s", account.name, request.META.get("REMOTE_ADDR"))
    return _go_to(target)


def _go_to(target: str) -> HttpResponse:
    return HttpResponseRedirect(safe_redirect_target(target) or resolve_url(settings.LOGIN_REDIRECT_URL))


def _check_password(request: HttpRequest, name: str, password: str, if_wrong: str) -> Account:
    address = request.META.get("REMOTE_ADDR", "")
    attempt = Attempt(address, name)
    if not attempt.is_allowed():
        raise TooManyTriesError(f"Too many wrong tries. Wait {WINDOW_SECONDS // 60} minutes, then try again.")
    account = auth.authenticate(request, username=name, password=password)
    if not isinstance(account, Account):
        # Not the name: people type their password into that field by mistake.
        log.warning("a sign-in from %s was refused", address)
        raise ForbiddenError(if_wrong)
    attempt.succeeded()
    return account


def _form(request: HttpRequest, page: str, context: dict[str, object], refusal: RefusalError | None) -> HttpResponse:
    response = render(request, page, {**context, "refusal": refusal}, status=refusal.status if refusal else 200)
    if isinstance(refusal, TooManyTriesError):
        response["Retry-After"] = WINDOW_SECONDS
    return response
