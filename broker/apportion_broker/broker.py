"""A local broker as a child process."""

import logging
import os
import shutil
import tempfile
import time
import weakref
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

from apportion.model.errors import ClusterError, InputError
from apportion_broker.child import Child
from apportion_broker.listener import accepts_mqtt, reserve, resolve
from apportion_broker.programs import Kind, programs_for

log = logging.getLogger("apportion.broker")

START_TIMEOUT_S = 30.0
STOP_TIMEOUT_S = 5.0
_PORT_ATTEMPTS = 5  # only Linux can reserve a port


class Broker:
    """An anonymous MQTT broker on a generated config.

        with Broker() as broker:
            print(broker.url)

    `auto` is the kind that APPORTION_BROKER_KIND names, else Mosquitto where the machine has it,
    else NATS: the machine's, else the one that pip brought. Port 0 takes a free port, which
    restarts then keep. Retained messages outlast a restart only if there is a `state` folder.

    It uses no thread and no event loop, so its owner may fork. On Linux the broker is killed when
    the thread that started it ends, however that happens.
    """

    def __init__(
        self,
        kind: Kind = "auto",
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        state: Path | None = None,
    ) -> None:
        self._program, *self._spares = programs_for(kind, state)
        self._address = resolve(host, port)
        self._state = state.absolute() if state else None
        self._child: Child | None = None
        self._owner_pid = os.getpid()
        self._folder: Path | None = None
        self._last_log = ""
        self._reservation = ExitStack()  # outlasts a stop, so that a restart finds its port free
        weakref.finalize(self, self._reservation.close)

    @property
    def kind(self) -> Kind:
        """`mosquitto` or `nats`."""
        return self._program.kind

    @property
    def host(self) -> str:
        """The address at which a client on this machine reaches it."""
        return str(self._address.for_clients().ip)

    @property
    def port(self) -> int:
        return self._address.port

    @property
    def url(self) -> str:
        return f"mqtt://{self._address.for_clients()}"

    @property
    def on_loopback(self) -> bool:
        """Whether it is out of the reach of other machines."""
        return self._address.ip.is_loopback

    @property
    def pid(self) -> int:
        """The process id of its latest start."""
        return self._started().pid

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def start(self) -> Self:
        """Start or restart it, and return once it accepts an MQTT client."""
        if self._child and self._child.poll() is None:
            raise RuntimeError("the broker is running already")
        self._owner_pid = os.getpid()
        wanted = self._address
        attempts_left = _PORT_ATTEMPTS
        try:
            while True:
                self._address = reserve(wanted, self._reservation)
                self._launch()
                if self._becomes_ready():
                    self._spares = []
                    return self
                attempts_left -= 1
                if "address already in use" in self.log_tail().lower():
                    if wanted.port or attempts_left <= 0:
                        raise ClusterError(f"cannot listen on {self._address}: the port is in use")
                else:
                    self._turn_to_spare()
        except BaseException:
            self.stop()
            self._address = replace(self._address, port=wanted.port)
            raise

    def stop(self) -> None:
        """End it in good order and remove its temporary files. Harmless if it is not running."""
        self._end(STOP_TIMEOUT_S)

    def kill(self) -> None:
        """End it as a crash would, with SIGKILL."""
        self._end(0)

    def poll(self) -> int | None:
        """None while it runs, else its exit status: negative for a signal."""
        return self._started().poll()

    def check(self) -> None:
        """Raise ClusterError, with the end of its log, unless it still runs."""
        if self.poll() is not None:
            raise ClusterError(self._obituary())

    def log_tail(self, lines: int = 10) -> str:
        text = self._child.log() if self._child and self._folder else self._last_log
        return "\n".join(text.splitlines()[-lines:])

    def _started(self) -> Child:
        if self._child is None:
            raise RuntimeError("the broker has not been started")
        return self._child

    def _launch(self) -> None:
        self.stop()
        self._child = None
        self._prepare_state()
        try:
            self._folder = Path(tempfile.mkdtemp(prefix="apportion-broker-")).absolute()
            config = self._folder / "broker.conf"
            config.write_text(self._program.config(self._address, self._state is not None))
            self._child = Child(
                [self._program.executable, "-c", config],
                folder=self._state or self._folder,
                log=self._folder / "broker.log",
            )
        except OSError as error:
            raise ClusterError(f"cannot start the broker ({self.kind}): {error}") from None

    def _prepare_state(self) -> None:
        if self._state is None:
            return
        try:
            self._state.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._state).close()
            self._program.claim(self._state)
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot keep the broker's state in {self._state}: {cause}") from None

    def _becomes_ready(self) -> bool:
        """Wait until it serves, or exits.

        The log is asked first: if a stranger won the port, a probe would reach the stranger.
        """
        child = self._started()
        deadline = time.monotonic() + START_TIMEOUT_S
        listening = False
        while child.poll() is None:
            left_s = deadline - time.monotonic()
            if left_s <= 0:
                raise ClusterError(self._with_log(f"did not answer in {START_TIMEOUT_S:g} s"))
            listening = listening or self._program.ready_text in child.log()
            if listening and accepts_mqtt(self._address.for_clients(), left_s):
                return True
            time.sleep(0.003)
        return False

    def _turn_to_spare(self) -> None:
        """The machine's broker may be too old, or confined. State is for one program only."""
        if not self._spares or self._state:
            raise ClusterError(self._obituary())
        log.warning("%s\nusing %s instead", self._obituary(), self._spares[0].kind)
        self._program = self._spares.pop(0)

    def _obituary(self) -> str:
        status = self.poll() or 0
        return self._with_log(
            f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        )

    def _with_log(self, event: str) -> str:
        lines = [f"  {line}" for line in self.log_tail().splitlines()]
        ending = "; its log ends:" if lines else ""
        return "\n".join([f"the broker ({self.kind}) {event}{ending}", *lines])

    def _end(self, patience_s: float) -> None:
        if self._folder is None or os.getpid() != self._owner_pid:  # a fork does not own it
            return
        try:
            if self._child:
                self._child.end(patience_s)
                self._last_log = self._child.log()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder = None
