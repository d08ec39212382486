"""A process of nodes with radios: python -m benchmarks.robots URL ID...

Each line of its input is JSON. `hears` gives agents their new lists, as their programs would.
`dead` lists the topics of links whose messages no longer arrive. It ends with its input.
"""

import asyncio
import json
import os
import sys

from apportion.protocol.machine import Change, Event, Received
from apportion.runtime.driver import Driver
from apportion.runtime.endpoint import endpoint_from
from apportion_node.api.drivers import node_driver, run_all


async def serve(url: str, names: list[str]) -> None:
    def deafen(driver: Driver, dead: list[str]) -> None:
        def post(event: Event, place: int | None = None) -> None:
            if not (isinstance(event, Received) and event.topic in dead):
                Driver.post(driver, event, place)

        driver.post = post

    def obey(order: dict) -> None:
        for name, driver in drivers.items():
            if name in order.get("hears", ()):
                driver.post(Change({"hears": order["hears"][name]}))
            if "dead" in order:
                deafen(driver, order["dead"])

    def listen() -> None:
        for line in sys.stdin:
            loop.call_soon_threadsafe(obey, json.loads(line))
        os._exit(0)

    endpoint, loop = endpoint_from(url), asyncio.get_running_loop()
    drivers = {name: node_driver(name, endpoint, "default", crowd=len(names)) for name in names}
    await asyncio.gather(run_all(list(drivers.values())), asyncio.to_thread(listen))


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1], sys.argv[2:]))
