"""Signing in and out."""

from django.contrib.auth import login, views
from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import path

from saga_monitor.services.accounts import redeem_sign_in_link


@login_not_required
def sign_in_by_link(request: HttpRequest, secret: str) -> HttpResponse:
    if account := redeem_sign_in_link(secret):
        login(request, account, "django.contrib.auth.backends.ModelBackend")
        return redirect("overview")
    return redirect("sign-in")


urlpatterns = [
    path("sign-in", views.LoginView.as_view(template_name="access/sign_in.html"), name="sign-in"),
    path("sign-in/<str:secret>", sign_in_by_link, name="sign-in-link"),
    path("sign-out", views.LogoutView.as_view(), name="sign-out"),
]
