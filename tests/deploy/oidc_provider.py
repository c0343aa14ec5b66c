"""An OpenID provider that signs in whoever `claims` describes, and checks its client as a real one does."""

import base64
import hashlib
import json
import secrets
import time
from urllib.parse import parse_qsl, urlencode, urlsplit

from joserfc import jwt
from joserfc.jwk import RSAKey

CLIENT_ID = "monitor"
CLIENT_SECRET = "a-client-secret-for-tests"
KEY = RSAKey.generate_key(parameters={"kid": "1"})


class Provider:
    def __init__(self):
        self.url = None
        self._requests = {}
        self.will_sign_in()

    def will_sign_in(self, signing_key=KEY, userinfo=None, **claims):
        self._claims, self._key, self._userinfo = claims, signing_key, userinfo or {}

    def answer(self, path, headers, body):
        url = urlsplit(path)
        match url.path:
            case "/.well-known/openid-configuration":
                endpoints = {
                    f"{name}_endpoint": f"{self.url}/{name}" for name in ("authorization", "token", "userinfo")
                }
                algorithms = {"id_token_signing_alg_values_supported": ["RS256"]}
                return _json({"issuer": self.url, "jwks_uri": f"{self.url}/keys", **endpoints, **algorithms})
            case "/keys":
                return _json({"keys": [KEY.as_dict(private=False)]})
            case "/authorization":
                code = secrets.token_urlsafe()
                asked = self._requests[code] = dict(parse_qsl(url.query))
                back = urlencode({"code": code, "state": asked["state"]})
                return 302, {"Location": f"{asked['redirect_uri']}?{back}"}, b""
            case "/token":
                return self._token(headers, dict(parse_qsl(body.decode())))
            case "/userinfo":
                return _json({"sub": self._claims["sub"], **self._userinfo})
        return 404, {}, b""

    def _token(self, headers, form):
        asked = self._requests.pop(form["code"], None)
        credentials = base64.b64encode(f"{CLIENT_ID}:{CLIENT_SECRET}".encode()).decode()
        proof = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest()).rstrip(b"=")
        if headers["Authorization"] != f"Basic {credentials}":
            return _json({"error": "invalid_client"}, 401)
        if not asked or (asked["code_challenge"], asked["redirect_uri"]) != (
            proof.decode(),
            form["redirect_uri"],
        ):
            return _json({"error": "invalid_grant"}, 400)
        now = int(time.time())
        claims = {"iss": self.url, "aud": CLIENT_ID, "iat": now, "exp": now + 600, "nonce": asked["nonce"]}
        id_token = jwt.encode({"alg": "RS256", "kid": "1"}, claims | self._claims, self._key)
        return _json({"access_token": secrets.token_urlsafe(), "token_type": "Bearer", "id_token": id_token})


def _json(value, status=200):
    return status, {"Content-Type": "application/json"}, json.dumps(value).encode()
