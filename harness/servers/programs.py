"""Finds the programs besides Python that servers and tests need."""

from shutil import which


class NotInstalled(Exception):
    """A program is missing. The message says what to install."""


def find_program(*names: str, install: str) -> str:
    """Return the path of the first of `names` that exists, or raise `NotInstalled`, which tells what to `install`.

    Tests look for every outside program through this function, which lets the quick tier refuse them.
    """
    for name in names:
        if path := which(name):
            return path
    raise NotInstalled(f"{names[0]} was not found: install {install}")
