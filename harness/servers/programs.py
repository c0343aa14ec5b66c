"""Finding the programs that the servers are."""

import shutil


class NotInstalled(Exception):
    """A program is missing. The message says what to install."""


def find_program(*names: str, install: str) -> str:
    """The path of the first of `names` that exists."""
    for name in names:
        if path := shutil.which(name):
            return path
    raise NotInstalled(f"{names[0]} was not found: install {install}")
