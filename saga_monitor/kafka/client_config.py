"""Builds the connection and security settings that every Kafka client shares, from `KAFKA` and `KAFKA_CONFIG`."""

import logging
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException, Producer

from saga_monitor.config.errors import InputError
from saga_monitor.kafka.jaas import login_settings
from saga_monitor.kafka.properties import Property, read_properties

# The properties that reach the clients. Those on how records are read, committed and sent do not, since the monitor's
# guarantees rest on its own values for them.
_PASSED_ON = re.compile(
    r"(security|sasl|ssl|https|socket|reconnect|broker\.address|api\.version|enable\.(ssl|sasl)|queued)\..*"
    r"|client\.(id|rack|dns\.lookup)|connections\.max\.idle\.ms|(receive\.)?message\.max\.bytes|debug"
    r"|fetch\.(min|max)\.bytes|max\.partition\.fetch\.bytes|broker\.version\.fallback"
)
# Properties that librdkafka does not know. The key stores and the JAAS line are translated, and the rest ignored.
_JAVA_ONLY = re.compile(
    r"ssl\.(truststore\..*|keystore\.(type|key|certificate\.chain)|(enabled\.)?protocols?|provider|engine\.factory.*"
    r"|(key|trust)manager\.algorithm|secure\.random.*)|security\.providers|sasl\.(jaas\.config|login\..*|client\..*)"
    r"|sasl\.oauthbearer\.(jwt\..*|header\.urlencode)|socket\.connection\.setup\.timeout\.max\.ms"
)
_SYNONYMS = {
    "sasl.mechanisms": "sasl.mechanism",
    "metadata.broker.list": "bootstrap.servers",
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
}
_FILE_PROPERTIES = (
    "ssl.ca.location",
    "ssl.certificate.location",
    "ssl.key.location",
    "ssl.crl.location",
    "https.ca.location",
)
# The names that are suggested for a misspelt one.
_COMMON_NAMES = (
    *_FILE_PROPERTIES,
    *("bootstrap.servers", "security.protocol", "sasl.mechanism", "sasl.username", "sasl.password"),
    *("sasl.jaas.config", "ssl.key.password", "ssl.keystore.location", "ssl.keystore.password"),
    *("ssl.endpoint.identification.algorithm", "sasl.oauthbearer.token.endpoint.url"),
)
# How alike two names must be for a suggestion. An ignored name may be one of Java's, so it must be very close to be
# refused as a typo. A name that librdkafka refuses is wrong in any case.
_TYPO_SIMILARITY = 0.9
_SUGGESTION_SIMILARITY = 0.8
# Masking a shorter secret would garble the message around it.
_SHORTEST_MASKED = 4
_SECRET = re.compile(r"password|secret|passphrase|key\.pem|oauthbearer\.config")
_SILENT_LOGGER = logging.Logger("unheard", logging.CRITICAL + 1)


def client_config(bootstrap: str, properties_file: Path | None) -> dict[str, Any]:
    """Return librdkafka's settings for a properties file, or raise `InputError` with the line that is wrong.

    `bootstrap` wins over the file's servers. Callers put their own consumer's or producer's settings on top.
    """
    config = {"client.id": "saga-monitor"}
    if properties_file is not None:
        properties = {_SYNONYMS.get(name, name): entry for name, entry in read_properties(properties_file).items()}
        config |= _translate(properties)
        _check_security(config, properties)
        _check_whole_config(config, properties_file)
        if not bootstrap and "bootstrap.servers" in properties:
            bootstrap = properties["bootstrap.servers"].java_value
    return config | {"bootstrap.servers": bootstrap}


def _translate(properties: dict[str, Property]) -> dict[str, str]:
    """Turn properties that were written for Java or for librdkafka into librdkafka's settings."""
    config = login_settings(properties["sasl.jaas.config"]) if "sasl.jaas.config" in properties else {}
    for name, entry in properties.items():
        if _JAVA_ONLY.fullmatch(name) or name.startswith("ssl.keystore."):
            continue
        if not _PASSED_ON.fullmatch(name):
            suggestions = get_close_matches(name.lower(), _COMMON_NAMES, n=1, cutoff=_TYPO_SIMILARITY)
            if suggestions and name not in _COMMON_NAMES:
                entry.refuse(f"unknown property {name!r}. Did you mean '{suggestions[0]}'?")
        elif value := _librdkafka_value(name, entry):
            _check_property(name, value, entry)
            config[name] = value
    if any(name.startswith(("ssl.keystore.", "ssl.truststore.")) for name in properties):
        config |= _key_store_settings(properties)
    if "sasl.oauthbearer.token.endpoint.url" in config:
        config.setdefault("sasl.oauthbearer.method", "oidc")
    return config


def _librdkafka_value(name: str, entry: Property) -> str:
    """Return a property's value in the form that librdkafka takes. An empty result leaves the property out."""
    if name == "ssl.endpoint.identification.algorithm":
        return entry.value or "none"
    if name in _FILE_PROPERTIES and entry.value not in ("", "probe"):
        return str(entry.path(entry.value))
    if name == "ssl.cipher.suites" and entry.value.startswith("TLS_"):
        return ""  # Java's names for them, which OpenSSL does not know.
    if name in ("security.protocol", "sasl.mechanism"):
        return entry.value.upper()
    return entry.java_value if name.endswith((".pem", ".url")) else entry.value


def _key_store_settings(properties: dict[str, Property]) -> dict[str, str]:
    """Turn Java's trust store and key store into librdkafka's PEM settings."""
    # Imported here, so that only a process with a key store loads `cryptography`.
    from saga_monitor.kafka.key_stores import KeyStore, open_key_store

    def text(name: str) -> str:
        return properties[name].java_value if name in properties else ""

    def open_store(kind: str, *inline_names: str) -> tuple[KeyStore, Property] | None:
        """Open a store from its file or its inline PEM text, and return it with the property that gave it."""
        source = next((properties[name] for name in (f"ssl.{kind}.location", *inline_names) if text(name)), None)
        if source is None:
            return None
        try:
            if source.name in inline_names:
                data = "\n".join(map(text, inline_names)).encode()
            else:
                data = source.path(source.java_value).read_bytes()
            return open_key_store(data, text(f"ssl.{kind}.password"), text("ssl.key.password")), source
        except OSError as error:
            source.refuse(f"{source.name} names a file that cannot be read: {error.strerror}")
        except ValueError as error:
            source.refuse(f"the {kind} cannot be opened: {error}")

    settings = {}
    if opened := open_store("truststore", "ssl.truststore.certificates"):
        truststore, entry = opened
        settings["ssl.ca.pem"] = truststore.trusted or entry.refuse("the truststore holds no certificate")
    if opened := open_store("keystore", "ssl.keystore.key", "ssl.keystore.certificate.chain"):
        keystore, entry = opened
        settings["ssl.key.pem"] = keystore.key or entry.refuse("the keystore holds no private key")
        settings["ssl.certificate.pem"] = keystore.chain or entry.refuse("the keystore holds no certificate")
    return settings


def _check_property(name: str, value: str, entry: Property) -> None:
    """Have librdkafka check one property, and refuse it if that fails.

    librdkafka checks settings in order, so a last one that it cannot know keeps it from making a client.
    """
    try:
        Producer({name: value, "no.client": ""})
    except KafkaException as error:
        cause = error.args[0].str()
        if cause.startswith("No such") and "no.client" not in cause:
            suggestions = get_close_matches(name, _COMMON_NAMES, n=1, cutoff=_SUGGESTION_SIMILARITY)
            entry.refuse(f"unknown property {name!r}." + (f" Did you mean '{suggestions[0]}'?" if suggestions else ""))
        if "no.client" not in cause:
            entry.refuse(f"{name} is wrong" if _SECRET.search(name) else cause)
    except UnicodeError:
        entry.refuse(f"{name} is not valid text")


def _check_security(config: dict[str, str], properties: dict[str, Property]) -> None:
    """Refuse what would otherwise connect without the protection that the file asks for, or wait for ever."""
    protocol = config.get("security.protocol", "")
    mechanism = config.get("sasl.mechanism")
    if not protocol:
        for name, entry in properties.items():
            if entry.value and name.startswith(("sasl.", "ssl.")) and "endpoint.identification" not in name:
                entry.refuse(f"{name} has no effect without security.protocol: set that to SASL_SSL, SSL or the like")
    if not protocol.startswith("SASL"):
        return
    if not mechanism and not any(name.startswith("sasl.kerberos.") for name in config):
        properties["security.protocol"].refuse(
            "SASL needs sasl.mechanism: PLAIN, SCRAM-SHA-256 or -512, or OAUTHBEARER"
        )
    if mechanism == "OAUTHBEARER":
        if not {"sasl.oauthbearer.method", "enable.sasl.oauthbearer.unsecure.jwt"} & config.keys():
            properties["sasl.mechanism"].refuse(
                "OAUTHBEARER needs sasl.oauthbearer.token.endpoint.url, a client id and secret"
            )
    elif mechanism and mechanism.startswith(("PLAIN", "SCRAM")):
        if not (config.get("sasl.username") and config.get("sasl.password")):
            properties["sasl.mechanism"].refuse(
                f"{mechanism} needs sasl.username and sasl.password, or sasl.jaas.config"
            )
    elif mechanism not in (None, "GSSAPI"):
        properties["sasl.mechanism"].refuse(
            f"sasl.mechanism {mechanism} is not supported: use PLAIN, SCRAM or OAUTHBEARER"
        )


def _check_whole_config(config: dict[str, str], file: Path) -> None:
    """Create a client that has no broker to go to, which finds wrong certificates and keys."""
    try:
        Producer({**config, "logger": _SILENT_LOGGER})
    except KafkaException as error:
        cause = error.args[0].str().removeprefix("Failed to create producer: ")
        for name, value in config.items():
            if _SECRET.search(name) and len(value) >= _SHORTEST_MASKED:
                cause = cause.replace(value, "***")
        raise InputError(f"{file}: {cause}") from None
    except UnicodeError:
        raise InputError(f"{file}: a value is not valid text") from None
