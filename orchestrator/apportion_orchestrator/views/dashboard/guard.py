"""Which requests are served, so that other web sites can neither read nor steer the cluster.

A site can point a name of its own at this machine, so the `Host` must be one that we expect. It
can also make a browser send a request here, so a change must come from our own origin.
"""

import ipaddress
import re
from collections.abc import Iterable, Mapping

_AUTHORITY = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::\d{1,5})?")


class Guard:
    def __init__(self, names: Iterable[str], *, on_loopback: bool) -> None:
        """Off loopback any address is expected, as a container cannot know its host's."""
        self._names = {"localhost", *(host_of(name) or name.lower() for name in names)}
        self._on_loopback = on_loopback

    def refusal(self, method: str, headers: Mapping[str, str]) -> str | None:
        """Why the request is not served, or None if it is."""
        authority = headers.get("Host", "").lower()
        if not self._expects(host_of(authority)):
            return "the dashboard does not answer to this host name; see --allow-host"
        if method in ("GET", "HEAD"):
            return None
        ours = (f"http://{authority}", f"https://{authority}")
        if headers.get("Origin", ours[0]).lower() not in ours or (
            headers.get("Sec-Fetch-Site", "same-origin") != "same-origin"
        ):
            return "the dashboard takes no change from another origin"
        return None

    def _expects(self, host: str | None) -> bool:
        if host is None or host in self._names:
            return host is not None
        try:
            return ipaddress.ip_address(host).is_loopback or not self._on_loopback
        except ValueError:
            return False


def host_of(authority: str) -> str | None:
    """The host in `host:port`, or None if that is malformed."""
    match = _AUTHORITY.fullmatch(authority.lower())
    return match and (match["address"] or match["name"])
