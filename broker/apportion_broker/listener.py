"""The address that a broker listens on: resolving it, choosing its port, and probing it."""

import errno
import secrets
import socket
import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, ip_address

from apportion.model.errors import ClusterError, InputError

_CONNACK_ACCEPTED = b"\x20\x02\x00\x00"
_DISCONNECT = b"\xe0\x00"


@dataclass(frozen=True)
class Address:
    ip: IPv4Address | IPv6Address
    port: int

    def __str__(self) -> str:
        return f"[{self.ip}]:{self.port}" if self.ip.version == 6 else f"{self.ip}:{self.port}"

    def for_clients(self) -> "Address":
        """Where a client on this machine connects: loopback stands in for "every interface"."""
        if not self.ip.is_unspecified:
            return self
        return replace(self, ip=ip_address("::1" if self.ip.version == 6 else "127.0.0.1"))


def resolve(host: str, port: int) -> Address:
    """The numeric address of a host, IPv4 if it has both."""
    if not 0 <= port <= 65535:
        raise InputError(f"a port is a number from 0 to 65535, not {port}")
    if not host or not all(char.isalnum() or char in ".-_:[]" for char in host):
        raise InputError(f"cannot listen on {host!r}: it is not a host name or an IP address")
    try:
        found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot listen on {host!r}: {error}") from None
    ips = [ip_address(entry[4][0]) for entry in found]
    return Address(min(ips, key=lambda ip: ip.version), port)


def reserve(address: Address, until: ExitStack) -> Address:
    """The address if it can be bound just now, with a free port in place of port 0.

    On Linux a free port stays bound, by a socket that never listens, until the stack is closed.
    The kernel then gives it to nobody who asks for any port, while a broker can still listen there.
    """
    family = socket.AF_INET6 if address.ip.version == 6 else socket.AF_INET
    try:
        with socket.socket(family) as holder:
            # As the brokers do, so that a restart need not wait.
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind((str(address.ip), address.port))
            if not address.port and sys.platform == "linux":
                until.enter_context(holder.dup())
            return replace(address, port=holder.getsockname()[1])
    except OSError as error:
        if error.errno == errno.EADDRNOTAVAIL:
            raise InputError(f"cannot listen on {address.ip}: not this machine's address") from None
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise ClusterError(f"cannot listen on {address}: {cause}") from None


def accepts_mqtt(address: Address, timeout_s: float) -> bool:
    """Whether an anonymous MQTT 3.1.1 CONNECT is accepted there."""
    client_id = f"probe-{secrets.token_hex(8)}".encode()
    # Protocol name, level 4, a clean session, a keepalive of 60 s, and the client id.
    body = b"\x00\x04MQTT\x04\x02\x00\x3c" + len(client_id).to_bytes(2) + client_id
    try:
        with socket.create_connection((str(address.ip), address.port), timeout_s) as connection:
            connection.sendall(bytes([0x10, len(body)]) + body)
            with connection.makefile("rb") as replies:
                accepted = replies.read(len(_CONNACK_ACCEPTED)) == _CONNACK_ACCEPTED
            connection.sendall(_DISCONNECT)
    except OSError:
        return False
    return accepted
