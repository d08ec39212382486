"""Run a scenario as real processes over a real broker, and print the result.

Starts a broker (unless --broker names one), the orchestrator and one process per agent, and
leaves nothing behind. With --dashboard it also serves the live page, until Ctrl-C.

It is a trial, and commands no agent's `device`: `orchestrate` and `node` do that.
"""

import argparse
import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from apportion.model.errors import InputError
from apportion_orchestrator.cli.dashboard import add_dashboard_options, beside_run, check_dashboard
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import (
    add_connection_options,
    add_state_option,
    broker_given,
    check_servers,
    connection_from,
)
from apportion_orchestrator.cli.options.csv import add_csv_option, check_csv, write_csv
from apportion_orchestrator.cli.options.plot import (
    add_plot_option,
    check_plot,
    check_traces,
    write_plot,
)
from apportion_orchestrator.cli.options.scenario import (
    add_scenario_options,
    solvable_scenario_from,
    trial_status,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_options(parser)
    values.add_json_option(parser)
    add_csv_option(parser)
    add_plot_option(parser)
    parser.add_argument(
        "--processes",
        type=values.positive,
        metavar="N",
        help="pack the agents, each with its own connection, into N processes",
    )
    values.add_timeout_option(parser, 120.0, "give up if the cluster has not settled by then")
    parser.add_argument(
        "--dashboard", action="store_true", help="serve the live page, and stay up until Ctrl-C"
    )
    add_dashboard_options(parser)
    add_state_option(parser)  # for the dashboard's history
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.model.reasons import with_reasons
    from apportion.model.result import Result
    from apportion.model.scenario import without_devices
    from apportion_orchestrator.client.curves import Curves
    from apportion_orchestrator.local.cluster import LocalCluster, with_longer_grace
    from apportion_orchestrator.local.curves import live_curves
    from apportion_orchestrator.views.text import print_result

    check_plot(args.plot)
    check_dashboard(args)
    scenario = with_longer_grace(solvable_scenario_from(args))
    check_traces(args.plot, scenario)
    if args.plot and scenario.overlaps:
        raise InputError(
            "--plot draws the replicator, which does not run with phases, `limits` or `totals`"
        )
    if any(entry.device for entry in scenario.agents):
        scenario = without_devices(scenario)
        print(
            "This is a trial, and commands no device: `orchestrate` and `node` do that.",
            file=sys.stderr,
        )
    check_csv(args)
    endpoint, cluster = connection_from(args)
    check_servers(endpoint, scenario)
    endpoint = replace(endpoint, others=())  # a trial has one orchestrator, on the first server
    processes = _count_processes(args.processes, len(scenario.agents))
    logging.getLogger("apportion").setLevel(logging.ERROR)  # the result says all that they would

    def report(result: Result, curves: Curves | None) -> None:
        write_csv(args, result)
        print_result(with_reasons(result, time.time()), as_json=args.json)
        write_plot(args.plot, curves, result)

    async def settle(local: LocalCluster) -> tuple[Result, Curves | None]:
        async with beside_run(args, local) as stay, local.orchestrated():
            with _progress_line() as show:
                result = await local.settle(args.timeout, show)
                drawn = args.plot and result.state != "trading"
                curves = await live_curves(local, show) if drawn else None
            if stay is not None:
                await asyncio.to_thread(report, result, curves)  # the orchestrator must go on
                await stay()
            return result, curves

    with LocalCluster(
        scenario, endpoint if broker_given(args) else None, cluster, processes
    ) as local:
        result, curves = asyncio.run(settle(local))
    if not args.dashboard:
        report(result, curves)
    return trial_status(result)


def _count_processes(asked: int | None, agents: int) -> int:
    from apportion_orchestrator.local.processes import cores, processes_that_fit

    if asked is not None or agents <= processes_that_fit():
        return min(asked or agents, agents)
    count = min(cores(), processes_that_fit())
    print(
        f"One process for each of {agents:,} agents would not fit this machine: "
        f"packing them into {count} (see --processes).",
        file=sys.stderr,
    )
    return count


@contextlib.contextmanager
def _progress_line() -> Iterator[Callable[[str], None]]:
    """One line that is rewritten in place, on a terminal only."""
    shown = ""

    def show(text: str) -> None:
        nonlocal shown
        if text != shown and os.environ.get("TERM") != "dumb":
            shown = text
            with contextlib.suppress(OSError):  # it is no terminal, or one that has been closed
                width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
                print(f"\r\x1b[K{text[:width]}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        show("")
