"""A person with a cookie jar, for tests that need no browser."""

import re

import httpx


class Visitor(httpx.Client):
    def __init__(self, url, **options):
        super().__init__(base_url=url, follow_redirects=True, timeout=60, **options)

    def submit(self, path, **fields):
        token = re.search(r'(?:name="csrfmiddlewaretoken" value|data-csrf)="(\w+)"', self.get(path).text)[1]
        return self.post(path, data={"csrfmiddlewaretoken": token, **fields})

    def who(self):
        """The name and role that the pages show, or None."""
        found = re.search(r'class="who"><strong>(.*?)</strong>.*?>(\w+)<', self.get("/password").text)
        return found and found.groups()
