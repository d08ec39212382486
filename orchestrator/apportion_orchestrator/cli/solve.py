"""Compute the optimum in one place, as a reference."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from apportion.model.errors import InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.csv import add_csv_option, check_csv, write_csv
from apportion_orchestrator.cli.options.plot import add_plot_option, check_plot
from apportion_orchestrator.cli.options.scenario import (
    add_scenario_options,
    scenario_from,
    unmetered,
)

if TYPE_CHECKING:
    from apportion.model.result import Result
    from apportion.optimum.sampling import BestSample
    from apportion.optimum.solver import Breakpoint


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_options(parser)
    values.add_json_option(parser)
    add_csv_option(parser)
    parser.add_argument(
        "--table", action="store_true", help="also show the breakpoint table of prices and loads"
    )
    parser.add_argument(
        "--monte-carlo",
        type=count,
        metavar="N",
        help="also draw N feasible allocations at random, and show the cheapest",
    )
    parser.add_argument("--seed", type=int, default=0, help="seeds --monte-carlo (default: 0)")
    add_plot_option(parser, "the cost map of three agents")


def count(text: str) -> int:
    """A whole number, also as 1e6. argparse shows this function's name where it fails."""
    number = float(text)
    if not number.is_integer():
        raise ValueError(text)
    return int(number)


def main(args: argparse.Namespace) -> int:
    from dataclasses import asdict

    from apportion.model.scenario import require_described, require_feasible, require_plain
    from apportion.optimum.sampling import monte_carlo
    from apportion.optimum.solver import breakpoints, solve
    from apportion_orchestrator.views.text import print_json

    if args.monte_carlo is not None and args.monte_carlo < 1:
        raise InputError(f"--monte-carlo: must be at least 1, not {args.monte_carlo}")
    check_plot(args.plot)
    scenario = unmetered(scenario_from(args), args)
    check_csv(args)
    agents = require_described(scenario, args.file)
    require_feasible(scenario, args.file)
    for flag in ("plot", "table", "monte_carlo"):
        if getattr(args, flag):
            require_plain(scenario, f"--{flag.replace('_', '-')}")
    if args.plot:
        from apportion_orchestrator.views.plots import cost_map

        cost_map.feasible_corners(agents, scenario.numeric_total)  # refuses now what has no map
    result = solve(scenario)
    rows = breakpoints(scenario) if args.table else None
    best = monte_carlo(scenario, args.monte_carlo, seed=args.seed) if args.monte_carlo else None
    if args.plot:
        cost_map.plot_cost_map(args.plot, agents, result, best)
    write_csv(args, result)
    status = 0 if result.state == "settled" else 1
    if not args.json:
        _print_text(result, rows, best)
        return status
    document = result.to_dict()
    if rows is not None:
        document["breakpoints"] = [row._asdict() for row in rows]
    if best is not None:
        document["monte_carlo"] = asdict(best)
    print_json(document)
    return status


def _print_text(
    result: "Result", rows: "Sequence[Breakpoint] | None", best: "BestSample | None"
) -> None:
    from apportion_orchestrator.views import text as render

    print(render.format_result(result, {"best sample": best.shares} if best else None))
    if best and result.cost is not None:
        print(
            f"\nThe best of {best.samples:,} random allocations (seed {best.seed}) costs "
            f"{render.format_number(best.cost)}: {max(best.cost - result.cost, 0):.3g} "
            "more than the optimum."
        )
    if rows:
        columns = [
            ["j", *(str(j + 1) for j in range(len(rows)))],
            ["price L_j", *render.format_column([row.price for row in rows])],
            ["load m_j", *render.format_column([row.load for row in rows])],
        ]
        print("\n" + render.format_table(list(zip(*columns, strict=True))))
    elif rows is not None:
        print("\nThere are no breakpoints: every agent is fixed.")
