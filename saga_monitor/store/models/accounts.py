"""Defines who may use the monitor: people, API tokens and one-time sign-in links."""

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.db import models

from saga_monitor.store.columns import AnyText


class Account(AbstractBaseUser):
    """A person who can sign in."""

    name = AnyText(unique=True)
    role = models.TextField()
    """A value of `domain.roles.Role`."""
    is_active = models.BooleanField(default=True)
    identity = AnyText(null=True, unique=True)
    """Who an OIDC provider or a proxy says this is. None for a local account."""

    USERNAME_FIELD = "name"
    objects = BaseUserManager()

    class Meta:
        db_table = "monitor_account"

    @property
    def signs_in_by(self) -> str:
        """Name how this person signs in: `oidc`, `proxy`, `password` or `link`."""
        if self.identity:
            return str(self.identity).partition(" ")[0]
        return "password" if self.has_usable_password() else "link"


class Token(models.Model):
    """A script's access to the API. Only the secret's hash is kept."""

    name = AnyText(unique=True)
    role = models.TextField()
    digest = models.TextField(unique=True)
    created_at = models.BigIntegerField()

    class Meta:
        db_table = "monitor_token"


class SignInLink(models.Model):
    """A link that signs its holder in once. Only the secret's hash is kept."""

    digest = models.TextField(primary_key=True)
    expires_at = models.BigIntegerField()

    class Meta:
        db_table = "monitor_sign_in_link"
