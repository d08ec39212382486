"""Where the broker will be. Only values that pass these checks reach a config or a script."""

import re
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated

from pydantic import AfterValidator, Field

from apportion.model.fields import Model
from apportion.runtime.endpoint import DEFAULT_TLS_PORT

LOOPBACK = "127.0.0.1"
MAX_PORT = 65535

_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_HOST_NAME = re.compile(rf"({_LABEL}\.)*(?![0-9]+$){_LABEL}")


def address_in(text: str) -> IPv4Address | IPv6Address | None:
    try:
        return None if "%" in text else ip_address(text)  # a zone may hold any character
    except ValueError:
        return None


def check_address(text: str) -> str:
    if (address := address_in(text)) is None:
        raise ValueError(f"{text!a} is not an IP address")
    return str(address)


def check_host(text: str) -> str:
    """The form in which a certificate holds the name or address."""
    if address := address_in(text.removeprefix("[").removesuffix("]")):
        if address.is_unspecified or address.is_multicast:
            raise ValueError(f"nobody can connect to {address}: give the broker's own address")
        return str(address)
    try:
        name = text.encode("idna").decode().lower().removesuffix(".")
    except UnicodeError:
        name = ""
    if len(name) > 253 or not _HOST_NAME.fullmatch(name):
        raise ValueError(f"{text!a} is not a host name or an IP address, with no scheme or port")
    return name


def check_port(port: int) -> int:
    if not 1024 <= port <= MAX_PORT:
        raise ValueError(f"give a port from 1024 to 65535, which needs no privileges, not {port}")
    return port


def joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


_Port = Annotated[int, Field(strict=True), AfterValidator(check_port)]


class BrokerAddress(Model):
    host: Annotated[str, AfterValidator(check_host)] = LOOPBACK
    port: _Port = DEFAULT_TLS_PORT
    listen: Annotated[str, AfterValidator(check_address)] | None = None

    @property
    def url(self) -> str:
        return f"mqtts://{joined(self.host, self.port)}"

    @property
    def bind(self) -> str | None:
        """The address to listen on, or None for all: we cannot know what a name will stand for."""
        if self.listen is not None:
            return self.listen
        if self.host == "localhost" or self.host.endswith(".localhost"):
            return LOOPBACK
        return self.host if address_in(self.host) else None

    @property
    def local(self) -> bool:
        return self.bind is not None and ip_address(self.bind).is_loopback

    def names(self, service: str) -> list[str]:
        """All that its certificate is valid for. `service` is its name under Compose."""
        return sorted({self.host, service, "localhost", LOOPBACK})


class ServerAddress(BrokerAddress):
    """One of three. If they are NATS, they reach each other at `route_port`."""

    route_port: _Port


Broker = BrokerAddress | tuple[ServerAddress, ServerAddress, ServerAddress]


def servers_of(broker: Broker) -> Sequence[BrokerAddress]:
    return [broker] if isinstance(broker, BrokerAddress) else broker


def urls(servers: Sequence[BrokerAddress], first: int = 0) -> str:
    """As --broker takes them."""
    first %= len(servers)
    return ",".join(each.url for each in (*servers[first:], *servers[:first]))
