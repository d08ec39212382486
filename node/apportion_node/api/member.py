"""A node inside a user's program, on threads of its own."""

import asyncio
import contextlib
import logging
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import replace
from decimal import Decimal
from functools import partial
from numbers import Real
from pathlib import Path
from types import UnionType
from typing import Self

from apportion.model.agent import Agent
from apportion.model.costs import Cost, Custom
from apportion.model.errors import ClusterError, InputError
from apportion.model.kinds import Kind
from apportion.model.shares import by_kind, used
from apportion.protocol.machine import Actuated, Change, Sensed
from apportion.protocol.wire.control import Seat
from apportion.runtime.driver import Driver
from apportion.runtime.endpoint import Endpoint, cluster_from, endpoint_from
from apportion_node.api.deployed import read_folder
from apportion_node.api.drivers import node_driver
from apportion_node.device.callback import CallbackThread, OnShare
from apportion_node.device.changes import changed, flat, validated, value_of
from apportion_node.device.parameters import fallback_of
from apportion_node.node import Node

POLL_SECONDS = 0.01

_log = logging.getLogger("apportion")


def join(
    id: str | None = None,
    *,
    folder: str | Path | None = None,
    max: float | None = None,
    cost: Cost | Mapping[str, object] | None = None,
    min: float | None = None,
    hard_max: float | None = None,
    fallback: float | None = None,
    can_stop: bool | None = None,
    group: str | None = None,
    hears: Iterable[str] | None = None,
    phases: Iterable[str] | None = None,
    kinds: Mapping[str, Kind | Mapping[str, object]] | None = None,
    min_on: float | None = None,
    min_off: float | None = None,
    rotate: float | None = None,
    ramp: float | None = None,
    on_share: OnShare | None = None,
    broker: str | None = None,
    cluster: str | None = None,
    state: str | Path | None = None,
    username: str | None = None,
    password: str | None = None,
    password_file: str | Path | None = None,
    ca_file: str | Path | None = None,
    cert_file: str | Path | None = None,
    key_file: str | Path | None = None,
) -> "Member":
    """Describe an agent, which takes part for as long as a `with` or `async with` block lasts.

    Give its `id`, `max` and `cost`, or the `folder` that `apportion deploy` wrote for it. That has
    the agent, its broker and its certificate, and other arguments go before what it says.

    One that `can_stop` may also be given 0. `group` names one of the scenario's groups. No
    request, and no call of `set`, raises `max` past `hard_max`. It `hears` the agents with these
    ids, which counts for a guest, and under `topology: {reported: true}`. It draws on its `phases`.
    With `kinds` in place of `cost`, `max` is its capacity, and a share is a dict by kind.
    `min_on`, `min_off`, `rotate` and `ramp` are as in a scenario.

    `on_share` is called with each new share, one call at a time. The others raise their shares
    only once a call that lowers this one has returned. Connection options that are not given
    come from the APPORTION_* variables. Raises InputError for values that make no sense.
    """
    if on_share is not None and not callable(on_share):
        raise InputError(f"on_share: must be a function of the share, not {on_share!r}")
    _check_types(str, "text", broker=broker, cluster=cluster, username=username, password=password)
    files = {"password_file": password_file, "ca_file": ca_file, "cert_file": cert_file}
    _check_types(
        str | os.PathLike, "a path", folder=folder, state=state, key_file=key_file, **files
    )
    given: dict[str, object] = {
        "id": id,
        "min": min,
        "max": max,
        "hard_max": hard_max,
        "cost": cost,
    }
    given |= {"fallback": fallback, "can_stop": can_stop, "group": group, "hears": hears}
    given |= {"phases": phases, "kinds": kinds}
    given |= {"min_on": min_on, "min_off": min_off, "rotate": rotate, "ramp": ramp}
    fields: dict[str, object] = {name: v for name, v in given.items() if v is not None}
    if folder is not None:
        deployed = read_folder(folder)
        fields = deployed.fields(id) | fields
        broker, cluster = broker or deployed.broker, cluster or deployed.cluster
        state = state or deployed.state
        ca_file = ca_file or deployed.folder / "ca.pem"
        cert_file = cert_file or deployed.folder / "cert.pem"
        key_file = key_file or deployed.folder / "key.pem"
    agent = validated(fields)
    endpoint = endpoint_from(
        broker,
        username=username,
        password=password,
        password_file=password_file,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
    )
    if folder is not None and username is None:  # the certificate is the identity, as for `start`
        endpoint = replace(endpoint, username=None, password=None)
    state = None if state is None else Path(state)
    return Member(agent, endpoint, cluster_from(cluster), state, on_share)


def _check_types(kind: type | UnionType, expected: str, **arguments: object) -> None:
    """The value is not shown, since it may be a password."""
    for name, value in arguments.items():
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name}: expected {expected}, found {type(value).__name__}")


def _reading(agent: Agent, draw: object, wants: object) -> Sensed | None:
    if draw is None and wants is None:
        return None
    if agent.kinds is not None:
        key = "wants" if draw is None else "draw"
        raise InputError(f"{key}: cannot go with several kinds of work")
    if wants not in (None, True, False):
        raise InputError(f"wants: expected True or False, found {wants!r}")
    if draw is not None and (isinstance(draw, bool) or not isinstance(draw, Real | Decimal)):
        raise InputError(f"draw: expected a number, found {draw!r}")
    return Sensed(None if draw is None else float(draw), None if wants is None else bool(wants))


class Member:
    """An agent in a cluster. `join` makes one. Its methods may be called from any thread."""

    def __init__(
        self,
        agent: Agent,
        endpoint: Endpoint,
        cluster: str,
        state: Path | None,
        on_share: OnShare | None,
    ) -> None:
        self._agent = agent
        self._device = CallbackThread(agent.id, on_share, self._actuated)
        self._make_driver = partial(node_driver, agent.id, endpoint, cluster, state=state)
        self._fallback = fallback_of(agent)
        self._settled = False
        self._price: float | None = None
        self._prices: dict[str, float] | None = None
        self._seat: Seat | None = None
        self._unseen = 0  # changes that the node has yet to be handed
        self._ended = False
        self._error: Exception | None = None
        self._news = threading.Condition()
        self._running: Future[tuple[asyncio.AbstractEventLoop, Driver]] = Future()
        self._thread = threading.Thread(target=self._run, name=f"apportion {agent.id}", daemon=True)

    @property
    def share(self) -> float | None:
        """The share that the agent holds, or with kinds the capacity used. None at first."""
        self._check()
        return None if (share := self._device.share) is None else used(share)

    @property
    def shares(self) -> dict[str, float] | None:
        """What it holds of each kind. None at first, and for an agent without kinds."""
        self._check()
        return by_kind(self._device.share)

    @property
    def prices(self) -> dict[str, float] | None:
        """What one more unit of each kind costs the fleet. None if unknown."""
        self._check()
        return self._prices

    @property
    def price(self) -> float | None:
        """What one more unit costs the fleet, or while it trades, this agent. None if unknown."""
        self._check()
        return self._price

    @property
    def neighbours(self) -> list[str]:
        """The ids of the agents that it has links with, whichever way those point."""
        self._check()
        if (seat := self._seat) is None:
            return []
        return sorted(seat.names.get(key, key) for key in {*seat.hears, *seat.heard_by})

    def set(
        self,
        *,
        min: float | None = None,
        max: float | None = None,
        cost: Cost | Mapping[str, object] | None = None,
        hears: Iterable[str] | None = None,
        kinds: Mapping[str, Mapping[str, object]] | None = None,
        draw: float | None = None,
        wants: bool | None = None,
    ) -> None:
        """Change the limits, the cost, or whom it hears. A wrong value raises InputError.

        `kinds` changes the `min`, `max` or `cost` of some, as in `{"haul": {"max": 10}}`.
        `draw` is what the device takes now, and `wants` whether it has a use for a share. Once a
        draw was given, a lowering waits for the next one, so give it about every second.
        """
        given = flat({"min": min, "max": max, "cost": cost, "hears": hears, "kinds": kinds})
        for name, value in given.items():
            if isinstance(value, Custom):  # the same functions may give other values by now
                given[name] = Custom(cost=partial(value.cost), derivative=value.derivative)
        with self._news:
            self._check_running()
            reading = _reading(self._agent, draw, wants)
            agent = changed(self._agent, given) if given else self._agent
            fields = {name: value_of(agent, name) for name in given}
            self._agent, self._settled = agent, False
            self._unseen += 1
            self._call(partial(self._hand_over, fields, reading))

    def wait(self, timeout: float | None = None) -> float:
        """Block until the agent holds a share negotiated with all its changes, and return it."""
        self._device.refuse_to_be_blocked()
        with self._news:
            self._check_running()
            self._news.wait_for(lambda: self._settled or self._ended, timeout)
            if (share := self._negotiated()) is None:
                raise TimeoutError(f"{self._agent.id} has no negotiated share after {timeout} s")
            return share

    async def wait_async(self) -> float:
        """`wait` for a coroutine. Bound it with `asyncio.timeout`."""
        while (share := self._negotiated()) is None:
            await asyncio.sleep(POLL_SECONDS)
        return share

    def __enter__(self) -> Self:
        if self._thread.ident is not None:
            raise ClusterError(f"{self._agent.id} has joined once already; call `join` again")
        self._thread.start()
        self._running.result()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Take the fallback, and tell the cluster, which then need not wait for `grace`."""
        self._call(Driver.leave)
        self._thread.join()
        if error_type is None:
            self._check()

    async def __aenter__(self) -> Self:
        self._device.loop = asyncio.get_running_loop()
        return self.__enter__()  # waits for no network, and so cannot be cancelled half way

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        await asyncio.to_thread(self.__exit__, error_type)

    def _check(self) -> None:
        if self._error is not None:
            raise self._error

    def _check_running(self) -> None:
        self._check()
        if self._ended or not self._running.done():
            raise ClusterError(f"{self._agent.id} is a member only inside its `with` block")

    def _negotiated(self) -> float | None:
        with self._news:
            self._check_running()
            return self.share if self._settled else None

    def _actuated(self, ok: bool) -> None:
        self._call(partial(Driver.post, event=Actuated(ok)))

    def _call(self, action: Callable[[Driver], None]) -> None:
        loop, driver = self._running.result()
        with contextlib.suppress(RuntimeError):  # the node has ended, and its loop is closed
            loop.call_soon_threadsafe(action, driver)

    def _hand_over(self, fields: dict[str, object], reading: Sensed | None, driver: Driver) -> None:
        if reading and fields:
            driver.post(reading)
        with self._news:
            self._unseen -= 1
        driver.post(reading if reading and not fields else Change(fields))

    def _observe(self, node: Node) -> None:
        self._fallback, self._price, self._seat = node.fallback, node.sharing.price, node.seat
        verdict = (
            node.rounds.current and node.rounds.decided and node.rounds.decided.handover.verdict
        )
        self._prices = dict(verdict.prices) if verdict and verdict.prices else None
        with self._news:
            if not self._unseen:
                self._agent = node.parameters.agent or self._agent
                self._settled = node.sharing.concluded and not node.actuator.climbing
                self._news.notify_all()

    def _run(self) -> None:
        async def serve() -> None:
            driver = self._make_driver(
                own=self._agent, actuate=self._device.give, observe=self._observe
            )
            self._running.set_result((asyncio.get_running_loop(), driver))
            await driver.run()

        self._device.start()
        try:
            asyncio.run(serve())
        except Exception as error:
            self._error = error
            if not self._running.done():
                self._running.set_exception(error)
            else:
                _log.error("%s: %s", self._agent.id, error)
        finally:
            self._device.finish(self._fallback)
            with self._news:
                self._ended = True
                self._news.notify_all()
