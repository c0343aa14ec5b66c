"""Translates Java's `sasl.jaas.config` into librdkafka's settings."""

import re

from saga_monitor.kafka.properties import Property, unescape

# A name, and a value that is in double quotes, in single quotes or bare.
_OPTION = re.compile(r"""\s*([\w.-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;"']+))""")
_LOGIN = re.compile(
    r"\s*(?P<module>[\w.$]+)\s+(?i:required|requisite|sufficient|optional)\b(?P<options>.*?)[\s;]*", re.DOTALL
)
_EXAMPLE = 'write it as: MODULE required username="NAME" password="SECRET";'


def login_settings(jaas: Property) -> dict[str, str]:
    """Return librdkafka's SASL settings for a JAAS line, or raise `InputError`."""
    login = _LOGIN.fullmatch(jaas.java_value)
    if not login or _OPTION.sub("", login["options"]).strip():
        jaas.refuse(f"sasl.jaas.config cannot be understood: {_EXAMPLE}")
    options = {
        name: unescape(double or single or bare) for name, double, single, bare in _OPTION.findall(login["options"])
    }
    module = login["module"].rpartition(".")[2]
    if module in ("PlainLoginModule", "ScramLoginModule"):
        if not {"username", "password"} <= options.keys():
            jaas.refuse(f"sasl.jaas.config lacks the username or the password: {_EXAMPLE}")
        return {"sasl.username": options["username"], "sasl.password": options["password"]}
    if module == "OAuthBearerLoginModule":
        return _oauth_settings(options)
    if module != "Krb5LoginModule":
        jaas.refuse(f"the login module {module} exists only in Java: use PLAIN, SCRAM, OAUTHBEARER or a certificate")
    return _renamed(options, {"keyTab": "sasl.kerberos.keytab", "principal": "sasl.kerberos.principal"})


def _oauth_settings(options: dict[str, str]) -> dict[str, str]:
    """Translate the options of Java's OAuth login module."""
    if subject := options.get("unsecuredLoginStringClaim_sub"):
        return {"enable.sasl.oauthbearer.unsecure.jwt": "true", "sasl.oauthbearer.config": f"principal={subject}"}
    names = {"clientId": "client.id", "clientSecret": "client.secret", "scope": "scope"}
    settings = _renamed(
        options, {java_name: f"sasl.oauthbearer.{librdkafka_name}" for java_name, librdkafka_name in names.items()}
    )
    prefix = "extension_"
    if extensions := [f"{name[len(prefix) :]}={value}" for name, value in options.items() if name.startswith(prefix)]:
        settings["sasl.oauthbearer.extensions"] = ",".join(extensions)
    return settings


def _renamed(options: dict[str, str], names: dict[str, str]) -> dict[str, str]:
    """Return those of the options that `names` lists, under librdkafka's names for them."""
    return {librdkafka_name: options[java_name] for java_name, librdkafka_name in names.items() if java_name in options}
