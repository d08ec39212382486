"""Have the orchestrator take up an edit of its scenario, as SIGHUP does.

It reads its own file again, with the flags that it was started with. If it refuses that, it goes on
with the old scenario. `apportion status --wait` then waits for the shares.
"""

import argparse

from apportion_orchestrator.cli.options.connection import (
    add_answer_option,
    add_connection_options,
    answer_seconds,
    connection_from,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_answer_option(parser)
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.protocol.wire.requests import ReloadRequest
    from apportion_orchestrator.client.requests import send_request

    endpoint, cluster = connection_from(args)
    seconds = answer_seconds(args, endpoint)
    asyncio.run(send_request(endpoint, cluster, None, ReloadRequest(), seconds))
    print("The orchestrator has read its scenario again.")
    return 0
