"""Measures everything in one run, and prints the tables of docs/benchmarks.md."""

import argparse
import logging
import os
import platform
import re
import signal
import sys
from contextlib import closing
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from apportion.model.scenario import DEFAULT_GRACE
from apportion_orchestrator.local.processes import cores
from benchmarks import (
    changes,
    chargers,
    coupled,
    failover,
    fleets,
    floor,
    footprint,
    messages,
    overlap,
    peers,
    quality,
    reading,
    scale,
    sites,
    spread,
    step,
    week,
)
from benchmarks.figures import table
from benchmarks.runner import Part, run_parts

PACKAGES = ("aiomqtt", "disropt", "cvxpy", "pyscipopt")


def installed(name: str) -> str:
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:  # only some sections need it
        return f"no {name}"


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(map(installed, PACKAGES))
    return (
        f"{cores()} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()}, {packages}."
    )


def all_sections(case: Path | None, grace: float, days: int) -> dict[str, list[Part]]:
    """Each limit is about three times what the part takes on two idle cores."""
    return {
        "Messages against ADMM": [Part("messages", messages.measure, 200)],
        "Peers": [
            Part("DISROPT", peers.measure, 400),
            Part("CVXPY", peers.against_cvxpy, 60),
        ],
        "Changes": [
            Part("100 agents", partial(changes.compare, 100, 5), 200),
            Part("300 agents", partial(changes.compare, 300, 3), 360),
            Part("1,000 agents", partial(changes.compare, 1000, 1), 600),
            Part("release before", changes.against_the_last_release, 480),
            Part("a stream of totals", changes.measure_stream, 180),
            Part("5,000 agents", changes.crowd, 540),
        ],
        "Floor": [Part("floor", floor.measure, 300)],
        "Scale": [Part("scale", partial(scale.measure, case), 600)],
        "Redundancy": [
            Part("1,000 agents on three servers", spread.measure, 300),
            Part("failover", failover.measure, 210),
            Part("least grace", failover.measure_least, 90),
        ],
        "Fleets that move": [
            Part("100 moving robots", fleets.measure_moving, 300),
            Part("cuts past a fault", fleets.measure_cuts, 180),
            Part("a one-way ring", fleets.measure_one_way, 300),
            Part("5,000 agents under load", fleets.measure_crowd, 600, timed=False),
            Part("20 swarms", fleets.measure_swarm, 480, timed=False),
        ],
        "Step of the paper": [Part("step", step.measure, 90, timed=False)],
        "Simulator": [Part("simulator", scale.measure_simulator, 720, timed=False)],
        "Week in a real garage": [Part("week", week.measure, 480, timed=False)],
        "Quality against SCIP": [Part("quality", quality.measure, 360, timed=False)],
        "Overlap": [
            Part("convex problems", overlap.measure_convex, 360, timed=False),
            Part("sites against SCIP", overlap.measure_sites, 600, timed=False),
            Part("messages for a change", overlap.measure_changes, 90, timed=False),
            Part("ADMM", coupled.against_admm, 600, timed=False),
            *(
                Part(f"week, {wiring}", partial(week.measure_phases, wiring), 600, timed=False)
                for wiring in week.WIRINGS
            ),
            Part("chargers", partial(chargers.measure, grace), 1200),
            Part("robots", partial(coupled.measure_robots, grace), 300),
            Part("CVXPY", coupled.against_cvxpy, 180),
        ],
        "Site": [
            Part("days", partial(sites.measure_days, days), 30 + 75 * days, timed=False),
            Part("waits", sites.measure_waits, 120, timed=False),
            Part("turns", sites.measure_turns, 240, timed=False),
            Part("deadband", sites.measure_deadband, 30, timed=False),
            Part("100 chargers", sites.measure_crowd, 300),
        ],
        "Footprint": [Part("footprint", footprint.measure, 420)],
        "Reading and solving": [Part("reading", reading.measure, 360)],
    }


def choose(sections: dict[str, list[Part]], names: list[str]) -> dict[str, list[Part]]:
    """A name is a section's first word, or `section:part`. With none, all are chosen."""

    def word(title: str) -> str:
        return title.split()[0].rstrip(",").lower()

    titles = {word(title): title for title in sections}
    for name in names:
        section, colon, part = name.partition(":")
        if section not in titles:
            raise ValueError(f"no section {section!r}; there are: {', '.join(titles)}")
        parts = dict.fromkeys(word(each.name) for each in sections[titles[section]])
        if colon and part not in parts:
            raise ValueError(f"{section} has no part {part!r}; there are: {', '.join(parts)}")
    chosen = {
        title: [
            part
            for part in sections[title]
            if not names or section in names or f"{section}:{word(part.name)}" in names
        ]
        for section, title in titles.items()
    }
    return {title: parts for title, parts in chosen.items() if parts}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help="only these, by their first word, or section:part"
    )
    parser.add_argument("--case", type=Path, help="where pglib_opf_case2853_sdet.m is")
    parser.add_argument(
        "--grace",
        type=float,
        default=DEFAULT_GRACE,
        help="for `overlap`, on a busy machine",
    )
    parser.add_argument(
        "--days", type=int, default=2, help="how many garages `site` plays, each for a virtual day"
    )
    args = parser.parse_args()
    if args.days < 1:
        parser.error("--days: at least 1")
    try:
        chosen = choose(all_sections(args.case, args.grace, args.days), args.sections)
    except ValueError as error:
        parser.error(str(error))
    if args.case is not None and not args.case.is_file():
        parser.error(f"--case: there is no file {args.case}")
    logging.getLogger("apportion").setLevel(logging.ERROR)
    print(machine())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the running part is ended too
    missed = 0
    with closing(run_parts([part for each in chosen.values() for part in each], cores())) as done:
        for title, parts in chosen.items():
            figures = [figure for _ in parts for figure in next(done)]
            missed += sum(figure.met is False for figure in figures)
            print(f"\n### {title}\n\n{table(figures)}", flush=True)
    return 1 if missed else 0


if __name__ == "__main__":
    raise SystemExit(main())
