"""Defines who may use the monitor: people, API tokens and one-time sign-in links."""

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.db import models
from django.utils.crypto import salted_hmac

from saga_monitor.domain.times import Micros, from_datetime
from saga_monitor.store.columns import AnyText


class Account(AbstractBaseUser):
    """A person who can sign in."""

    name = AnyText(unique=True)
    role = models.TextField()
    """A value of `domain.roles.Role`."""
    is_active = models.BooleanField(default=True)
    identity = AnyText(null=True, unique=True)
    """Who an OIDC provider or a proxy says this is. None for a local account."""
    session_generation = models.IntegerField(default=0)
    """Raising it ends every session that the account has."""

    USERNAME_FIELD = "name"
    objects = BaseUserManager()

    class Meta:
        db_table = "monitor_account"

    def get_session_auth_hash(self) -> str:
        """Return what a session must hold to be valid. It changes with the password and with `session_generation`."""
        of_password = super().get_session_auth_hash()
        if not self.session_generation:
            return of_password
        return salted_hmac(f"session generation {self.session_generation}", of_password, algorithm="sha256").hexdigest()

    @property
    def last_login_at(self) -> Micros | None:
        return from_datetime(self.last_login) if self.last_login else None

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
