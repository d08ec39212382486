"""The options that say which broker and cluster a command talks to, and where it keeps state."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from apportion.model.errors import InputError
from apportion_orchestrator.cli.options import values

if TYPE_CHECKING:
    from apportion.model.scenario import Scenario
    from apportion.runtime.endpoint import Endpoint


def add_connection_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "connection",
        "Each is also read from a variable: --ca-file from APPORTION_CA_FILE, and so on. "
        "A password may be given in APPORTION_PASSWORD.",
    )
    group.add_argument(
        "--broker",
        metavar="URL",
        help="mqtt://host:port, or mqtts:// for TLS; URL,URL,URL for a clustered broker",
    )
    group.add_argument("--cluster", metavar="NAME", help="the cluster's name (default: default)")
    group.add_argument("--username", metavar="NAME", help="the user name at the broker")
    for flag, meaning in (
        ("--password-file", "a file that holds the password"),
        ("--ca-file", "the CA that signed the broker's certificate (default: the system's CAs)"),
        ("--cert-file", "a client certificate"),
        ("--key-file", "the client certificate's key, unless it is in the same file"),
    ):
        group.add_argument(flag, metavar="FILE", help=meaning)
    # Else argparse takes `--password SECRET` for `--password-file`, whose errors name the file.
    group.add_argument("--password", type=_refuse_password, help=argparse.SUPPRESS)


def command_first(arguments: Sequence[str]) -> list[str]:
    """Moves a command's name ahead of the connection options that stand before it."""
    probe = argparse.ArgumentParser(add_help=False)
    add_connection_options(probe)
    at = 0
    while at < len(arguments) and arguments[at].partition("=")[0] in probe._option_string_actions:
        at += 1 if "=" in arguments[at] else 2
    return [*arguments[at : at + 1], *arguments[:at], *arguments[at + 1 :]]


def connection_from(args: argparse.Namespace) -> "tuple[Endpoint, str]":
    """The broker and the cluster's name: from the flags, else the variables, else the defaults."""
    from apportion.runtime.endpoint import cluster_from, endpoint_from

    endpoint = endpoint_from(
        args.broker,
        username=args.username,
        password_file=args.password_file,
        ca_file=args.ca_file,
        cert_file=args.cert_file,
        key_file=args.key_file,
    )
    return endpoint, cluster_from(args.cluster)


def check_servers(endpoint: "Endpoint", scenario: "Scenario") -> None:
    from apportion.protocol.fanout import ONE_SERVER_ONLY

    if endpoint.others and scenario.lease == "broker":
        raise InputError(ONE_SERVER_ONLY)


def broker_given(args: argparse.Namespace) -> bool:
    """Whether the user named a broker, by flag or by variable."""
    return args.broker is not None or bool(os.environ.get("APPORTION_BROKER"))


def add_answer_option(parser: argparse.ArgumentParser) -> None:
    meaning = "how long to wait for the answer (default: 10, or 30 with several servers)"
    parser.add_argument("--timeout", type=values.seconds, metavar="SECONDS", help=meaning)


def answer_seconds(args: argparse.Namespace, endpoint: "Endpoint") -> float:
    """A clustered broker that has lost a server may take no connection for over 10 s."""
    usual = 30.0 if endpoint.others else 10.0
    return usual if args.timeout is None else float(args.timeout)


def add_state_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state",
        metavar="DIR",
        type=_folder,
        default=os.environ.get("APPORTION_STATE") or None,
        help="a folder for what should outlast a restart (default: $APPORTION_STATE, else none)",
    )


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the folder's name is empty")
    return Path(text)


def _refuse_password(_: str) -> str:
    raise argparse.ArgumentTypeError(
        "other users can read a command line; use --password-file or APPORTION_PASSWORD"
    )
