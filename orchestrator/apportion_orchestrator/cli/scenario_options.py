"""The arguments of every command that reads a scenario."""

import argparse
from typing import TYPE_CHECKING

from apportion.errors import InputError

if TYPE_CHECKING:
    from apportion.scenario import Scenario


def add_scenario_options(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?" if optional else None, help="a scenario in YAML or JSON"
    )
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


def cluster_from(args: argparse.Namespace) -> "Scenario":
    """A scenario that is small enough for a cluster."""
    from apportion_orchestrator.layout import check_size

    scenario = scenario_from(args)
    try:
        check_size(scenario, len(scenario.agents))
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    return scenario


def solvable_cluster_from(args: argparse.Namespace) -> "Scenario":
    """One that also describes all its agents, whose limits can meet the total."""
    from apportion.scenario import require_described, require_feasible

    scenario = cluster_from(args)
    require_feasible(require_described(scenario, args.file), scenario.total, args.file)
    return scenario
