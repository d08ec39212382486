"""Where a broker is and how to prove who we are, from arguments or APPORTION_* variables.

No message made here repeats a password, nor a URL that might hold one.
"""

import os
import re
import ssl
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address
from pathlib import Path
from typing import NoReturn
from urllib.parse import unquote

from apportion.model.errors import InputError
from apportion.model.names import check_name

DEFAULT_PORT = 1883
DEFAULT_TLS_PORT = 8883
MAX_CREDENTIAL_BYTES = 65535  # what an MQTT CONNECT can carry
MAX_SERVERS = 16

_URL = re.compile(
    r"(?:(?P<scheme>[A-Za-z][A-Za-z0-9+.-]*)://)?"
    r"(?:(?P<username>[^:/]*)(?::(?P<password>[^/]*))?@)?"
    r"(?:\[(?P<ipv6>[\w:.%-]+)\]|(?P<host>[\w.-]+))"
    r"(?::(?P<port>[0-9]{1,5}))?/?"
)


@dataclass(frozen=True)
class Endpoint:
    """A broker. It may have `others` besides its first server, as (host, port)."""

    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    others: tuple[tuple[str, int], ...] = ()
    one_of_several: bool = False

    def __str__(self) -> str:
        scheme = "mqtts" if self.tls else "mqtt"
        return ",".join(
            f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
            for host, port in self._addresses
        )

    @property
    def servers(self) -> "list[Endpoint]":
        """Each by itself."""
        if not self.others:
            return [self]
        return [
            replace(self, host=host, port=port, others=(), one_of_several=True)
            for host, port in self._addresses
        ]

    def starting_with(self, place: int) -> "Endpoint":
        addresses = self._addresses
        place %= len(addresses)
        (host, port), *others = *addresses[place:], *addresses[:place]
        return replace(self, host=host, port=port, others=tuple(others))

    @property
    def _addresses(self) -> tuple[tuple[str, int], ...]:
        return ((self.host, self.port), *self.others)

    def ssl_context(self) -> ssl.SSLContext | None:
        """A context that verifies the broker's certificate and host name; None without TLS.

        The files are read on every call, so a reconnection picks up a renewed certificate.
        """
        if not self.tls:
            return None
        if self.ca_file is None:
            context = ssl.create_default_context()
        else:
            context = _trusting(self.ca_file, "CA file")
        # Python 3.13 turned this on. It refuses a CA with no key usage, which is what the recipe in
        # mosquitto-tls(7) makes. The chain, the dates and the host name are verified without it.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if self.cert_file is not None:
            _identify(context, self.cert_file, self.key_file or self.cert_file)
        return context


def endpoint_from(
    url: str | None = None,
    *,
    username: str | None = None,
    password: str | None = None,
    password_file: str | Path | None = None,
    ca_file: str | Path | None = None,
    cert_file: str | Path | None = None,
    key_file: str | Path | None = None,
) -> Endpoint:
    """Take each setting from its argument, else from the URL, else from its variable."""
    if url is not None:
        base = _parse_all(url, "the broker's URL")
    elif url := _variable("BROKER"):
        base = _parse_all(url, "APPORTION_BROKER")
    else:
        base = Endpoint()
    if password is None and password_file is None:
        password = base.password
    endpoint = Endpoint(
        base.host,
        base.port,
        base.tls,
        username=username or base.username or _variable("USERNAME"),
        password=_password(password, password_file),
        ca_file=_path(ca_file, "CA_FILE"),
        cert_file=_path(cert_file, "CERT_FILE"),
        key_file=_path(key_file, "KEY_FILE"),
        others=base.others,
    )
    _check(endpoint)
    return endpoint


def cluster_from(name: str | None = None) -> str:
    """The cluster's name: this one, else APPORTION_CLUSTER, else `default`."""
    source = "the cluster's name"
    if name is None:
        source, name = "APPORTION_CLUSTER", _variable("CLUSTER") or "default"
    try:
        return check_name(name)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _variable(name: str) -> str | None:
    """An empty variable counts as unset, since Compose passes unset ones on as empty."""
    return os.environ.get(f"APPORTION_{name}") or None


def _path(given: str | Path | None, variable: str) -> Path | None:
    path = given or _variable(variable)
    return Path(path) if path else None


def _parse_all(text: str, source: str) -> Endpoint:
    """A comma parts the servers of one broker, unless it is in the password of a single URL."""
    urls = [text] if _URL.fullmatch(text.strip()) else text.split(",")
    if len(urls) == 1:
        return _parse(text, source)
    if len(urls) > MAX_SERVERS:
        raise InputError(f"{source} names {len(urls):,} servers, and the limit is {MAX_SERVERS}")
    first, *rest = (_parse(url, f"server {k} in {source}") for k, url in enumerate(urls, 1))
    addresses = [(first.host, first.port)]
    for k, other in enumerate(rest, 2):
        if other.tls != first.tls:
            raise InputError(f"{source} mixes mqtt:// and mqtts://; use one for all servers")
        if (other.username, other.password) not in ((None, None), (first.username, first.password)):
            raise InputError(f"server {k} in {source} has other credentials than the first")
        if (other.host, other.port) in addresses:
            raise InputError(f"{source} names {other} twice")
        addresses.append((other.host, other.port))
    return replace(first, others=tuple(addresses[1:]))


def _parse(url: str, source: str) -> Endpoint:
    parts = _URL.fullmatch(url.strip())
    if parts is None:
        raise InputError(
            f"{source} must look like mqtt://host:port, mqtts://host:port or mqtt://[::1]:port"
        )
    scheme = (parts["scheme"] or "mqtt").lower()
    if scheme not in ("mqtt", "mqtts"):
        raise InputError(f"{source} must start with mqtt:// or mqtts://, not {scheme}://")
    tls = scheme == "mqtts"
    port = int(parts["port"] or (DEFAULT_TLS_PORT if tls else DEFAULT_PORT))
    if not 1 <= port <= 65535:
        raise InputError(f"{source} must have a port from 1 to 65535")
    try:
        if parts["ipv6"]:
            IPv6Address(parts["ipv6"])
        else:
            parts["host"].encode("idna")
    except ValueError:
        raise InputError(f"{source} has no valid host name or IP address") from None
    username, password = (unquote(parts[name] or "") or None for name in ("username", "password"))
    return Endpoint(parts["ipv6"] or parts["host"], port, tls, username, password)


def _password(password: str | None, file: str | Path | None) -> str | None:
    if password is None and file is None:
        password, file = _variable("PASSWORD"), _variable("PASSWORD_FILE")
    if file is None:
        return password
    if password is not None:
        raise InputError("both a password and a password file are given; give only one")
    try:
        password = _read(Path(file), "password file").decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise InputError(f"the password file {file} is not UTF-8 text") from None
    if not password:
        raise InputError(f"the password file {file} is empty")
    return password


def _check(endpoint: Endpoint) -> None:
    if endpoint.password is not None and endpoint.username is None:
        raise InputError("a password needs a user name: give --username or APPORTION_USERNAME")
    for what, text in (("user name", endpoint.username), ("password", endpoint.password)):
        try:
            size = len((text or "").encode())
        except UnicodeEncodeError:
            raise InputError(f"the {what} is not UTF-8 text") from None
        if size > MAX_CREDENTIAL_BYTES:
            raise InputError(f"the {what} is longer than {MAX_CREDENTIAL_BYTES} bytes")
    tls_file = endpoint.ca_file or endpoint.cert_file or endpoint.key_file
    if tls_file and not endpoint.tls:
        raise InputError(f"{tls_file} is for TLS, but {endpoint} is not encrypted: use mqtts://")
    if endpoint.key_file and not endpoint.cert_file:
        raise InputError(f"the key {endpoint.key_file} needs its certificate: give --cert-file")


def _read(path: Path, what: str) -> bytes:
    """Enough of a file to hold any credential, and to show that one is too long."""
    try:
        with path.open("rb") as file:
            return file.read(2 * MAX_CREDENTIAL_BYTES)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None


def _trusting(path: Path, what: str) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise InputError(f"the {what} {path} holds no certificate in PEM format") from None
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None


def _identify(context: ssl.SSLContext, cert_file: Path, key_file: Path) -> None:
    def refuse_to_prompt() -> NoReturn:
        raise InputError(f"the key in {key_file} has a passphrase, which is not supported")

    # OpenSSL does not say which of the two files is at fault, so each is tried alone first.
    _trusting(cert_file, "certificate file")
    _read(key_file, "key file")
    try:
        context.load_cert_chain(cert_file, key_file, password=refuse_to_prompt)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            problem = f"the key {key_file} does not belong to the certificate {cert_file}"
        elif error.reason:
            problem = f"cannot use the certificate {cert_file} and key {key_file}: {error.reason}"
        else:
            problem = f"{key_file} holds no private key in PEM format: give it with --key-file"
        raise InputError(problem) from None
