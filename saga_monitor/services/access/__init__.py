"""Manages who may use the monitor: accounts, API tokens and single sign-on."""
