"""Free what is reserved for a missing guest: an agent that the scenario does not list.

The others then take its share, so make sure first that its device is off.
"""

import argparse

from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import (
    add_answer_option,
    add_connection_options,
    answer_seconds,
    connection_from,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", type=values.name, metavar="ID", help="the guest")
    add_answer_option(parser)
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.protocol.wire.requests import GuestsRequest
    from apportion_orchestrator.client.requests import send_request

    change = GuestsRequest(forget=args.id)
    endpoint, cluster = connection_from(args)
    asyncio.run(send_request(endpoint, cluster, None, change, answer_seconds(args, endpoint)))
    print(f"{args.id} is forgotten, and nothing is reserved for it.")
    return 0
