"""Change a live cluster's total, a group, a weighted limit, or an agent's limits, cost or links.

Returns once the change is taken, refused, or replaced by a later one. `apportion status --wait`
then waits for the shares.

The costs `exponential` and `quadratic` are written in terms of the agent's limits, so for them a
new limit also changes the cost.
"""

import argparse
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from apportion_orchestrator.client.pending import Accepted, Change


def configure(parser: argparse.ArgumentParser) -> None:
    targets = parser.add_subparsers(dest="target", metavar="total|group|limit|agent", required=True)
    # A target has no defaults of its own, which would replace the flags that stand before it.
    add_target = partial(targets.add_parser, argument_default=argparse.SUPPRESS)
    total = add_target("total", help="set the total, or those of kinds")
    total.add_argument("total", nargs="+", metavar="X", help="a number, or haul=80 scan=30")
    group = add_target("group", help="set a group's limits")
    limit = add_target("limit", help="set a weighted limit's min or max")
    for target, more in ((group, "; for one phase, L2=20"), (limit, "")):
        target.add_argument("id", type=values.name, metavar="ID", help="its id")
        target.add_argument(
            "fields", nargs="+", metavar="FIELD=VALUE", help=f"max=16, min=4 or both{more}"
        )
    agent = add_target("agent", help="set an agent's limits, its cost, or whom it hears")
    agent.add_argument("id", type=values.name, metavar="ID", help="its id")
    agent.add_argument(
        "fields",
        nargs="+",
        metavar="FIELD=VALUE",
        help="min=0, max=4, 'cost={kind: polynomial, c2: 0.5}', for one kind haul.max=10, or "
        """hears=r2,r3. hears= is nobody, and any id can stand in a list, as in """
        """'hears=["Dock 1, left", r3]'""",
    )
    for target in (parser, total, group, limit, agent):
        accept_negative_numbers(target)
        add_answer_option(target)
        add_connection_options(target)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from pydantic import ValidationError

    from apportion.files.diagnosis import explain
    from apportion_orchestrator.client.requests import send_request

    try:
        requests = _requests(args)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    endpoint, cluster = connection_from(args)
    seconds = answer_seconds(args, endpoint)
    for target, change in requests:
        taken = asyncio.run(send_request(endpoint, cluster, target, change, seconds))
        _tell(args.target, target, change, taken)
    return 0


def _requests(args: argparse.Namespace) -> list[tuple[str | None, "Change"]]:
    from apportion.model.phases import PHASES
    from apportion.protocol.wire import requests as r

    if args.target == "total":
        if len(args.total) == 1 and "=" not in args.total[0]:
            return [(None, r.TotalRequest(total=args.total[0]))]
        totals: dict[str, Any] = {}
        for pair in args.total:
            kind, _, total = pair.rpartition("=")
            if not kind or kind in totals:
                raise InputError(f"{pair!r}: give one number, or each kind once, as in haul=80")
            totals[kind] = total
        return [(kind, r.TotalRequest(total=total)) for kind, total in totals.items()]
    if args.target == "limit":
        return [(args.id, r.LimitRequest.of(_fields(args.fields, only=("min", "max"))))]
    if args.target == "group":
        fields = _fields(args.fields, only=("min", "max", *PHASES))
        if "max" in fields and fields.keys() & PHASES:  # it is for the other phases
            fields = dict.fromkeys(PHASES, fields["max"]) | fields
        return [(args.id, r.GroupRequest.of(fields))]
    nested: dict[str, Any] = {}
    for name, value in _fields(args.fields).items():
        kind, _, field = name.rpartition(".")
        if name == "kinds":
            raise InputError("write a change to a kind as KIND.FIELD=VALUE, such as haul.max=10")
        (nested.setdefault("kinds", {}).setdefault(kind, {}) if kind else nested)[field] = value
    r.Changes.model_validate(nested)  # which has none of a request's own keys
    return [(args.id, r.AgentRequest.model_validate(nested))]


def _tell(what: str, target: str | None, change: "Change", taken: "Accepted") -> None:
    from apportion.protocol.wire.requests import AgentRequest, GroupRequest, TotalRequest

    if isinstance(change, TotalRequest):
        whose = "" if target is None else f" of {target}"
        print(f"The total{whose} {'was' if taken.replaced else 'is now'} {change.total:.12g}.")
    elif isinstance(change, AgentRequest | GroupRequest):
        fields = list(change.given())
        kept = [name for name in fields if name not in taken.replaced] or fields
        who = target if what == "agent" else f"The {what} {target}"
        if others := [name for name in kept if name != "hears"]:
            print(f"{who} has taken the new {_worded(others)}.")
        if isinstance(change, AgentRequest) and "hears" in kept:
            heard = some(map(quote, change.hears or ())) or "nobody"
            print(f"{who} {'heard' if 'hears' in taken.replaced else 'now hears'} {heard}.")
    if taken.replaced:
        print(f"A later request has replaced the {_worded(taken.replaced)}.")
    if taken.ignored:
        print(
            f"warning: these keys were ignored: {some(map(quote, taken.ignored))}", file=sys.stderr
        )


def _worded(fields: list[str]) -> str:
    from apportion.model.phases import PHASES

    return " and ".join(f"max on {name}" if name in PHASES else name for name in fields)


def _fields(pairs: list[str], only: tuple[str, ...] = ()) -> dict[str, object]:
    from apportion.files.readers.limits import ReadError
    from apportion.files.readers.yaml_document import parse_yaml

    fields: dict[str, object] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not text.strip() and (name, equals) != ("hears", "="):
            raise InputError(f"{pair!r}: write a change as FIELD=VALUE, such as max=4")
        if only and name not in only:
            more = ", or a phase's max, as in L2=20" if "L2" in only else ""
            raise InputError(f"{quote(name)} cannot be set here: give min, max or both{more}")
        if name in fields:
            raise InputError(f"{name} is given twice")
        try:
            if name.rpartition(".")[2] == "cost" or (
                name == "hears" and text.lstrip().startswith("[")
            ):
                fields[name] = parse_yaml(text)
            elif name == "hears":
                fields[name] = [each.strip() for each in text.split(",")] if text.strip() else []
            else:
                fields[name] = text
        except ReadError as error:
            raise InputError(f"{name}: {error}") from None
    return fields
