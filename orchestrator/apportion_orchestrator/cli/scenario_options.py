"""The arguments of every command that reads a scenario."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apportion.scenario import Scenario


def add_scenario_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a scenario in YAML or JSON")
    parser.add_argument(
        "--total", type=float, metavar="X", help="the total to split, in place of the file's"
    )
    parser.add_argument(
        "--topology",
        metavar="NAME",
        help="auto, ring, path, star, grid or complete, in place of the file's",
    )


def scenario_from(args: argparse.Namespace) -> "Scenario":
    from apportion.readers import load

    return load(args.file, total=args.total, topology=args.topology)
