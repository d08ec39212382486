"""The arguments of every command that reads a scenario."""

import argparse
import sys
from typing import TYPE_CHECKING

from apportion.model.errors import InputError
from apportion.model.wording import quote, some

if TYPE_CHECKING:
    from apportion.model.result import Result
    from apportion.model.scenario import Scenario


def add_scenario_options(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if optional else None,
        help="a scenario (YAML, JSON), a table (CSV, TSV, XLSX) or a MATPOWER case (.m)",
    )
    parser.add_argument(
        "--total", type=float, metavar="X", help="the total to split, in place of the file's"
    )
    parser.add_argument(
        "--topology",
        metavar="NAME",
        help="auto, ring, path, star, grid or complete, in place of the file's",
    )
    add = parser.add_argument_group("reading tables").add_argument
    add(
        "--column",
        type=_column,
        action="append",
        default=[],
        metavar="FIELD=HEADER",
        help="the column that holds id, min, max, c2, c1, c0, kind, a, b, start, fallback, group, "
        "phases, can_stop, weight, priority, rating or status; with no HEADER, there is none "
        "(repeatable)",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook that has several tables")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where cells leave it open")
    add(
        "--encoding",
        metavar="NAME",
        help="the code page of a file that is not Unicode (default: cp1252)",
    )


def _column(text: str) -> tuple[str, str]:
    field, equals, header = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give FIELD=HEADER, such as c2=gamma, not {text!r}")
    return field.strip().lower(), header.strip()


def scenario_from(args: argparse.Namespace) -> "Scenario":
    """Also notes, in `args.inputs`, the files that were read: no output may replace them."""
    from apportion.files.readers import read
    from apportion.files.readers.source import Source

    columns: dict[str, str] = {}
    for field, header in args.column:
        if columns.setdefault(field, header) != header:
            raise InputError(f"--column: {field!r} is given twice")
    source = Source(str(args.file), columns, args.sheet, args.decimal, args.encoding)
    scenario, args.inputs = read(source, total=args.total, topology=args.topology)
    return scenario


def cluster_scenario_from(args: argparse.Namespace) -> "Scenario":
    """A scenario that is small enough for a cluster."""
    from apportion_orchestrator.control.links.source import LinkSource

    scenario = scenario_from(args)
    try:
        LinkSource(scenario).check_size(len(scenario.agents))
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    return scenario


def solvable_scenario_from(args: argparse.Namespace) -> "Scenario":
    """One that also describes all its agents, whose limits can meet the total."""
    from apportion.model.scenario import require_feasible

    scenario = unmetered(cluster_scenario_from(args), args)
    require_feasible(scenario, args.file)
    return scenario


def shortage_warning(scenario: "Scenario", args: argparse.Namespace) -> str | None:
    """If the limits cannot meet the total. That is no error in a live cluster: both may change."""
    from apportion.model.agent import Agent
    from apportion.model.scenario import require_feasible

    if not scenario.agents or not all(isinstance(entry, Agent) for entry in scenario.agents):
        return None
    try:
        require_feasible(scenario, args.file)
    except InputError as error:
        when = " while the feed is stale" if scenario.feed else ""
        return f"{error}; the cluster will be short{when}"
    return None


def trial_status(result: "Result") -> int:
    """The exit status of a one-off run. It says where the answer is not that of `solve`."""
    if result.unreachable:
        print(
            f"warning: the total was split without {some(map(quote, result.unreachable))}: "
            "no path of links leads both to and from the others (see `hears`)",
            file=sys.stderr,
        )
    if result.state == "trading":
        print(
            "note: these are the shares that trades have reached. A negotiation makes them exact "
            "only after links have joined all agents for `replicator.exact_after` seconds",
            file=sys.stderr,
        )
    return 0 if result.state in ("settled", "trading") else 1


def unmetered(scenario: "Scenario", args: argparse.Namespace) -> "Scenario":
    """For a command that answers for one total."""
    from apportion.model.metering import undrawn_warning, without_meters

    notes = []
    if scenario.feed and args.total is None:
        total = f"{scenario.numeric_total:g}"
        notes.append(f"the total here is the file's {total}; try another with --total X")
    if any(group.meter for group in scenario.groups):
        notes.append("each group has its whole fuse here")
    for note in notes:
        print(f"note: only `apportion orchestrate` reads the meter, so {note}", file=sys.stderr)
    if warning := undrawn_warning(scenario):
        print(f"warning: {warning}", file=sys.stderr)
    return without_meters(scenario)
