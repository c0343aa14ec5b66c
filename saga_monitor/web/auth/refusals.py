"""Renders the page for a sign-in or a form that was refused."""

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render


def refuse_sign_in(request: HttpRequest, cause: str, status: int) -> HttpResponse:
    """Tell a person why single sign-on did not let them in."""
    return render(request, "refused.html", {"heading": "You are not signed in", "cause": cause}, status=status)


def refuse_form(request: HttpRequest, reason: str = "") -> HttpResponse:
    """Explain a failed CSRF check. This is Django's `CSRF_FAILURE_VIEW`."""
    cause = "The form is out of date or came from another site. Go back, reload the page and try again."
    if reason.startswith("Origin"):
        cause += " Behind a proxy, SAGA_MONITOR_PUBLIC_URL must be the address in the browser."
    return render(request, "refused.html", {"heading": "Nothing was done", "cause": cause}, status=403)
