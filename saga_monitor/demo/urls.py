"""Extends the monitor's routes with those of the Demo page."""

from django.urls import path

from saga_monitor import urls
from saga_monitor.demo import views
from saga_monitor.urls import *  # noqa: F403 (its error handlers too)

urlpatterns = [
    path("demo", views.page, name="demo"),
    path("demo/start", views.start_saga, name="demo-start"),
    path("demo/rate", views.set_rate, name="demo-rate"),
    path("demo/faults", views.switch_fault, name="demo-faults"),
    path("demo/incidents", views.switch_incident, name="demo-incidents"),
    *urls.urlpatterns,
]
