"""Seed a live cluster, and keep its plan current.

SIGHUP, or `apportion reload`, takes up an edit of the scenario.
"""

import argparse
import logging
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from apportion.model.errors import InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import (
    add_connection_options,
    add_state_option,
    check_servers,
    connection_from,
)
from apportion_orchestrator.cli.options.scenario import (
    add_scenario_options,
    cluster_scenario_from,
    shortage_warning,
)

if TYPE_CHECKING:
    from apportion.model.scenario import Scenario
    from apportion.runtime.driver import Driver
    from apportion.runtime.endpoint import Endpoint
    from apportion_orchestrator.control.orchestrator import Orchestrator
    from apportion_orchestrator.control.replication.replica import Replica


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_options(parser)
    add_state_option(parser)
    parser.add_argument(
        "--replica",
        type=int,
        choices=(1, 2, 3),
        metavar="N",
        help="under `orchestrators: 3`, which of them this is: 1, 2 or 3",
    )
    add = parser.add_argument_group("Home Assistant").add_argument
    add("--home-assistant", action="store_true", help="announce the cluster by MQTT discovery")
    add(
        "--home-assistant-controls",
        action="store_true",
        help="the same, with controls that set the total and the limits",
    )
    add(
        "--discovery-prefix",
        type=_topic,
        metavar="TOPIC",
        help="if you have changed it in Home Assistant (default: homeassistant)",
    )
    add_connection_options(parser)


def _topic(text: str) -> str:
    from apportion.model.readings import check_topic

    try:
        return check_topic(text.removesuffix("/"))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.protocol.machine import Reload
    from apportion.protocol.presence import new_incarnation
    from apportion.protocol.wire.stored import OrchestratorMemory
    from apportion.runtime.driver import Driver, leave_on_signals, now
    from apportion.runtime.state_file import StateFile
    from apportion_orchestrator.control.orchestrator import Orchestrator
    from apportion_orchestrator.control.replication.replica import Replica

    announcing = args.home_assistant or args.home_assistant_controls
    if args.discovery_prefix and not announcing:
        raise InputError("--discovery-prefix goes with --home-assistant")
    values.log_with_times()
    log = logging.getLogger("apportion")
    scenario = cluster_scenario_from(args)
    endpoint, cluster = connection_from(args)
    _check_redundancy(args, scenario, endpoint)
    if shortage := shortage_warning(scenario, args):
        log.warning("orchestrator: %s", shortage)
    label, state_file, saved = "orchestrator", None, None
    if args.replica:
        label, endpoint = f"{label} {args.replica}", endpoint.starting_with(args.replica - 1)
    if args.state:  # a replica's first start takes up what a single orchestrator has left
        state_file = StateFile(args.state, cluster, label.replace(" ", "."))
        single = StateFile(args.state, cluster, "orchestrator")
        saved = state_file.read(OrchestratorMemory) or single.read(OrchestratorMemory)

    async def serve() -> None:
        machine: Orchestrator | Replica
        if args.replica:
            machine = Replica(scenario, args.replica, new_incarnation(), now(), saved=saved)
        else:
            machine = Orchestrator(scenario, new_incarnation(), saved=saved, disk=bool(args.state))

        driver: Driver = Driver(
            machine,
            endpoint,
            cluster,
            label=label,
            state_file=state_file,
            load=lambda: _load(args, endpoint, driver),
        )
        beside = _publisher(args, machine, scenario, endpoint, cluster) if announcing else None
        leave_on_signals([driver])
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, driver.post, Reload())
        log.info("%s: starting cluster %r on %s", label, cluster, endpoint)
        await (driver.run() if beside is None else _run_both(driver, beside))

    asyncio.run(serve())
    return 0


def _load(args: argparse.Namespace, endpoint: "Endpoint", driver: "Driver") -> None:
    """On a thread, so that beats go on, and one that a file which hangs cannot keep alive."""
    import asyncio
    import contextlib

    from apportion.protocol.machine import Loaded
    from apportion_orchestrator.views.home_assistant.entities import check_size

    loop, log = asyncio.get_running_loop(), logging.getLogger("apportion")

    def read() -> "Scenario | InputError":
        try:
            if not Path(args.file).is_file() and Path(args.file).exists():
                raise InputError(f"{args.file}: is no regular file, and cannot be read again")
            scenario = cluster_scenario_from(args)
            check_servers(endpoint, scenario)
            if args.home_assistant or args.home_assistant_controls:
                check_size(scenario)
            if shortage := shortage_warning(scenario, args):
                log.warning("orchestrator: %s", shortage)
        except InputError as error:
            return error
        except Exception as error:  # the cluster outlives any fault of a reader
            log.exception("orchestrator: cannot read %s", args.file)
            return InputError(f"{args.file}: cannot be read: {error}")
        return scenario

    def answer() -> None:
        loaded = Loaded(read())
        with contextlib.suppress(RuntimeError):  # the loop has ended meanwhile
            loop.call_soon_threadsafe(driver.post, loaded)

    threading.Thread(target=answer, daemon=True).start()


def _check_redundancy(args: argparse.Namespace, scenario: "Scenario", endpoint: "Endpoint") -> None:
    from apportion.model.scenario import LEAST_REDUNDANT_GRACE

    if args.replica and scenario.orchestrators == 1:
        raise InputError(f"--replica: {args.file} needs `orchestrators: 3` for that")
    if not args.replica and scenario.orchestrators > 1:
        raise InputError(f"{args.file}: orchestrators: start each with --replica 1, 2 or 3")
    check_servers(endpoint, scenario)
    if args.replica and scenario.grace < LEAST_REDUNDANT_GRACE:
        logging.getLogger("apportion").warning(
            "%s: grace: with less than %g s, agents may take their fallbacks when a host is lost",
            args.file,
            LEAST_REDUNDANT_GRACE,
        )


def _publisher(
    args: argparse.Namespace,
    machine: "Orchestrator | Replica",
    scenario: "Scenario",
    endpoint: "Endpoint",
    cluster: str,
) -> "Driver":
    from importlib.metadata import version

    from apportion.protocol.presence import new_incarnation
    from apportion.runtime.driver import Driver
    from apportion.runtime.state_file import StateFile
    from apportion_orchestrator.control.replication.replica import Replica
    from apportion_orchestrator.views.home_assistant.discovery import DEFAULT_PREFIX, Description
    from apportion_orchestrator.views.home_assistant.entities import Values, check_size, values_of
    from apportion_orchestrator.views.home_assistant.publisher import (
        DiscoveryPublisher,
        KnownEntities,
    )

    def look() -> Values | None:
        orchestrator = machine.orchestrator if isinstance(machine, Replica) else machine
        if orchestrator is None:
            return None
        publisher.describe(orchestrator.scenario.unit, orchestrator.scenario.resolution)
        return values_of(orchestrator, orchestrator.scenario, controls=args.home_assistant_controls)

    check_size(scenario)
    state_file = StateFile(args.state, cluster, "home-assistant") if args.state else None
    publisher: DiscoveryPublisher = DiscoveryPublisher(
        Description(cluster, scenario.unit, scenario.resolution, version("apportion")),
        look,
        new_incarnation(),
        prefix=args.discovery_prefix or DEFAULT_PREFIX,
        saved=state_file.read(KnownEntities) if state_file else None,
        replicated=isinstance(machine, Replica),
    )
    return Driver(publisher, endpoint, cluster, label="Home Assistant", state_file=state_file)


async def _run_both(orchestrator: "Driver", publisher: "Driver") -> None:
    """The cluster goes on whatever becomes of the publisher, which ends with it."""
    import asyncio

    async def announce() -> None:
        try:
            await publisher.run()
        except Exception:
            logging.getLogger("apportion").exception("Home Assistant: no longer announcing")

    announcing = asyncio.create_task(announce())
    try:
        await orchestrator.run()
    finally:
        publisher.leave()
        await announcing
