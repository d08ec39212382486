"""1,000 agents spread over three NATS servers with three orchestrators, beside one of each."""

import asyncio
import contextlib
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from apportion import Scenario
from apportion_broker import Broker, find_nats
from benchmarks.changes import OURS
from benchmarks.figures import Figure, duration
from benchmarks.instances import random_scenario
from benchmarks.launched import Launched
from benchmarks.live import totals
from tests.live import wait_for
from tests.ports import reserved_port
from tests.three_hosts import admits, nats_config


class Spread(Launched):
    """Each server has an orchestrator, and is the first choice of a third of the nodes."""

    def launch(self, names: list[str], file: Path) -> None:
        urls = self._broker.urls
        for k in range(3):
            self.start("node", *names[k::3], broker=",".join(urls[k:] + urls[:k]))
            self.start("orchestrate", file, "--replica", k + 1, broker=",".join(urls))


@contextlib.contextmanager
def three_servers(folder: Path) -> Iterator[SimpleNamespace]:
    ports, routes = [reserved_port() for _ in range(3)], [reserved_port() for _ in range(3)]
    with contextlib.ExitStack() as stack:
        for k, (port, route) in enumerate(zip(ports, routes, strict=True)):
            everyone, config = [f"127.0.0.1:{each}" for each in routes], folder / f"{k}.conf"
            config.write_text(
                nats_config(f"n{k}", folder / f"{k}", "127.0.0.1", route, everyone, port)
            )
            server = subprocess.Popen([find_nats(), "-c", config], stderr=subprocess.DEVNULL)
            stack.enter_context(server)
            stack.callback(server.kill)
        wait_for(lambda: all(map(admits, ports)), "NATS to admit clients")
        urls = [f"mqtt://127.0.0.1:{port}" for port in ports]
        yield SimpleNamespace(host="127.0.0.1", port=ports[0], url=urls[0], urls=urls)


async def time_totals(make: Callable[[], Launched]) -> tuple[float, float, int]:
    """To the first answer and to a new one, and how many agents were taken for lost."""
    cluster, began, times = make(), time.perf_counter(), []
    async with cluster.running():
        first = time.perf_counter() - began
        for total in totals(cluster.scenario, 5):
            await asyncio.sleep(2)
            cluster.publish("total/set", repr(total))
            times.append((await cluster.follow(lambda s, total=total: s["total"] == total)).settled)
            cluster.require_exact(cluster.scenario)
    return first, statistics.median(times), len(cluster.lost)


def measure(count: int = 1000) -> Iterator[Figure]:
    plain = dict(random_scenario(count))
    given = {name: plain[name] for name in ("total", "agents")}
    for what, kind, settings in (
        ("one server", Launched, {"lease": "orchestrator", "grace": 20}),
        ("three servers", Spread, {"orchestrators": 3}),
    ):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            with Broker("nats") if kind is Launched else three_servers(folder) as broker:
                make = partial(kind, OURS, Scenario(**given, **settings), broker, folder)
                first, later, lost = asyncio.run(time_totals(make))
        measured = f"started in {duration(first)}; a new total in {duration(later)}; {lost} lost"
        yield Figure(f"{count:,} agents, {what}", measured, "", "exact", True)
