"""Run the nodes of one or more agents in a live cluster.

A node gets its limits and cost from the orchestrator's scenario, or from --agent FILE. With a
file, its cost model never leaves it, and it can join a cluster that does not list it.

With --exec, the node runs your program for each new share, and the others wait for a lowering
until it has exited with 0.
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from apportion.model.errors import InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import (
    add_connection_options,
    add_state_option,
    connection_from,
)
from apportion_orchestrator.cli.options.program import add_exec_option

if TYPE_CHECKING:
    from apportion.model.agent import Agent
    from apportion_node.node import Node


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", type=values.name, metavar="ID", help="the agents to run")
    parser.add_argument("--agent", metavar="FILE", help="one agent's own limits and cost")
    add_state_option(parser)
    add_connection_options(parser)
    add_exec_option(parser, "run it with each share as its last argument, and no shell")


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.model.names import key_of
    from apportion.runtime.driver import Driver, leave_on_signals
    from apportion_node.api.drivers import node_driver, program_driver, run_all
    from apportion_node.device.program import ExecProgram

    values.log_with_times()
    own = None if args.agent is None else _own_agent(args.agent, args.ids)
    names = [own.id] if own else args.ids
    if not names:
        raise InputError("give the id of at least one agent, or --agent FILE")
    keys: set[str] = set()
    for name in names:
        if key_of(name) in keys:
            raise InputError(f"the id {name!r} is given twice")
        keys.add(key_of(name))
    program = None if args.exec is None else ExecProgram(args.exec)
    if program and len(names) > 1:
        raise InputError(f"--exec drives one agent's device, but {len(names)} ids are given")
    endpoint, cluster = connection_from(args)
    make = partial(node_driver, endpoint=endpoint, cluster=cluster, own=own, state=args.state)

    async def run(drivers: list[Driver]) -> None:
        leave_on_signals(drivers)
        who = names[0] if len(names) == 1 else f"{len(names)} nodes"
        logging.getLogger("apportion").info("%s: joining cluster %r on %s", who, cluster, endpoint)
        await run_all(drivers)

    async def serve() -> None:
        if program is None:
            await run([make(name, crowd=len(names), observe=_reporter()) for name in names])
        else:
            async with program_driver(names[0], program, make, _reporter()) as driver:
                await run([driver])

    asyncio.run(serve())
    return 0


def _reporter() -> "Callable[[Node], None]":
    """Logs the end of each wait, so that a healthy node's log does not end on a complaint."""
    told = False

    def observe(node: "Node") -> None:
        nonlocal told
        if not node.sharing.busy:
            told = False
        elif node.sharing.concluded and not told:
            told = True
            log = logging.getLogger("apportion")
            log.info("%s: is a member, with a share of %s", node.name, f"{node.actuator.bound:g}")

    return observe


def _own_agent(path: str, ids: list[str]) -> "Agent":
    from apportion.files.readers import load_agent
    from apportion.model.names import key_of

    if len(ids) > 1:
        raise InputError(f"--agent: {path} describes one agent, but {len(ids)} ids are given")
    agent = load_agent(path, default_id=ids[0] if ids else None)
    if ids and key_of(agent.id) != key_of(ids[0]):
        raise InputError(f"{path}: id: the file describes {agent.id!r}, not {ids[0]!r}")
    return agent
