"""Joins a cluster that has just settled, to fetch the curves of its negotiation."""

import asyncio
from collections.abc import Callable

from apportion.protocol.presence import new_incarnation
from apportion.runtime.driver import Driver, now
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.client.trace_timeout import POLL_SECONDS, trace_timeout
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.local.cluster import LocalCluster


async def live_curves(local: LocalCluster, progress: Callable[[str], None]) -> Curves | None:
    """None if a trace stays away. Whatever ends a run also ends this wait, with ClusterError."""
    progress("settled; waiting for the agents' traces")
    agents = len(local.orchestrator.monitor.members)
    watcher, deadline = Watcher(new_incarnation(), traces=True), now() + trace_timeout(agents)
    driver = Driver(watcher, local.endpoint, local.name, label="plot")
    running = asyncio.create_task(driver.run())
    try:
        while watcher.curves is None and now() < deadline and not running.done():
            await local.check()
            await asyncio.wait([running], timeout=POLL_SECONDS)
    finally:
        driver.halt()
        await running
    return watcher.curves
