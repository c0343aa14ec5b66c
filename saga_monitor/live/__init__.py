"""Tells open pages and sockets what has changed, through the channel layer.

After a commit, the process's `publisher` sends the changes. In each web process, the `hub` receives them and passes
them to its sockets.
"""
