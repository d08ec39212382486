"""When the certificates of a connection expire. A node has no library for X.509, and needs none.

What is read here decides nothing: it only words warnings and errors. OpenSSL does the verifying.
"""

import asyncio
import contextlib
import re
import time
from base64 import b64decode
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from apportion.protocol.machine import Expiring
from apportion.protocol.wire.control import OWN
from apportion.runtime.endpoint import Endpoint

WARNING_SECONDS = 30 * 86400
REVIEW_SECONDS = 3600.0
RENEW = (
    "renew with `apportion deploy FILE --out DIR --renew`, or at your own CA, "
    "then copy the new files and restart"
)

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----(.*?)-----END", re.DOTALL)


class Certificate(NamedTuple):
    issuer: bytes
    subject: bytes
    expires: int  # in seconds since 1970


def date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"


def certificates_in(path: Path | None) -> list[Certificate]:
    """Empty if the file cannot be read: connecting says what is wrong with it."""
    try:
        found = (
            [_parse(b64decode(text)) for text in _PEM.findall(path.read_bytes())] if path else []
        )
    except (OSError, ValueError):
        return []
    return list(filter(None, found))


def expiring(endpoint: Endpoint, servers: Mapping[str, bytes]) -> dict[str, int]:
    """Whose certificates end soon or have ended, and when. `servers` has those shown, by URL."""
    leaves = {f"the broker at {url}": c for url, der in servers.items() if (c := _parse(der))}
    if own := certificates_in(endpoint.cert_file):
        leaves[OWN] = own[0]
    ends = {whose: leaf.expires for whose, leaf in leaves.items()}
    # A bundle may hold CAs that sign nothing here, and a prolonged CA beside its former self.
    trusted, issuers = certificates_in(endpoint.ca_file), {leaf.issuer for leaf in leaves.values()}
    latest = {ca.subject: ca.expires for ca in sorted(trusted, key=lambda ca: ca.expires)}
    if used := [end for name, end in latest.items() if name in issuers or len(latest) == 1]:
        ends["the CA"] = min(used)
    return {whose: end for whose, end in ends.items() if end < time.time() + WARNING_SECONDS}


class ExpiryWatch:
    """Tells a machine of every change in what is `expiring`. A connection may last for years."""

    def __init__(self, endpoint: Endpoint, post: Callable[[Expiring], None]) -> None:
        self._endpoint, self._post = endpoint, post
        self._servers: dict[str, bytes] = {}
        self._told: dict[str, int] = {}
        self._timer: asyncio.TimerHandle | None = None

    def review(self, shown: Mapping[str, bytes]) -> None:
        self.stop()
        self._servers |= shown
        if self._servers:
            self._timer = asyncio.get_running_loop().call_later(REVIEW_SECONDS, self.review, {})
            if (found := expiring(self._endpoint, self._servers)) != self._told:
                self._told = found
                self._post(Expiring(found))

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()


def _parse(der: bytes) -> Certificate | None:
    """The fields are those of RFC 5280, section 4.1. The first, the version, may be left out."""
    with contextlib.suppress(ValueError, IndexError):
        signed = _values(_values(der)[0])[0]
        issuer, validity, subject = _values(signed)[2 + (signed[0] == 0xA0) :][:3]
        end = _values(validity)[1].decode()
        if len(end) == len("YYMMDDHHMMSSZ"):
            end = ("20" if end < "50" else "19") + end
        seconds = datetime.strptime(end, "%Y%m%d%H%M%S%z").timestamp()
        return Certificate(issuer, subject, max(0, int(seconds)))
    return None


def _values(der: bytes) -> list[bytes]:
    """The contents of DER values that follow each other, without their tags and lengths."""
    values = []
    while der:
        start, size = 2, der[1]
        if size > 0x7F:
            start += size - 0x80
            size = int.from_bytes(der[2:start])
        values.append(der[start : start + size])
        der = der[start + size :]
    return values
