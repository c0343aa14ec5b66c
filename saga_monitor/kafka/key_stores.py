"""Turns Java's key stores and trust stores (JKS, PKCS #12 or PEM) into the PEM text that librdkafka takes."""

import hashlib
import io
import re
import ssl
import warnings
from dataclasses import dataclass, field

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import pkcs12

_JKS_MAGIC = b"\xfe\xed\xfe\xed"
_JKS_KEY_ENTRY = 1
_SHA1_SIZE = 20
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z ]+)-----(.*?)-----END \1-----", re.DOTALL)


@dataclass
class KeyStore:
    """Holds a store's private key, that key's certificate chain and its trusted certificates, all as PEM text."""

    key: str = field(default="", repr=False)
    chain: str = ""
    trusted: str = ""


def open_key_store(data: bytes, password: str, key_password: str) -> KeyStore:
    """Read a store of any of the three formats. Raises `ValueError` with the cause."""
    if data.startswith(_JKS_MAGIC):
        return _open_jks(data, password, key_password or password)
    if b"-----BEGIN " in data:
        return _open_pem(data.decode("latin-1"), key_password)
    try:
        with warnings.catch_warnings(action="ignore"):
            key, key_certificate, other_certificates = pkcs12.load_key_and_certificates(data, password.encode() or None)
    except ValueError:
        raise ValueError("its password is wrong, or it is not a JKS, PKCS #12 or PEM file") from None
    certificates = [certificate for certificate in (key_certificate, *other_certificates) if certificate]
    chain = "".join(certificate.public_bytes(serialization.Encoding.PEM).decode() for certificate in certificates)
    return KeyStore(_pem(key) if key else "", chain, chain)


def _open_pem(text: str, key_password: str) -> KeyStore:
    """Read the certificates and the key in PEM text, decrypting the key if need be."""
    store = KeyStore()
    for label, body in _PEM_BLOCK.findall(text):
        # In a properties file the block has lost its line breaks.
        lines = body.strip() if "Proc-Type" in body else "\n".join(re.findall(".{1,64}", "".join(body.split())))
        block = f"-----BEGIN {label}-----\n{lines}\n-----END {label}-----\n"
        if label.endswith("CERTIFICATE"):
            store.chain = store.trusted = store.chain + block
        elif label.endswith("PRIVATE KEY"):
            secret = key_password.encode() if "ENCRYPTED" in block else None
            try:
                store.key = _pem(serialization.load_pem_private_key(block.encode(), secret))
            except (ValueError, TypeError):
                raise ValueError("its key is damaged, or ssl.key.password is wrong") from None
    return store


def _open_jks(data: bytes, password: str, key_password: str) -> KeyStore:
    """Read a store in Java's own format. Of several private keys, the first is used."""
    body = data[:-_SHA1_SIZE]
    checksum = data[-_SHA1_SIZE:]
    # As in Java, a store can be read with no password, which only guards it against changes.
    if password and _sha1(password.encode("utf-16-be") + b"Mighty Aphrodite" + body) != checksum:
        raise ValueError("its password is wrong")
    stream = io.BytesIO(body[8:])  # Past the magic number and the version.

    def read_int(size: int) -> int:
        digits = stream.read(size)
        if len(digits) < size:
            raise ValueError("it is cut off")
        return int.from_bytes(digits)

    def read_certificate() -> str:
        stream.read(read_int(2))  # Its type, X.509.
        return ssl.DER_cert_to_PEM_cert(stream.read(read_int(4)))

    store = KeyStore()
    for _ in range(read_int(4)):
        entry_type = read_int(4)
        stream.read(read_int(2) + 8)  # The alias and the date.
        if entry_type != _JKS_KEY_ENTRY:
            store.trusted += read_certificate()
            continue
        protected = stream.read(read_int(4))
        chain = "".join(read_certificate() for _ in range(read_int(4)))
        if not store.key:
            store.key = _decrypt_jks_key(protected, key_password)
            store.chain = chain
    return store


def _decrypt_jks_key(protected: bytes, password: str) -> str:
    """Decrypt a private key of a JKS store, and return it as PEM.

    JKS keeps a salt, the key XORed with a chain of SHA-1 digests, and a digest to check it by.
    """
    key_info, _ = _der_element(protected)
    _, after_algorithm = _der_element(key_info)
    sealed, _ = _der_element(after_algorithm)
    secret = password.encode("utf-16-be")
    salt = sealed[:_SHA1_SIZE]
    masked = sealed[_SHA1_SIZE:-_SHA1_SIZE]
    check = sealed[-_SHA1_SIZE:]
    digest = salt
    mask = b""
    while len(mask) < len(masked):
        digest = _sha1(secret + digest)
        mask += digest
    key = bytes(left ^ right for left, right in zip(masked, mask, strict=False))
    if _sha1(secret + key) != check:
        raise ValueError("ssl.key.password is wrong")
    return _pem(serialization.load_der_private_key(key, None))


def _der_element(data: bytes) -> tuple[bytes, bytes]:
    """Return the content of the first DER element, and what follows that element."""
    size = int.from_bytes(data[1:2])
    start = 2
    # With its high bit set, that byte says how many further bytes hold the size.
    if size & 0x80:
        start += size & 0x7F
        size = int.from_bytes(data[2:start])
    return data[start : start + size], data[start + size :]


def _sha1(data: bytes) -> bytes:
    return hashlib.sha1(data).digest()


def _pem(key: PrivateKeyTypes) -> str:
    plain = serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, plain).decode()
