"""The `apportion` command.

Each command is a module with `configure(parser)` and `main(args)`. Its docstring is its help, and
the first line its summary. Commands import what they need inside `main`, so that `--help` loads no
numerics and no network code.
"""

import argparse
import logging
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from apportion.model.errors import ClusterError, InputError
from apportion_orchestrator.cli.examples import examples_of
from apportion_orchestrator.cli.options.connection import command_first

COMMANDS = (
    "init",
    "run",
    "solve",
    "simulate",
    "convert",
    "schema",
    "broker",
    "orchestrate",
    "node",
    "garage",
    "status",
    "health",
    "set",
    "reload",
    "forget",
    "watch",
    "dashboard",
    "plot",
    "deploy",
)

_NOT_FOR_NODES = ("cryptography", "numpy", "openpyxl")  # what node/pyproject.toml does without
_NEGATIVE_NUMBER = re.compile(r"-\.?\d")


class _Version(argparse.Action):
    """Looks the version up only when asked, since that loads more than all the help does."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"apportion {version('apportion')}")
        parser.exit()


class _Paragraphs(argparse.HelpFormatter):
    """Fills each paragraph on its own, and leaves one with indented lines as it is written."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        fill = super()._fill_text
        paragraphs = text.strip().split("\n\n")
        return "\n\n".join(
            each if "\n  " in each else fill(each, width, indent) for each in paragraphs
        )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="apportion",
        description="Split one total among agents at the least total cost.",
        epilog="Exit status: 0 done; 1 did not settle, or no broker; 2 bad input.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(
            name,
            help=summary,
            description=module.__doc__,
            epilog=examples_of(name),
            formatter_class=_Paragraphs,
        )
        accept_negative_numbers(command)
        module.configure(command)
        command.set_defaults(main=module.main)
    return parser


def accept_negative_numbers(parser: argparse.ArgumentParser) -> None:
    """Before Python 3.13, argparse takes `-1e3` for a flag."""
    parser._negative_number_matcher = _NEGATIVE_NUMBER


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(command_first(sys.argv[1:] if argv is None else argv))
    logging.basicConfig(format="%(message)s")
    logging.getLogger("apportion").setLevel(logging.INFO)
    if hasattr(sys.stdout, "reconfigure"):  # a name must not fail on a terminal that lacks it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status: int = args.main(args)
        sys.stdout.flush()
    except (InputError, ClusterError) as error:
        print(f"apportion: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except ModuleNotFoundError as error:
        if error.name not in _NOT_FOR_NODES:
            raise
        print(
            f"apportion: this needs {error.name}, which a node-only install leaves out. "
            "In a checkout of Apportion, run: pip install .\n"
            "Or, with the URL of its repository: pip install git+URL",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("apportion: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status
