"""1,000 agents on three deployed Mosquittos with three orchestrators, beside one of each."""

import asyncio
import contextlib
import io
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from apportion import Scenario
from apportion.runtime.mqtt import Connection
from benchmarks.changes import OURS
from benchmarks.figures import Figure, duration
from benchmarks.instances import random_scenario
from benchmarks.launched import PROCESSES, Launched
from benchmarks.live import totals
from tests.deployments import Machines, deployed, endpoint
from tests.ports import reserved_port

GRACE = 20


class Spread(Launched):
    """With mutual TLS. The nodes are in as many processes as on one broker."""

    def __init__(self, scenario: Scenario, servers: SimpleNamespace, folder: Path) -> None:
        super().__init__(OURS, scenario, servers, folder)
        self._endpoint = endpoint(servers.port, folder / "out/observer")
        self._connection = Connection(self._endpoint, "default", "benchmark")
        self._messages = self._connection.messages()

    def launch(self, names: list[str], file: Path) -> None:
        own, three = self._endpoint, self.scenario.orchestrators == 3
        tls = ("--ca-file", own.ca_file, "--cert-file", own.cert_file, "--key-file", own.key_file)
        for first in range(PROCESSES):
            self.start("node", *names[first::PROCESSES], *tls)
        for flags in [("--replica", number) for number in (1, 2, 3)] if three else [()]:
            self.start("orchestrate", file, *flags, *tls)


@contextlib.contextmanager
def brokers(count: int, folder: Path) -> Iterator[SimpleNamespace]:
    """The agents of a process share one certificate, so the access rules are left out."""
    port = reserved_port(count)
    deployed(folder / "out", "a", orchestrators=count, port=port)
    with contextlib.redirect_stdout(io.StringIO()), Machines(folder / "out", folder) as machines:
        for config in folder.glob("out/broker*/mosquitto.conf"):
            config.write_text(config.read_text().replace("acl_file", "# acl_file"))
            machines.start(config.parent.name)
        url = ",".join(f"mqtts://127.0.0.1:{port + k}" for k in range(count))
        yield SimpleNamespace(host="127.0.0.1", port=port, url=url)


async def time_totals(make: Callable[[], Launched]) -> tuple[float, float, int]:
    """To the first answer and to a new one, and how many agents were taken for lost."""
    cluster, began, times = make(), time.perf_counter(), []
    async with cluster.running():
        first = time.perf_counter() - began
        for total in totals(cluster.scenario, 5):
            await asyncio.sleep(1)
            cluster.publish("total/set", repr(total))
            times.append((await cluster.follow(lambda s, total=total: s["total"] == total)).settled)
            cluster.require_exact(cluster.scenario)
    return first, statistics.median(times), len(cluster.lost)


def measure(count: int = 1000) -> Iterator[Figure]:
    plain = dict(random_scenario(count))
    given = {name: plain[name] for name in ("total", "agents")}
    usual = None
    for what, servers, settings in (
        ("one broker", 1, {"lease": "orchestrator"}),
        ("three brokers", 3, {"orchestrators": 3}),
    ):
        scenario = Scenario(**given, **settings, grace=GRACE)
        with tempfile.TemporaryDirectory() as folder, brokers(servers, Path(folder)) as running:
            make = partial(Spread, scenario, running, Path(folder))
            first, later, lost = asyncio.run(time_totals(make))
        measured = f"started in {duration(first)}; a new total in {duration(later)}; {lost} lost"
        target, met = ("exact", True) if usual is None else ("≤ 3 times that", later <= 3 * usual)
        yield Figure(f"{count:,} agents, {what}", measured, "", target, met)
        usual = later
