"""The floor: bare aiomqtt processes that send a negotiation's link messages and compute nothing."""

import asyncio
import multiprocessing
import socket
import statistics
import time
from collections import Counter

import aiomqtt

from apportion import Scenario
from apportion_broker import Broker
from apportion_orchestrator.control.links.layout import Layout, lay_out
from apportion_orchestrator.control.links.source import LinkSource
from benchmarks.figures import Figure, duration
from benchmarks.instances import random_scenario, with_rounds
from benchmarks.live import time_changes

PADDING = b" " * 200  # about the size of a real link message
CASES = ((6, "ring"), (30, "ring"), (100, "auto"))


def bare_client(port: int) -> aiomqtt.Client:
    nodelay = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return aiomqtt.Client("127.0.0.1", port, socket_options=[nodelay])


async def _node(port: int, me: int, layout: Layout, rounds: int) -> None:
    neighbours, children, parent = layout.neighbours[me], layout.children[me], layout.parents[me]
    async with bare_client(port) as client:

        async def send(peers: list[int], kind: bytes) -> None:
            for peer in peers:
                await client.publish(f"link/{me}/{peer}", kind + PADDING)

        async def negotiate() -> None:
            got: Counter[object] = Counter()
            done: set[bytes] = set()

            async def pass_on(kind: bytes, due: bool, peers: list[int]) -> None:
                if due and kind not in done:
                    done.add(kind)
                    await send(peers, kind)

            up = [] if parent is None else [parent]
            async for message in client.messages:
                kind = message.payload[:1]
                got[kind] += 1
                if kind == b"p":
                    peer = int(message.topic.value.split("/")[1])
                    got[peer] += 1
                    if got[peer] < rounds:
                        await send([peer], b"p")
                elif kind == b"g" and rounds:
                    await send(neighbours, b"p")
                await pass_on(b"t", got[b"g"] > 0 and got[b"t"] == len(children), up)
                await pass_on(b"c", got[b"c"] > 0 if up else b"t" in done, children)
                traded = got[b"p"] == rounds * len(neighbours)
                await pass_on(b"y", b"c" in done and traded and got[b"y"] == len(children), up)
                await pass_on(b"v", got[b"v"] > 0 if up else b"y" in done, children)
                if b"v" in done:
                    return

        await client.subscribe([("go", 0), (f"link/+/{me}", 0)])
        while True:
            await client.publish("done", b"d")
            await negotiate()


async def _conduct(port: int, count: int, start: "multiprocessing.synchronize.Event") -> float:
    async with bare_client(port) as client:
        await client.subscribe("done")
        start.set()
        seconds = []
        for repeat in range(12):
            began = time.perf_counter()
            if repeat:
                await client.publish("go", b"g")
            for _ in range(count):
                await anext(client.messages)
            seconds.append(time.perf_counter() - began)
            await asyncio.sleep(0.15)
    return statistics.median(seconds[1:])


def time_floor(scenario: Scenario) -> float:
    count = len(scenario.agents)
    chains = dict.fromkeys(map(str, range(count)), ())
    layout = lay_out(LinkSource(scenario).graph(chains, members=chains))
    forking = multiprocessing.get_context("fork")
    start = forking.Event()

    def serve(me: int) -> None:
        start.wait()
        asyncio.run(_node(broker.port, me, layout, scenario.replicator.rounds))

    with Broker() as broker:
        processes = [forking.Process(target=serve, args=(me,)) for me in range(count)]
        for process in processes:
            process.start()
        try:
            return asyncio.run(asyncio.wait_for(_conduct(broker.port, count, start), 300))
        finally:
            for process in processes:
                process.kill()
                process.join()


def measure() -> list[Figure]:
    figures = []
    for count, shape in CASES:
        cells, ratios = [], []
        for rounds in (10, 0):
            scenario = with_rounds(random_scenario(count, topology=shape), rounds)
            ours, floor = time_changes(scenario).seconds, time_floor(scenario)
            ratios.append(ours / floor)
            cells.append(f"{duration(ours)} against {duration(floor)}: {ours / floor:.2f}×")
        figures.append(Figure(f"{count} agents, `{shape}`", *cells, "≤ 1.5×", ratios[0] <= 1.5))
    return figures
