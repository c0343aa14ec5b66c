"""Accounts, API tokens and single sign-on."""
