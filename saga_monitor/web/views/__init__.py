"""Holds the dashboard's pages, by feature. `templates/` has a folder for each of the same features.

A page is a form that parses its input (see `forms`), a view, a template and a route in `urls`. A page that keeps
itself current is made with `web.live.page.live_page`, and a button's POST with `actions.page_action`.
"""
