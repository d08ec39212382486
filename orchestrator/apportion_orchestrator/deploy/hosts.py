"""Turns the flags about hosts and ports, and the last run's choice, into one server or three."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from apportion.model.errors import InputError
from apportion_orchestrator.deploy import addresses
from apportion_orchestrator.deploy.addresses import Broker, BrokerAddress, ServerAddress

DEFAULT_ROUTE_PORT = 6222

_T = TypeVar("_T")


@dataclass(frozen=True)
class Placement:
    """A setting that is None stays as it was in the last run."""

    host: str | None = None  # one, or three with commas between
    port: int | None = None
    listen: str | None = None  # likewise
    route_port: int | None = None
    servers: Literal["mosquitto", "nats"] | None = None


def checked(flag: str, check: Callable[[_T], _T], value: _T) -> _T:
    try:
        return check(value)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def wants_nats(old: Broker, was_nats: bool, given: Placement, orchestrators: int) -> bool:
    """Three servers change their kind only by --servers. New ones are NATS if given routes."""
    routed = given.route_port is not None
    if orchestrators == 1:
        if routed or given.servers == "nats":
            flag, what = ("--route-port", "have routes") if routed else ("--servers", "can be NATS")
            raise InputError(f"{flag}: only the servers of `orchestrators: 3` {what}")
        return False
    nats = routed if isinstance(old, BrokerAddress) else was_nats
    if given.servers is not None:
        nats = given.servers == "nats"
    if routed and not nats:
        raise InputError("--route-port: Mosquittos have no routes; it goes with --servers nats")
    return nats


def place(old: Broker, given: Placement, orchestrators: int, *, nats: bool) -> Broker:
    was = addresses.servers_of(old)
    hosts = had = list(dict.fromkeys(each.host for each in was))
    if given.host is not None:
        hosts = _listed("--broker-host", addresses.check_host, given.host)
    _check_hosts(hosts, orchestrators)

    listen: Sequence[str | None] = [None]
    if hosts == had:
        listen = [each.listen for each in was]
    if given.listen is not None:
        listen = _listed("--listen", addresses.check_address, given.listen)
        if len(listen) not in (1, len(hosts)):
            raise InputError("--listen: give one address, or one for each of three hosts")
    port = was[0].port if given.port is None else given.port
    checked("--broker-port", addresses.check_port, port)
    if orchestrators == 1:
        return BrokerAddress(host=hosts[0], port=port, listen=listen[0])

    route_port = given.route_port
    if route_port is None:
        route_port = DEFAULT_ROUTE_PORT if isinstance(old, BrokerAddress) else old[0].route_port
    step = 1 if len(hosts) == 1 else 0  # on one machine, each needs ports of its own
    _check_ports(port, route_port, 2 * step, nats=nats)
    first, second, third = (
        ServerAddress(
            host=hosts[k % len(hosts)],
            port=port + k * step,
            listen=listen[k % len(listen)],
            route_port=route_port + k * step,
        )
        for k in range(3)
    )
    return first, second, third


def _listed(flag: str, check: Callable[[str], str], text: str) -> list[str]:
    return [checked(flag, check, each.strip(" ")) for each in text.split(",")]


def _check_hosts(hosts: Sequence[str], orchestrators: int) -> None:
    local = [BrokerAddress(host=host).local for host in hosts]
    problem = None
    if len(hosts) == 2:
        problem = "of two hosts, neither is a majority once the other is lost; give one or three"
    elif len(hosts) > 3:
        problem = f"give one host or three, not {len(hosts):,}"
    elif len(set(hosts)) < len(hosts):
        problem = f"{max(hosts, key=hosts.count)} is named twice; give three different hosts"
    elif any(local) and not all(local):
        problem = f"the other servers cannot reach {hosts[local.index(True)]}; give its own address"
    elif len(hosts) > orchestrators:
        problem = (
            f"three hosts ({', '.join(hosts)}) need `orchestrators: 3` in the scenario. "
            "Add that, or give one host"
        )
    elif len(hosts) < orchestrators and not local[0]:
        problem = (
            f"the scenario has `orchestrators: 3`, so give three, as in {hosts[0]},HOST,HOST. "
            f"To try it on one machine, give {addresses.LOOPBACK}"
        )
    if problem:
        raise InputError(f"--broker-host: {problem}")


def _check_ports(port: int, route_port: int, spread: int, *, nats: bool) -> None:
    checked("--route-port", addresses.check_port, route_port)
    # The compose file of the whole cluster publishes three ports, wherever the servers are.
    for flag, first, more in (("--broker-port", port, 2), ("--route-port", route_port, spread)):
        if first + more > addresses.MAX_PORT:
            raise InputError(f"{flag}: on one machine, servers also take the two after {first}")
    if nats and abs(port - route_port) <= spread:
        raise InputError(
            f"--route-port: routes at {route_port} would share a port with clients at {port}"
        )
