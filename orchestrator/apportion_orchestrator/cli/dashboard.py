"""Show a live cluster in a browser, and offer its metrics to Prometheus.

It prints its URL once it is ready, and runs until Ctrl-C or SIGTERM. It is read-only unless
--control is given. With --state, the last week of its charts outlasts a restart.
"""

import argparse
import contextlib
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING

from apportion.model.errors import InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import (
    add_connection_options,
    add_state_option,
    connection_from,
)
from apportion_orchestrator.cli.options.plot import require_ui

if TYPE_CHECKING:
    from apportion.runtime.endpoint import Endpoint
    from apportion_orchestrator.local.cluster import LocalCluster
    from apportion_orchestrator.views.dashboard.server import Dashboard

HOST, PORT = "127.0.0.1", 8080


def configure(parser: argparse.ArgumentParser) -> None:
    add_dashboard_options(parser)
    add_state_option(parser)
    add_connection_options(parser)
    parser.set_defaults(dashboard=True)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.runtime.driver import leave_on_signals

    check_dashboard(args)
    endpoint, cluster = connection_from(args)
    values.log_with_times()

    async def serve() -> None:
        dashboard = _open(args, endpoint, cluster, "history")
        leave_on_signals([dashboard.driver])
        print(dashboard.url, flush=True)
        await dashboard.run()

    asyncio.run(serve())
    return 0


def add_dashboard_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("dashboard")
    group.add_argument("--host", help=f"the address to serve the page on (default: {HOST})")
    group.add_argument("--port", type=_port, help=f"its port; 0 takes a free one (default: {PORT})")
    group.add_argument(
        "--control", action="store_true", help="let the page set the total and the limits"
    )
    group.add_argument(
        "--allow-host",
        action="append",
        type=_host_name,
        metavar="NAME",
        help="a host name under which the page is opened, besides localhost (repeatable)",
    )


def check_dashboard(args: argparse.Namespace) -> None:
    """Raise InputError if the options cannot be met. This loads nothing."""
    if args.dashboard:
        require_ui("the dashboard needs", "aiohttp", "plotly")
    elif args.control or args.allow_host or args.host is not None or args.port is not None:
        raise InputError("--host, --port, --control and --allow-host go with --dashboard")


@contextlib.asynccontextmanager
async def beside_run(
    args: argparse.Namespace, local: "LocalCluster"
) -> AsyncIterator[Callable[[], Awaitable[None]] | None]:
    """With --dashboard, serve it meanwhile, and give a way to stay up until the user has done."""
    if not args.dashboard:
        yield None
        return

    import asyncio
    import shlex

    dashboard = _open(args, local.endpoint, local.name, "trial-history")  # never the real one's
    _tell(f"The dashboard is at {dashboard.url}")

    async def stay() -> None:
        sys.stdout.flush()
        flags = f"--broker {local.endpoint} --cluster {shlex.quote(local.name)}"
        _tell(f"\nThe cluster stays up until Ctrl-C. See it at {dashboard.url}")
        _tell(f"Other commands reach it with: {flags}")
        staying = asyncio.create_task(local.keep_up(_tell))
        serving.add_done_callback(lambda _: staying.cancel())
        await staying

    serving = asyncio.create_task(dashboard.run())
    try:
        yield stay
    finally:
        dashboard.driver.halt()
        await serving


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


def _open(args: argparse.Namespace, endpoint: "Endpoint", cluster: str, file: str) -> "Dashboard":
    from apportion.model.names import key_of
    from apportion_orchestrator.views.dashboard.server import Dashboard, Settings

    port = PORT if args.port is None else args.port
    history = args.state and args.state / f"{key_of(cluster)}.{file}.sqlite"
    settings = Settings(args.host or HOST, port, args.control, args.allow_host or (), history)
    dashboard = Dashboard(endpoint, cluster, settings)
    if not dashboard.on_loopback:
        _tell(
            "warning: the dashboard has no login and no encryption: whoever can reach its port on "
            f"{settings.host} can {'see and change' if args.control else 'see'} the cluster"
        )
    return dashboard


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"give a port from 0 to 65535, not {text}")
    return int(text)


def _host_name(text: str) -> str:
    from apportion_orchestrator.views.dashboard.guard import host_of

    if (host := host_of(text)) is None:
        raise argparse.ArgumentTypeError(f"give a name such as plant.example.org, not {text}")
    return host
