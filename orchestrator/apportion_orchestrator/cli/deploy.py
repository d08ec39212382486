"""Write what a secured cluster needs on several machines.

Each part gets a folder with its own key, a start script, a systemd unit and a compose file.
Running it again keeps the keys and the settings, and revokes agents that the scenario has lost.
The folder's own compose file runs all parts and a dashboard on one machine.
"""

import argparse
import json
import logging
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from apportion.model.errors import InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.program import add_exec_option
from apportion_orchestrator.cli.options.scenario import (
    add_scenario_options,
    cluster_scenario_from,
    shortage_warning,
)

if TYPE_CHECKING:
    from apportion_orchestrator.deploy.deployment import DeploySummary


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_options(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="a new folder, or one from an earlier run")
    add("--cluster", type=values.name, metavar="NAME", help="the cluster's name (default: default)")
    add(
        "--broker-host",
        metavar="NAME",
        help="the name or address by which all parts reach the broker (default: 127.0.0.1). "
        "Under `orchestrators: 3`, give three with commas between",
    )
    add("--broker-port", type=int, metavar="P", help="the broker's port (default: 8883)")
    add(
        "--servers",
        choices=("mosquitto", "nats"),
        help="three independent Mosquittos, or a cluster of NATS (default: what the folder has, "
        "else mosquitto)",
    )
    add(
        "--route-port",
        type=int,
        metavar="P",
        help="the port by which three NATS servers reach each other (default: 6222)",
    )
    add(
        "--listen",
        metavar="ADDRESS",
        help="where the broker listens (default: --broker-host, or everywhere if that is a name)",
    )
    add("--days", type=int, metavar="N", help="how long new certificates last (default: 730)")
    add("--renew", action="store_true", help="give every part a new key and certificate")
    add(
        "--replace",
        action="append",
        default=[],
        metavar="FOLDER",
        help="revoke a part's keys and give it a new one, as in --replace agents/a1; repeatable",
    )
    values.add_json_option(parser)
    assistant = parser.add_argument_group("Home Assistant").add_mutually_exclusive_group()
    for flag, access, meaning in (
        ("--home-assistant", "view", "announce the cluster to it, and give it an identity"),
        ("--home-assistant-controls", "control", "and let it set the total and the limits"),
        ("--no-home-assistant", "none", "stop that, and revoke its identity"),
    ):
        assistant.add_argument(
            flag, dest="home_assistant", action="store_const", const=access, help=meaning
        )
    programs = parser.add_argument_group("a program that gives each share to the device")
    programs.add_argument(
        "--for",
        dest="program_for",
        action="append",
        default=[],
        type=values.name,
        metavar="ID",
        help="whom --exec or --no-exec is for; repeatable (default: each agent with no `device`)",
    )
    programs.add_argument("--no-exec", action="store_true", help="run no program any more")
    add_exec_option(
        parser,
        "the nodes run it as `apportion node --exec` does. A relative path, such as ./drive, is "
        "copied into their folders",
        programs,
    )


def main(args: argparse.Namespace) -> int:
    from apportion.model.metering import undrawn_warning
    from apportion.runtime import endpoint
    from apportion_orchestrator.deploy.deployment import Options, deploy

    if not args.out:
        raise InputError("--out: the folder's name is empty")
    scenario = cluster_scenario_from(args)
    if not scenario.agents:
        raise InputError(f"{args.file}: agents: the list is empty, and only listed agents get keys")
    named = args.cluster or os.environ.get("APPORTION_CLUSTER")
    options = Options(
        cluster=endpoint.cluster_from(args.cluster) if named else None,
        host=args.broker_host,
        port=args.broker_port,
        listen=args.listen,
        route_port=args.route_port,
        servers=args.servers,
        days=args.days,
        renew=args.renew,
        replace=args.replace,
        program=_program(args),
        program_for=args.program_for,
        home_assistant=args.home_assistant,
    )
    outcome = deploy(scenario, Path(args.out), options)
    print(_as_json(outcome) if args.json else _as_text(outcome, args.out))

    warnings = list(outcome.warnings)
    if stays := [word for word in (args.exec or [])[1:] if word.startswith(("./", "../"))]:
        warnings.append(
            f"--exec: {stays[0]} is not copied, as only the program itself is. Start a script by "
            "its own name, and give other files by their absolute paths on the agents' machines"
        )
    warnings += filter(None, (shortage_warning(scenario, args), undrawn_warning(scenario)))
    for warning in warnings:
        logging.getLogger("apportion").warning("warning: %s", warning)
    return 0


def _program(args: argparse.Namespace) -> list[str] | None:
    """Empty for none, and None to keep what the last run chose."""
    if args.exec is None:
        if args.program_for and not args.no_exec:
            raise InputError("--for goes with --exec or --no-exec")
        return [] if args.no_exec else None
    if args.no_exec:
        raise InputError("give --exec or --no-exec, not both")
    return args.exec or [""]  # which is refused, as an empty name is


def _as_text(outcome: "DeploySummary", out: str) -> str:
    from apportion_orchestrator.deploy.compose import DASHBOARD_PORT

    rows = [("folder", "now", "expires")]
    rows += [(each.path, each.change, f"{each.expires:%Y-%m-%d}") for each in outcome.folders]
    width = max(len(row[0]) for row in rows)
    lines = [f"{path:{width}}  {change:9}  {date}" for path, change, date in rows]
    lines.append("")
    single = len(outcome.servers) == 1
    for number, server in enumerate(outcome.servers, 1):
        who = "The broker" if single else f"Server {number}"
        lines.append(f"{who} is {server.url}, and listens on {server.bind or 'all addresses'}.")
    if all(server.local for server in outcome.servers):
        whom, flag = ("it", "--broker-host") if single else ("these", "--broker-host A,B,C")
        lines.append(f"Other machines cannot reach {whom}: for them, give {flag}.")
    if outcome.revoked:
        when = "the broker restarts" if single else "each server has restarted"
        names = ", ".join(outcome.revoked)
        lines.append(f"Revoked: {names}. This binds once {when} with its new folder.")
    changes = {each.change for each in outcome.folders}
    if changes == {"new"}:
        file = shlex.quote(str(Path(out, "compose.yaml")))
        lines.append(f"Copy each part's folder in {out} to its machine, and follow its README.txt.")
        lines.append(f"Or run all here, with a dashboard at http://127.0.0.1:{DASHBOARD_PORT}/:")
        lines.append(f"    docker compose -f {file} up -d --build")
        lines.append(
            f"Keep {Path(out, 'authority')} to yourself: it holds the CA, "
            f"which expires on {outcome.authority_expires:%Y-%m-%d}."
        )
    elif changes != {"unchanged"}:
        lines.append("Copy each folder that is not unchanged to its machine, and restart its part.")
    return "\n".join(lines)


def _as_json(outcome: "DeploySummary") -> str:
    folders = {
        each.path: {"agent": each.agent, "change": each.change, "expires": each.expires.isoformat()}
        for each in outcome.folders
    }
    document = {
        "cluster": outcome.cluster,
        "broker": ",".join(server.url for server in outcome.servers),
        "folders": folders,
        "revoked": outcome.revoked,
        "authority_expires": outcome.authority_expires.isoformat(),
    }
    return json.dumps(document, indent=2)
