"""Show a live cluster as it is now. This works while the orchestrator is down."""

import argparse
import logging

from apportion.model.errors import ClusterError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import add_connection_options, connection_from
from apportion_orchestrator.cli.options.csv import add_csv_option, check_csv, write_csv

POLL_SECONDS = 0.02


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--wait",
        type=values.seconds,
        metavar="SECONDS",
        help="wait so long for the cluster to settle, and exit with status 1 if it does not",
    )
    values.add_json_option(parser)
    add_csv_option(parser)
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.model.result import Result
    from apportion.protocol.presence import new_incarnation
    from apportion.runtime.driver import Driver, now
    from apportion_orchestrator.client.watcher import Watcher
    from apportion_orchestrator.views.text import print_result

    check_csv(args)
    endpoint, cluster = connection_from(args)
    logging.getLogger("apportion").setLevel(logging.WARNING)

    async def look() -> Result | None:
        watcher, deadline = Watcher(new_incarnation()), now() + (args.wait or 0.0)
        driver = Driver(watcher, endpoint, cluster, label="status", keep_trying=bool(args.wait))
        running = asyncio.create_task(driver.run())
        while not (await asyncio.wait([running], timeout=POLL_SECONDS))[0]:
            result = watcher.result() if watcher.informed else None
            late = now() >= deadline
            if (result and result.state == "settled") or (late and watcher.informed):
                driver.leave()
            elif late and driver.trouble is not None and args.wait:
                raise ClusterError(driver.trouble)
        running.result()
        return result

    result = asyncio.run(look())
    if result is None:
        raise ClusterError(
            f"{endpoint} knows of no cluster named {cluster!r}: the orchestrator is down or has "
            "never run, or the broker's access rules (ACL) deny us its topics"
        )
    write_csv(args, result)
    print_result(result, as_json=args.json)
    return 0 if args.wait is None or result.state == "settled" else 1
