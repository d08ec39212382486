"""Show a live cluster as it is now. This works while the orchestrator is down."""

import argparse
import logging

from apportion.model.errors import ClusterError, InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import add_connection_options, connection_from
from apportion_orchestrator.cli.options.csv import add_csv_option, check_csv, write_csv

POLL_SECONDS = 0.02


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--wait",
        type=values.seconds,
        metavar="SECONDS",
        help="wait so long for the cluster to settle, or to trade on its latest total, and exit "
        "with status 1 if it does not",
    )
    parser.add_argument(
        "--exact", action="store_true", help="with --wait: only `settled` will do, not `trading`"
    )
    values.add_json_option(parser)
    add_csv_option(parser)
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    import asyncio
    import time

    from apportion.model.reasons import with_reasons
    from apportion.model.result import Result
    from apportion.protocol.presence import new_incarnation
    from apportion.runtime.driver import Driver, now
    from apportion_orchestrator.client.trading import trades_on
    from apportion_orchestrator.client.watcher import Watcher
    from apportion_orchestrator.views.text import print_result

    if args.exact and args.wait is None:
        raise InputError("--exact needs --wait")
    check_csv(args)
    endpoint, cluster = connection_from(args)
    logging.getLogger("apportion").setLevel(logging.WARNING)

    watcher = Watcher(new_incarnation())

    def is_awaited(result: Result) -> bool:
        if result.state == "trading" and not args.exact:
            return result.total is not None and trades_on(watcher.monitor, result.total)
        return result.state == "settled"

    async def look() -> tuple[Result | None, bool]:
        result, arrived, deadline = None, False, now() + (args.wait or 0.0)
        driver = Driver(watcher, endpoint, cluster, label="status", keep_trying=bool(args.wait))
        running = asyncio.create_task(driver.run())
        while not (await asyncio.wait([running], timeout=POLL_SECONDS))[0]:
            if not arrived:  # the next epoch may begin while we leave
                result = watcher.result() if watcher.informed else None
                arrived = result is not None and is_awaited(result)
            late = now() >= deadline
            if arrived or (late and watcher.informed):
                driver.leave()
            elif late and driver.trouble is not None and args.wait:
                raise ClusterError(driver.trouble)
        running.result()
        return result, arrived

    result, arrived = asyncio.run(look())
    if result is None:
        raise ClusterError(
            f"{endpoint} knows of no cluster named {cluster!r}: the orchestrator is down or has "
            "never run, or the broker's access rules (ACL) deny us its topics"
        )
    write_csv(args, result)
    print_result(with_reasons(result, time.time()), as_json=args.json)
    return 0 if args.wait is None or arrived else 1
