"""The connection and security settings that every Kafka client shares, from `KAFKA` and `KAFKA_CONFIG`."""

import logging
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException, Producer

from saga_monitor.config.errors import InputError
from saga_monitor.kafka.jaas import login_settings
from saga_monitor.kafka.properties import Property, read_properties

# How records are read, committed and sent is the monitor's own business: its guarantees rest on that.
_TAKEN = re.compile(
    r"(security|sasl|ssl|https|socket|reconnect|broker\.address|api\.version|enable\.(ssl|sasl)|queued)\..*"
    r"|client\.(id|rack|dns\.lookup)|connections\.max\.idle\.ms|(receive\.)?message\.max\.bytes|debug"
    r"|fetch\.(min|max)\.bytes|max\.partition\.fetch\.bytes|broker\.version\.fallback"
)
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
_FILES = ("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.crl.location", "https.ca.location")
_USUAL = (
    *_FILES,
    *("bootstrap.servers", "security.protocol", "sasl.mechanism", "sasl.username", "sasl.password"),
    *("sasl.jaas.config", "ssl.key.password", "ssl.keystore.location", "ssl.keystore.password"),
    *("ssl.endpoint.identification.algorithm", "sasl.oauthbearer.token.endpoint.url"),
)
_SECRET = re.compile(r"password|secret|passphrase|key\.pem|oauthbearer\.config")
_SILENT = logging.Logger("unheard", logging.CRITICAL + 1)


def client_config(bootstrap: str, properties_file: Path | None) -> dict[str, Any]:
    """Callers put their own consumer's or producer's settings on top. `bootstrap` wins over the file's."""
    config = {"client.id": "saga-monitor"}
    if properties_file is not None:
        written = {_SYNONYMS.get(name, name): each for name, each in read_properties(properties_file).items()}
        config |= _translate(written)
        _check_security(config, written)
        _check_together(config, properties_file)
        if not bootstrap and "bootstrap.servers" in written:
            bootstrap = written["bootstrap.servers"].java_value
    return config | {"bootstrap.servers": bootstrap}


def _translate(written: dict[str, Property]) -> dict[str, str]:
    config = login_settings(written["sasl.jaas.config"]) if "sasl.jaas.config" in written else {}
    for name, each in written.items():
        if _JAVA_ONLY.fullmatch(name) or name.startswith("ssl.keystore."):
            continue
        if not _TAKEN.fullmatch(name):
            if name not in _USUAL and (close := get_close_matches(name.lower(), _USUAL, n=1, cutoff=0.9)):
                each.refuse(f"unknown property {name!r}. Did you mean '{close[0]}'?")
        elif value := _value(name, each):
            _check_alone(name, value, each)
            config[name] = value
    if any(name.startswith(("ssl.keystore.", "ssl.truststore.")) for name in written):
        config |= _store_settings(written)
    if "sasl.oauthbearer.token.endpoint.url" in config:
        config.setdefault("sasl.oauthbearer.method", "oidc")
    return config


def _value(name: str, written: Property) -> str:
    if name == "ssl.endpoint.identification.algorithm":
        return written.value or "none"
    if name in _FILES and written.value not in ("", "probe"):
        return str(written.path(written.value))
    if name == "ssl.cipher.suites" and written.value.startswith("TLS_"):
        return ""  # Java's names for them, which OpenSSL does not know.
    if name in ("security.protocol", "sasl.mechanism"):
        return written.value.upper()
    return written.java_value if name.endswith((".pem", ".url")) else written.value


def _store_settings(written: dict[str, Property]) -> dict[str, str]:
    from saga_monitor.kafka.key_stores import KeyStore, open_key_store

    def text(name: str) -> str:
        return written[name].java_value if name in written else ""

    def store(kind: str, *inline: str) -> tuple[KeyStore, Property] | None:
        source = next((written[name] for name in (f"ssl.{kind}.location", *inline) if text(name)), None)
        if source is None:
            return None
        try:
            if source.name in inline:
                data = "\n".join(map(text, inline)).encode()
            else:
                data = source.path(source.java_value).read_bytes()
            return open_key_store(data, text(f"ssl.{kind}.password"), text("ssl.key.password")), source
        except OSError as error:
            source.refuse(f"{source.name} names a file that cannot be read: {error.strerror}")
        except ValueError as error:
            source.refuse(f"the {kind} cannot be opened: {error}")

    settings = {}
    if trust := store("truststore", "ssl.truststore.certificates"):
        settings["ssl.ca.pem"] = trust[0].trusted or trust[1].refuse("the truststore holds no certificate")
    if own := store("keystore", "ssl.keystore.key", "ssl.keystore.certificate.chain"):
        settings["ssl.key.pem"] = own[0].key or own[1].refuse("the keystore holds no private key")
        settings["ssl.certificate.pem"] = own[0].chain or own[1].refuse("the keystore holds no certificate")
    return settings


def _check_alone(name: str, value: str, written: Property) -> None:
    """librdkafka checks settings in order, so a last one that it cannot know keeps it from making a client."""
    try:
        Producer({name: value, "no.client": ""})
    except KafkaException as error:
        cause = error.args[0].str()
        if cause.startswith("No such") and "no.client" not in cause:
            close = get_close_matches(name, _USUAL, n=1, cutoff=0.8)
            written.refuse(f"unknown property {name!r}." + (f" Did you mean '{close[0]}'?" if close else ""))
        if "no.client" not in cause:
            written.refuse(f"{name} is wrong" if _SECRET.search(name) else cause)
    except UnicodeError:
        written.refuse(f"{name} is not valid text")


def _check_security(config: dict[str, str], written: dict[str, Property]) -> None:
    """Refuse what would otherwise connect without the protection that the file asks for, or wait for ever."""
    protocol, mechanism = config.get("security.protocol", ""), config.get("sasl.mechanism")
    if not protocol:
        for name, each in written.items():
            if each.value and name.startswith(("sasl.", "ssl.")) and "endpoint.identification" not in name:
                each.refuse(f"{name} has no effect without security.protocol: set that to SASL_SSL, SSL or the like")
    if not protocol.startswith("SASL"):
        return
    if not mechanism and not any(name.startswith("sasl.kerberos.") for name in config):
        written["security.protocol"].refuse("SASL needs sasl.mechanism: PLAIN, SCRAM-SHA-256 or -512, or OAUTHBEARER")
    if mechanism == "OAUTHBEARER":
        if not {"sasl.oauthbearer.method", "enable.sasl.oauthbearer.unsecure.jwt"} & config.keys():
            written["sasl.mechanism"].refuse(
                "OAUTHBEARER needs sasl.oauthbearer.token.endpoint.url, a client id and secret"
            )
    elif mechanism and mechanism.startswith(("PLAIN", "SCRAM")):
        if not (config.get("sasl.username") and config.get("sasl.password")):
            written["sasl.mechanism"].refuse(f"{mechanism} needs sasl.username and sasl.password, or sasl.jaas.config")
    elif mechanism not in (None, "GSSAPI"):
        written["sasl.mechanism"].refuse(
            f"sasl.mechanism {mechanism} is not supported: use PLAIN, SCRAM or OAUTHBEARER"
        )


def _check_together(config: dict[str, str], file: Path) -> None:
    """A client with no broker to go to finds wrong certificates and keys."""
    try:
        Producer({**config, "logger": _SILENT})
    except KafkaException as error:
        cause = error.args[0].str().removeprefix("Failed to create producer: ")
        for name, value in config.items():
            cause = cause.replace(value, "***") if _SECRET.search(name) and len(value) > 3 else cause
        raise InputError(f"{file}: {cause}") from None
    except UnicodeError:
        raise InputError(f"{file}: a value is not valid text") from None
