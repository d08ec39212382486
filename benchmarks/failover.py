"""What the loss of a broker or of a host costs, on three deployed Mosquittos with mutual TLS."""

import contextlib
import io
import itertools
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from paho.mqtt.client import Client

from apportion.model.scenario import LEAST_REDUNDANT_GRACE, REDUNDANT_GRACE
from benchmarks.figures import Figure, duration
from tests.three_hosts import FAULTS, ROW, TOTAL_SET, ThreeHosts, three_hosts

TAKEOVER_SECONDS, ANSWER_SECONDS = 4.0, 5.0
STREAM, PAUSE_SECONDS = 20, 0.1  # totals, over longer than it takes to give a server up


class Trial:
    def __init__(self, hosts: ThreeHosts) -> None:
        self.hosts, self.answers = hosts, {"status": list[float](), "set": list[float]()}
        self._totals = itertools.cycle((30, 50, 24, 44, 36))
        self._safe, self._since = True, time.monotonic()

    def stream(self, client: Client) -> list[float]:
        """From each request of a client that is already connected, until the last device moves."""
        times = []
        for total in itertools.islice(self._totals, STREAM):
            began, before, self.hosts.total = time.monotonic(), self.hosts.total, total
            client.publish(TOTAL_SET, total)
            time.sleep(PAUSE_SECONDS)
            times.append(self._in_force(began, before))
        return times

    def commands(self, began: float) -> float:
        """Start `set total` and `status` as a user does. Returns when the last device moved."""
        before = self.hosts.total

        def status() -> float:
            assert self.hosts.status(), "`status` gave no answer"
            return time.monotonic()

        with ThreadPoolExecutor(1) as thread:
            answered = thread.submit(status)
            self.hosts.set_total(next(self._totals))
            self.answers["set"].append(time.monotonic() - began)
            self.answers["status"].append(answered.result() - began)
        return self._in_force(began, before)

    def figure(self, what: str, measured: str, target: str, *, met: bool = True) -> Figure:
        """It is missed too if a device has overshot or fallen back since the last figure."""
        devices = self.hosts.devices
        fallen = sum(0 in devices.history(name, self._since) for name in "abcd")
        safe = self._safe and devices.peak(among="ab") <= ROW
        measured += f"; {fallen} fell back" * bool(fallen) + "; overshoot" * (not safe)
        self._safe, self._since = True, time.monotonic()
        return Figure(what, measured, "", target, met and safe and not fallen)

    def _in_force(self, began: float, before: float) -> float:
        self.hosts.in_force()
        self._safe &= self.hosts.devices.peak(began) <= max(before, self.hosts.total)
        return self.hosts.devices.moves[-1][0] - began


def lose_a_broker(trial: Trial) -> Iterator[Figure]:
    """It is the one on the acting host. A mean shows a single pause, which a median would hide."""
    hosts = trial.hosts
    number = hosts.intact()
    with hosts.client(number % 3 + 1, "orchestrator-1") as client:
        for fault in FAULTS:
            hosts.rejoined(number)
            usual = statistics.mean(trial.stream(client))
            with hosts.losing(number, fault, whole=False):
                mean = statistics.mean(times := trial.stream(client))
                trial.commands(time.monotonic())
            measured = f"{duration(mean)}, at most {duration(max(times))}; usual {duration(usual)}"
            yield trial.figure(f"a broker: {fault}", measured, "≤ twice", met=mean <= 2 * usual)
    hosts.rejoined(number)


def lose_the_acting_host(trial: Trial, grace: float) -> Figure:
    hosts, times = trial.hosts, []
    for fault in FAULTS:
        number = hosts.intact()
        began = time.monotonic()
        with hosts.losing(number, fault):
            times.append(trial.commands(began))
    what, met = f"the acting host, `grace: {grace:g}`", max(times) <= TAKEOVER_SECONDS
    return trial.figure(what, ", ".join(map(duration, times)), f"≤ {TAKEOVER_SECONDS:g} s", met=met)


def partition(trial: Trial) -> Figure:
    """Any two parts have a server in common, and only the third orchestrator reaches all."""
    trial.hosts.split((1, 2), ("site", 1), ("annex", 2))
    took = trial.commands(time.monotonic())
    trial.hosts.split()
    return trial.figure("parts see different servers", duration(took), "goes on")


def come_back(trial: Trial) -> Figure:
    """First with old retained messages, and then empty."""
    hosts, moves = trial.hosts, 0
    hosts.save_retained(number := hosts.intact() % 3 + 1)
    hosts.rejoined(number)
    for wiped in (False, True):
        hosts.stop(number)
        trial.commands(time.monotonic())
        if wiped:
            hosts.wipe(number)
        began = time.monotonic()
        hosts.boot(number)
        hosts.rejoined(number)
        moves += sum(at > began for at, _, _ in hosts.devices.moves)
    return trial.figure("a host returns, outdated or empty", f"{moves} moves", "0", met=not moves)


@contextlib.contextmanager
def _trial(**settings: float) -> Iterator[Trial]:
    with (
        contextlib.redirect_stdout(io.StringIO()),  # the parts' logs
        tempfile.TemporaryDirectory() as folder,
        three_hosts(Path(folder), **settings) as hosts,
    ):
        yield Trial(hosts)


def measure() -> Iterator[Figure]:
    with _trial() as trial:
        yield from lose_a_broker(trial)
        yield come_back(trial)
        yield partition(trial)
        yield lose_the_acting_host(trial, REDUNDANT_GRACE)
    slowest = [max(times) for times in trial.answers.values()]
    measured, met = ", ".join(map(duration, slowest)), max(slowest) <= ANSWER_SECONDS
    yield Figure("slowest `status`, `set`", measured, "", f"≤ {ANSWER_SECONDS:g} s", met)


def measure_least(grace: float = LEAST_REDUNDANT_GRACE) -> Iterator[Figure]:
    with _trial(grace=grace) as trial:
        yield lose_the_acting_host(trial, grace)
