"""Runs the dashboard: listens on a port, and keeps its board current from the broker."""

import asyncio
import contextlib
import errno
import ipaddress
import logging
import os
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from apportion.model.errors import InputError
from apportion.protocol.presence import new_incarnation
from apportion.runtime.driver import Driver, now
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.state_file import on_a_thread
from apportion_orchestrator.client.requests import send_request
from apportion_orchestrator.client.snapshot import Snapshot
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.views.dashboard.archive import Archive
from apportion_orchestrator.views.dashboard.guard import Guard
from apportion_orchestrator.views.dashboard.page_state import PageState
from apportion_orchestrator.views.dashboard.routes import application

REFRESH_SECONDS = 0.2
REST_PER_WORK = 20  # a large cluster is looked at less often, to leave time for its messages
ANSWER_SECONDS = 10.0
CLUSTERED_SECONDS = 18.0  # for a broker that has lost a server; the page waits for 20
SHUTDOWN_SECONDS = 0.5
SAVE_SECONDS = 15.0
LAST_SAVE_SECONDS = 5.0  # a disk that hangs must not hold up the exit

_log = logging.getLogger("apportion.dashboard")


@dataclass(frozen=True)
class Settings:
    host: str
    port: int
    control: bool = False
    allowed_hosts: Sequence[str] = ()
    history: Path | None = None


class Dashboard:
    """Make it inside the event loop. It has its port from then on, and answers while it runs."""

    def __init__(self, endpoint: Endpoint, cluster: str, settings: Settings) -> None:
        incarnation = new_incarnation()
        watcher = Watcher(incarnation, traces=True)
        self._snapshot = Snapshot(watcher, cluster)
        self._page_state = PageState(self._snapshot, incarnation, str(endpoint))
        self.driver = Driver(watcher, endpoint, cluster, label="dashboard")
        self._socket = _listen(settings.host, settings.port)
        host, port = self._socket.getsockname()[:2]
        address = ipaddress.ip_address(host)
        self.on_loopback = address.is_loopback
        if address.is_unspecified:
            host = "::1" if address.version == 6 else "127.0.0.1"
        self.url = f"http://[{host}]:{port}/" if address.version == 6 else f"http://{host}:{port}/"
        guard = Guard([settings.host, *settings.allowed_hosts], on_loopback=self.on_loopback)
        send = partial(
            send_request,
            endpoint,
            cluster,
            timeout=CLUSTERED_SECONDS if endpoint.others else ANSWER_SECONDS,
        )
        self._application = application(self._page_state, guard, send if settings.control else None)
        self._archive = Archive(settings.history) if settings.history else None
        if self._archive is not None:
            if past := self._archive.open():
                self._page_state.restore(past)
            self._page_state.unkept = self._archive.trouble

    async def run(self) -> None:
        """Returns when the driver is told to leave."""
        _log.addFilter(_is_our_fault)
        runner = web.AppRunner(
            self._application, access_log=None, logger=_log, shutdown_timeout=SHUTDOWN_SECONDS
        )
        await runner.setup()
        listening = asyncio.create_task(self.driver.run())
        keeping = asyncio.create_task(self._keep(listening))
        try:
            await web.SockSite(runner, self._socket).start()
            while not listening.done():
                began = now()
                self._snapshot.look(time.time(), self.driver.trouble)
                self._page_state.refresh(began)
                rest = min(max(REFRESH_SECONDS, REST_PER_WORK * (now() - began)), 2.0)
                await asyncio.wait([listening], timeout=rest)
            listening.result()
        finally:
            self.driver.halt()
            await asyncio.gather(listening, runner.cleanup(), return_exceptions=True)
            self._socket.close()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(keeping, LAST_SAVE_SECONDS)

    async def _keep(self, listening: "asyncio.Task[None]") -> None:
        """Save the history now and then, and once more at the end, on another thread."""
        if (archive := self._archive) is None:
            return
        ended = False
        while not ended:
            ended = bool((await asyncio.wait([listening], timeout=SAVE_SECONDS))[0])
            if past := self._page_state.past():
                await on_a_thread(partial(archive.save, past))
                self._page_state.unkept = archive.trouble
        archive.close()


def _listen(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(address, family=family)
    except (socket.gaierror, UnicodeError):
        raise InputError(f"--host: cannot find an address for {host!r}") from None
    except OSError as error:
        why = os.strerror(error.errno or 0).lower()
        hint = "--host" if error.errno == errno.EADDRNOTAVAIL else "--port (0 takes a free one)"
        raise InputError(
            f"the dashboard cannot listen on port {port} of {host}: {why}; choose another {hint}"
        ) from None


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that speaks no proper HTTP, or hangs up, is worth no traceback."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)
