"""A broker with TLS, every SASL mechanism and ACLs, and the files that its clients need."""

import base64
import json
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from harness.servers import Kafka, find_program
from harness.servers.ports import HOST, free_port

PASSWORD = "pa55=w#rd:é"
STORE_PASSWORD = "store-secret"
SECURITY = "org.apache.kafka.common.security"


def make_certificates(folder):
    """`broker` and `client` are signed by `ca`; `stranger` by itself."""
    openssl = find_program("openssl", install="OpenSSL")
    keytool = find_program("keytool", install="a Java runtime")

    def run(program, arguments):
        subprocess.run([program, *arguments.split()], cwd=folder, check=True, capture_output=True)

    signed = f"-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:{HOST} -addext basicConstraints=CA:FALSE"
    for name, signer in (("ca", ""), ("stranger", ""), ("broker", signed), ("client", signed)):
        run(openssl, f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {signer}")
    secret = f"pass:{STORE_PASSWORD}"
    for name in ("broker", "client"):
        run(openssl, f"pkcs12 -export -in {name}.pem -inkey {name}.key -out {name}.p12 -passout {secret}")
    run(openssl, f"pkcs8 -topk8 -in client.key -out locked.key -passout {secret}")
    for kind, store in (("JKS", "trust.jks"), ("PKCS12", "trust.p12")):
        options = f"-keystore {store} -storetype {kind} -storepass {STORE_PASSWORD}"
        run(keytool, f"-importcert -noprompt -file ca.pem {options}")
    passwords = f"-srcstorepass {STORE_PASSWORD} -deststorepass {STORE_PASSWORD}"
    run(keytool, f"-importkeystore -srckeystore client.p12 -destkeystore client.jks -deststoretype JKS {passwords}")


class SecuredKafka(Kafka):
    """`monitor` may do anything, and `guest` only what `allow_guest` gives. ASTRAY advertises a closed port."""

    def __init__(self, certificates):
        password = PASSWORD.encode("unicode_escape").decode().replace("\\x", "\\u00")
        users = f'user_monitor="{password}" user_guest="{password}"'
        scram = f"{SECURITY}.scram.ScramLoginModule required;"
        logins = {
            "plain": f"{SECURITY}.plain.PlainLoginModule required {users};",
            "scram-sha-256": scram,
            "scram-sha-512": scram,
            "oauthbearer": f"{SECURITY}.oauthbearer.OAuthBearerLoginModule required;",
        }
        super().__init__(
            {
                "ssl.keystore.location": str(certificates / "broker.p12"),
                "ssl.keystore.password": STORE_PASSWORD,
                "ssl.truststore.location": str(certificates / "trust.jks"),
                "ssl.truststore.password": STORE_PASSWORD,
                "listener.name.mutual.ssl.client.auth": "required",
                "listener.name.sasl.sasl.enabled.mechanisms": ",".join(logins).upper(),
                **{f"listener.name.sasl.{name}.sasl.jaas.config": login for name, login in logins.items()},
                "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
                "super.users": "User:ANONYMOUS;User:monitor;User:CN=client",
            },
            listeners={"SASL": "SASL_SSL", "MUTUAL": "SSL", "ASTRAY": "PLAINTEXT"},
            format_options=[
                f"--add-scram=SCRAM-SHA-{bits}=[name=monitor,password=scram-secret]" for bits in (256, 512)
            ],
        )
        self.closed_address = f"{HOST}:{free_port()}"
        advertised = self._properties["advertised.listeners"]
        self._properties["advertised.listeners"] = advertised.replace(self.addresses["ASTRAY"], self.closed_address)

    def allow_guest(self, resource, name, operation):
        kind, allowed = ResourceType[resource], AclOperation[operation]
        rule = AclBinding(kind, name, ResourcePatternType.PREFIXED, "User:guest", "*", allowed, AclPermissionType.ALLOW)
        admin = self.admin()
        admin.create_acls([rule])[rule].result()


class TokenEndpoint(ThreadingHTTPServer):
    """Gives the client `monitor` an unsigned token, which is the kind that the broker takes by default."""

    def __init__(self):
        super().__init__((HOST, 0), _TokenHandler)
        self.url = f"http://{HOST}:{self.server_port}/token"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()


class _TokenHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        known = base64.b64decode(self.headers["Authorization"].split()[1]) == b"monitor:client-secret"
        now = int(time.time())
        parts = ({"alg": "none"}, {"sub": "monitor", "iat": now - 5, "exp": now + 3600})
        token = "".join(
            base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts
        )
        self.send_response(200 if known else 401)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token} if known else {"error": "invalid_client"}).encode())

    def log_message(self, *_):
        pass


def sasl(mechanism, user="monitor", password=PASSWORD, authority="ca.pem"):
    return (
        f"security.protocol=SASL_SSL\nssl.ca.location={authority}\n"
        f"sasl.mechanisms={mechanism}\nsasl.username={user}\nsasl.password={password}\n"
    )


def java_sasl(mechanism, module, options, store="trust.jks"):
    return (
        f"security.protocol = SASL_SSL\nsasl.mechanism: {mechanism}\n"
        f"sasl.jaas.config={SECURITY}.{module} required \\\n    {options};\n"
        f"ssl.truststore.location={store}\nssl.truststore.password={STORE_PASSWORD}\n"
        "group.id=their-own\nacks=0\nvalue.serializer=org.apache.kafka.common.serialization.StringSerializer\n"
    )


def oidc(secret="client-secret"):
    login = java_sasl(
        "OAUTHBEARER", "oauthbearer.OAuthBearerLoginModule", f'clientId="monitor" clientSecret="{secret}"'
    )
    return login + "sasl.oauthbearer.token.endpoint.url=TOKEN_URL\n"


def mutual(settings):
    return f"security.protocol=SSL\nssl.ca.location=ca.pem\n{settings}\n"


def key_store(name, password=STORE_PASSWORD):
    return mutual(f"ssl.keystore.location={name}\nssl.keystore.password={password}")
