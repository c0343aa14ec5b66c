"""Defines the `saga-monitor` command.

A command imports what needs Django's models inside its function, once its flags are settings and Django is set up.
"""
