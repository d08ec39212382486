"""Measures everything in one run, and prints the tables of docs/benchmarks.md."""

import argparse
import logging
import os
import platform
import re
from functools import partial
from importlib.metadata import version
from pathlib import Path

from apportion_orchestrator.local.processes import cores
from benchmarks import floor, footprint, messages, peers, reading, scale
from benchmarks.figures import table


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in ("aiomqtt", "disropt", "cvxpy"))
    return (
        f"{cores()} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()}, {packages}."
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help="only these, by their first word")
    parser.add_argument("--case", type=Path, help="where pglib_opf_case2853_sdet.m is")
    args = parser.parse_args()
    sections = {
        "Messages against ADMM": messages.measure,
        "Peers": peers.measure,
        "Floor": floor.measure,
        "Scale": partial(scale.measure, args.case),
        "Simulator": scale.measure_simulator,
        "Footprint": footprint.measure,
        "Reading and solving": reading.measure,
    }
    logging.getLogger("apportion").setLevel(logging.ERROR)
    print(machine())
    missed = 0
    for title, measure in sections.items():
        if not args.sections or title.split()[0].lower() in args.sections:
            figures = measure()
            missed += sum(figure.met is False for figure in figures)
            print(f"\n### {title}\n\n{table(figures)}", flush=True)
    return 1 if missed else 0


if __name__ == "__main__":
    raise SystemExit(main())
