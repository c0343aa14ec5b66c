"""The admins' page for people's accounts and API tokens."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_http_methods

from saga_monitor.domain.roles import Role
from saga_monitor.services.access import accounts
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import InvalidError, RefusalError
from saga_monitor.store.models import Account, Token
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import refusing


@refusing
@require_http_methods(["GET", "HEAD", "POST"])
def accounts_page(request: HttpRequest) -> HttpResponse:
    admin = actor_of(request)
    admin.require(Role.ADMIN)
    context = {
        "roles": list(Role),
        "people": Account.objects.order_by("name"),
        "tokens": Token.objects.order_by("name"),
    }
    if request.method != "POST":
        return render(request, "access/accounts.html", context)
    try:
        news, secret = _act(admin, *(request.POST.get(field, "") for field in ("do", "name", "role")))
    except RefusalError as refusal:
        return render(request, "access/accounts.html", {**context, "refusal": refusal}, status=refusal.status)
    if secret:
        # In this answer alone: a message would carry it through a cookie.
        return render(request, "access/accounts.html", {**context, "news": news, "secret": secret})
    messages.success(request, news)
    return redirect("accounts")


def _act(admin: Actor, action: str, name: str, role: str) -> tuple[str, str]:
    """What to tell the admin, and a secret that is shown once."""
    match action:
        case "create":
            accounts.create_account(name, role, password := accounts.new_password(), admin)
            return f"{name} can sign in with this password.", password
        case "reset":
            accounts.set_password(name, password := accounts.new_password(), admin)
            return f"{name} is signed out, and can sign in with this password.", password
        case "role":
            accounts.set_role(name, role, admin)
            return f"{name} now has the role {role}.", ""
        case "disable" | "enable":
            accounts.set_active(name, action == "enable", admin)
            return f"{name} is {action}d.", ""
        case "remove":
            accounts.remove_account(name, admin)
            return f"The account of {name} is removed.", ""
        case "create-token":
            return f"This is the token {name}.", accounts.create_token(name, role, admin)
        case "revoke-token":
            accounts.revoke_token(name, admin)
            return f"The token {name} is revoked.", ""
    raise InvalidError("The form names no action.")
