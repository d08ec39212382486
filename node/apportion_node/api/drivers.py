"""Puts nodes on a broker."""

import asyncio
import contextlib
import gc
import time
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path

from apportion.model.agent import Agent
from apportion.model.names import key_of
from apportion.model.scenario import DEFAULT_GRACE
from apportion.model.shares import Share
from apportion.protocol.machine import Actuated
from apportion.protocol.presence import new_incarnation
from apportion.protocol.wire.stored import NodeMemory
from apportion.runtime.driver import Driver, now
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.state_file import StateFile
from apportion_node.device.callback import CallbackThread
from apportion_node.device.program import ExecProgram
from apportion_node.node import Node

GRACE_SECONDS_PER_NODE = 0.05
LONGEST_GRACE_SECONDS = 120.0


def node_driver(
    name: str,
    endpoint: Endpoint,
    cluster: str,
    *,
    own: Agent | None = None,
    state: Path | None = None,
    remember: bool = True,
    crowd: int = 1,
    actuate: Callable[[Share], None] | None = None,
    observe: Callable[[Node], None] | None = None,
) -> Driver:
    """A new node, ready to run. Call it on the event loop that will run it.

    `crowd` counts the nodes of its process. They queue for one core, above all when the first plan
    comes, so until then a large crowd has a longer `grace`. Its keepalive is as long, for good.
    """
    state_file = None if state is None else StateFile(state, cluster, f"agent.{key_of(name)}")
    saved = state_file.read(NodeMemory) if state_file else None
    grace = min(max(DEFAULT_GRACE, GRACE_SECONDS_PER_NODE * crowd), LONGEST_GRACE_SECONDS)
    node = Node(
        name,
        new_incarnation(),
        now(),
        own=own,
        saved=saved,
        remember=remember,
        grace=grace,
        disk=state_file is not None,
        unix_time=lambda _: time.time(),
    )
    return Driver(
        node,
        endpoint,
        cluster,
        label=name,
        state_file=state_file,
        stall=grace,
        actuate=actuate,
        observe=observe and (lambda: observe(node)),
    )


@contextlib.asynccontextmanager
async def program_driver(
    name: str, program: ExecProgram, make: Callable[..., Driver], observe: Callable[[Node], None]
) -> AsyncIterator[Driver]:
    """The node of `make`, with a program as its device. The block ends on the fallback."""
    loop = asyncio.get_running_loop()
    fallback: Share = 0.0

    def done(ok: bool) -> None:
        with contextlib.suppress(RuntimeError):  # the call was given up, and the loop is closed
            loop.call_soon_threadsafe(driver.post, Actuated(ok))

    def follow(node: Node) -> None:
        nonlocal fallback
        fallback, program.grace = node.fallback, node.presence.grace
        observe(node)

    caller = CallbackThread(name, program, done)
    driver = make(name, actuate=caller.give, observe=follow)
    caller.start()
    try:
        yield driver
    finally:
        program.make_way_for(fallback)
        await asyncio.to_thread(caller.finish, fallback)


async def run_all(drivers: Sequence[Driver]) -> None:
    """Run nodes side by side. If one fails the others leave, and its error is raised."""
    import resource  # not on every system, and `join` has no need of it

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < (wanted := 8 * len(drivers) + 64):
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
            )
    # Messages die young and make no cycles. With many nodes, frequent collections only cost time.
    gc.set_threshold(max(gc.get_threshold()[0], 200 * len(drivers)))
    tasks = [asyncio.create_task(driver.run()) for driver in drivers]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    for driver in drivers:
        driver.leave()
    for outcome in await asyncio.gather(*tasks, return_exceptions=True):
        if outcome is not None:
            raise outcome
