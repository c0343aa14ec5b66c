"""Django's settings, made from the `SAGA_MONITOR_*` environment."""

import os
from pathlib import Path

from saga_monitor.config.database import database_settings
from saga_monitor.config.environment import Environment
from saga_monitor.config.settings import generated_secret_key, read_settings
from saga_monitor.config.site import read_site

_environment = Environment(os.environ)
MONITOR = read_settings(_environment)
SITE = read_site(_environment)

SECRET_KEY = _environment.secret("SECRET_KEY") or generated_secret_key(MONITOR.data_dir)
DEBUG = False
ALLOWED_HOSTS = list(SITE.allowed_hosts)
ROOT_URLCONF = "saga_monitor.urls"
APPEND_SLASH = False
USE_I18N = False
USE_TZ = True
TIME_ZONE = "UTC"

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "django_htmx",
    "saga_monitor.store",
    "saga_monitor.web",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.auth.middleware.LoginRequiredMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "django_htmx.middleware.HtmxMiddleware",
]

# The wheel has the templates inside the package, and a checkout has them beside it.
_package = Path(__file__).parent
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [_package / "templates" if (_package / "templates").is_dir() else _package.parent / "templates"],
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
STATIC_URL = "static/"
WHITENOISE_USE_FINDERS = True

DATABASES = {"default": database_settings(MONITOR)}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

if MONITOR.redis_url:
    # The plain Redis layer fails after a few idle seconds with redis-py 8.
    _redis = {"address": MONITOR.redis_url, "socket_connect_timeout": 3, "socket_keepalive": True}
    CHANNEL_LAYERS = {
        "default": {"BACKEND": "channels_redis.pubsub.RedisPubSubChannelLayer", "CONFIG": {"hosts": [_redis]}}
    }
else:
    CHANNEL_LAYERS = {"default": {"BACKEND": "channels.layers.InMemoryChannelLayer"}}

AUTH_USER_MODEL = "store.Account"
LOGIN_URL = "sign-in"
LOGIN_REDIRECT_URL = "overview"
LOGOUT_REDIRECT_URL = "sign-in"

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"line": {"()": "saga_monitor.telemetry.logs.TextFormatter"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "line"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {"saga_monitor": {"level": "INFO"}, "django": {"handlers": [], "level": "ERROR"}},
}
