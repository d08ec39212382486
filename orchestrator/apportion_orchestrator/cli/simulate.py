"""Run the real protocol in virtual time, on a network as bad as you like.

With --faults, each seed also brings live changes, crashes, freezes, partitions and restarts, and
chooses its own network. The guarantees are checked after every event. Without a FILE, each seed
then makes up its own scenario.

With --site, that is a garage behind metered fuses, or generators and batteries under a total. Its
devices report their draw, lag, taper, lie and fall silent, under least times, turns and ramps, and
its file is reloaded. The checker then also judges what really flows through each fuse.
"""

import argparse
import sys
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING

from apportion.model.errors import ClusterError, InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.csv import add_csv_option, check_csv, write_csv
from apportion_orchestrator.cli.options.plot import add_plot_option, check_plot, write_plot
from apportion_orchestrator.cli.options.scenario import (
    add_scenario_options,
    solvable_scenario_from,
    trial_status,
)

if TYPE_CHECKING:
    from apportion.model.result import Result
    from apportion.model.scenario import Scenario
    from apportion_orchestrator.client.curves import Curves

_NETWORK_FLAGS = ("loss", "duplication", "delay", "jitter")


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_options(parser, optional=True)
    values.add_json_option(parser)
    add_csv_option(parser)
    add_plot_option(parser)
    add = parser.add_argument
    add("--seed", type=int, default=0, help="the same seed gives the same run (default: 0)")
    add("--loss", type=values.probability, metavar="P", help="of a link message (default: 0)")
    add("--duplication", type=values.probability, metavar="P", help="likewise (default: 0)")
    add("--delay", type=values.seconds, metavar="SECONDS", help="of any message (default: 0.001)")
    add(
        "--jitter", type=values.seconds, metavar="SECONDS", help="extra delay, at most (default: 0)"
    )
    values.add_timeout_option(parser, 3600.0, "give up after so much virtual time")
    add("--faults", action="store_true", help="inject changes and faults, then heal them")
    add("--seeds", type=values.positive, metavar="N", help="with --faults: try N seeds in a row")
    add("--redundant", action="store_true", help="with --faults: make up three orchestrators")
    add("--fleet", action="store_true", help="with --faults: links die and move, and costs raise")
    add("--overlap", action="store_true", help="with --faults: make up phases, limits and kinds")
    add("--site", action="store_true", help="with --faults: make up meters, cars and reloads")
    add("--verbose", action="store_true", help="log what happens, with virtual times")


def main(args: argparse.Namespace) -> int:
    from apportion.model.scenario import without_devices
    from apportion_orchestrator.simulator.storm import run_storm
    from apportion_orchestrator.views.text import print_result

    network = {
        name: getattr(args, name) for name in _NETWORK_FLAGS if getattr(args, name) is not None
    }
    if args.faults and network:
        raise InputError(f"--{next(iter(network))}: with --faults, the seed chooses the network")
    if (args.seeds or args.fleet) and not args.faults:
        raise InputError(f"--{'seeds' if args.seeds else 'fleet'} needs --faults")
    if args.redundant and (args.file is not None or not args.faults):
        raise InputError("--redundant needs --faults and no FILE; a FILE says `orchestrators: 3`")
    if args.overlap and (args.file is not None or not args.faults):
        raise InputError("--overlap needs --faults and no FILE; a FILE has its own limits")
    if args.site and (args.file is not None or not args.faults or args.fleet or args.overlap):
        raise InputError("--site needs --faults, and cannot go with FILE, --fleet or --overlap")
    if args.file is None and not args.faults:
        raise InputError("give a scenario FILE, or --faults to have the seed make one up")
    if args.faults and args.plot:
        raise InputError("--plot draws one negotiation, and --faults makes many: give one of them")
    check_plot(args.plot)
    scenario = None if args.file is None else without_devices(solvable_scenario_from(args))
    check_csv(args)
    if args.seeds:
        return _try_seeds(range(args.seed, args.seed + args.seeds), scenario, args)
    if scenario is None or args.faults:
        log = partial(_log, args)
        passed = run_storm(args.seed, scenario, log, **_family(args))
        result, curves = passed.result, None
        for limit in sorted(limit.value for limit in passed.needed):
            log(f"it needed this limit of the guarantees: {limit}")
    else:
        result, curves = _settle(scenario, network, args)
    write_csv(args, result)
    print_result(result, as_json=args.json)
    write_plot(args.plot, curves, result)
    return 0 if args.faults else trial_status(result)


def _family(args: argparse.Namespace) -> dict[str, bool]:
    return {name: getattr(args, name) for name in ("redundant", "fleet", "overlap", "site")}


def _log(args: argparse.Namespace, line: str) -> None:
    if args.verbose:
        print(line, file=sys.stderr)


def _settle(
    scenario: "Scenario", faults: dict[str, float], args: argparse.Namespace
) -> "tuple[Result, Curves | None]":
    from apportion_orchestrator.client.trading import RestWatch
    from apportion_orchestrator.simulator.broker import Network
    from apportion_orchestrator.simulator.cluster import Cluster

    network = Network(**faults)
    if network.delay + network.jitter > scenario.grace / 2:
        raise InputError(
            f"--delay and --jitter: together they must stay within half of the scenario's grace "
            f"({scenario.grace:g} s), or every agent counts as lost"
        )
    cluster = Cluster(scenario, args.seed, network, partial(_log, args))
    cluster.start(one_off=True)
    assert cluster.orchestrator is not None
    clock, watch = cluster.clock, RestWatch(scenario, cluster.orchestrator.monitor, args.timeout)
    ended = clock.run(args.timeout, lambda: cluster.finished or watch.has_come_to_rest(clock.now))
    if not ended and not watch.trading:
        raise ClusterError(f"not settled after {args.timeout:g} virtual seconds (--timeout)")
    return cluster.result(), cluster.curves() if args.plot and cluster.finished else None


def _try_seeds(seeds: range, scenario: "Scenario | None", args: argparse.Namespace) -> int:
    from apportion_orchestrator.simulator.ledger import Violation
    from apportion_orchestrator.simulator.limits import Limit
    from apportion_orchestrator.simulator.storm import run_storm
    from apportion_orchestrator.views.text import print_json

    failed, needed, timed = [], Counter[Limit](), Counter[str]()
    for seed in seeds:
        try:
            passed = run_storm(seed, scenario, partial(_log, args), **_family(args))
        except Violation as violation:
            failed.append(seed)
            kind = "".join(f" --{name}" for name, given in _family(args).items() if given)
            flags = f"--faults{kind} --seed {seed} --verbose"
            print(f"{violation}\n  replay it with {flags}", file=sys.stderr)
        else:
            needed.update(passed.needed)
            timed.update(passed.timed)
    if args.json:
        limits = {limit.name.lower(): needed[limit] for limit in Limit}
        print_json({"seeds": len(seeds), "failed": failed, "timed": timed, "needed": limits})
    else:
        print(f"{len(seeds) - len(failed):,} of {len(seeds):,} seeds kept every guarantee.")
        counts = (f"{timed[kind]:,} {kind}" for kind in ("cuts", "raises", "overdraws", "stalls"))
        print(f"Timed: {', '.join(counts)}.\n\n  seeds  needed this limit of the guarantees")
        for limit in Limit:
            print(f"{needed[limit]:7,}  {limit.value}")
    return 1 if failed else 0
