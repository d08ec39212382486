"""Change a live cluster's total, a group's limits, or an agent's limits, cost or links.

Returns once the change is taken, refused, or replaced by a later one. `apportion status --wait`
then waits for the shares.

The costs `exponential` and `quadratic` are written in terms of the agent's limits, so for them a
new limit also changes the cost.
"""

import argparse
import sys
from functools import partial

from apportion.model.errors import InputError
from apportion.model.wording import quote, some
from apportion_orchestrator.cli import accept_negative_numbers
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import (
    add_answer_option,
    add_connection_options,
    answer_seconds,
    connection_from,
)


def configure(parser: argparse.ArgumentParser) -> None:
    targets = parser.add_subparsers(dest="target", metavar="total|group|agent", required=True)
    # A target has no defaults of its own, which would replace the flags that stand before it.
    add_target = partial(targets.add_parser, argument_default=argparse.SUPPRESS)
    total = add_target("total", help="set the total")
    total.add_argument("total", metavar="X")
    group = add_target("group", help="set a group's limits")
    group.add_argument("id", type=values.name, metavar="ID")
    group.add_argument("fields", nargs="+", metavar="FIELD=VALUE", help="max=16, min=4 or both")
    agent = add_target("agent", help="set an agent's limits, its cost, or whom it hears")
    agent.add_argument("id", type=values.name, metavar="ID")
    agent.add_argument(
        "fields",
        nargs="+",
        metavar="FIELD=VALUE",
        help="min=0, max=4, 'cost={kind: polynomial, c2: 0.5}' or hears=r2,r3. hears= is nobody, "
        """and any id can stand in a list, as in 'hears=["Dock 1, left", r3]'""",
    )
    for target in (parser, total, group, agent):
        accept_negative_numbers(target)
        add_answer_option(target)
        add_connection_options(target)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from pydantic import ValidationError

    from apportion.files.diagnosis import explain
    from apportion.protocol.wire.requests import AgentRequest, Changes, GroupRequest, TotalRequest
    from apportion_orchestrator.client.requests import send_request

    change: AgentRequest | GroupRequest | TotalRequest
    try:
        if args.target == "total":
            change, target = TotalRequest(total=args.total), None
        elif args.target == "group":
            fields = _fields(args.fields, only=("min", "max"))
            change, target = GroupRequest.model_validate(fields), args.id
        else:
            fields = Changes.model_validate(_fields(args.fields)).given()
            change, target = AgentRequest.model_validate(fields), args.id
    except ValidationError as error:
        raise InputError(explain(error)) from None
    endpoint, cluster = connection_from(args)
    seconds = answer_seconds(args, endpoint)
    taken = asyncio.run(send_request(endpoint, cluster, target, change, seconds))
    if isinstance(change, TotalRequest):
        print(f"The total {'was' if taken.replaced else 'is now'} {change.total:.12g}.")
    else:
        kept = [name for name in fields if name not in taken.replaced] or list(fields)
        who = f"The group {target}" if isinstance(change, GroupRequest) else target
        if others := [name for name in kept if name != "hears"]:
            print(f"{who} has taken the new {' and '.join(others)}.")
        if isinstance(change, AgentRequest) and "hears" in kept:
            heard = some(map(quote, change.hears or ())) or "nobody"
            print(f"{who} {'heard' if 'hears' in taken.replaced else 'now hears'} {heard}.")
    if taken.replaced:
        print(f"A later request has replaced the {' and '.join(taken.replaced)}.")
    if taken.ignored:
        print(
            f"warning: these keys were ignored: {some(map(quote, taken.ignored))}", file=sys.stderr
        )
    return 0


def _fields(pairs: list[str], only: tuple[str, ...] = ()) -> dict[str, object]:
    from apportion.files.readers.limits import ReadError
    from apportion.files.readers.yaml_document import parse_yaml

    fields: dict[str, object] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not text.strip() and (name, equals) != ("hears", "="):
            raise InputError(f"{pair!r}: write a change as FIELD=VALUE, such as max=4")
        if only and name not in only:
            raise InputError(f"{quote(name)} cannot be set here: give {', '.join(only)} or both")
        if name in fields:
            raise InputError(f"{name} is given twice")
        try:
            if name == "cost" or (name == "hears" and text.lstrip().startswith("[")):
                fields[name] = parse_yaml(text)
            elif name == "hears":
                fields[name] = [each.strip() for each in text.split(",")] if text.strip() else []
            else:
                fields[name] = text
        except ReadError as error:
            raise InputError(f"{name}: {error}") from None
    return fields
