"""Print a commented scenario to start from."""

import argparse
import sys

KINDS = {
    "robots": "a fleet shares work at the least battery drain",
    "chargers": "cars share what a building leaves of its fuse",
    "microgrid": "sun, a battery, the grid and a generator meet a load",
    "dispatch": "power stations meet a demand at the least fuel cost",
}


def configure(parser: argparse.ArgumentParser) -> None:
    meanings = "; ".join(f"{kind}: {meaning}" for kind, meaning in KINDS.items())
    parser.add_argument("kind", choices=KINDS, metavar="KIND", help=meanings)


def main(args: argparse.Namespace) -> int:
    from importlib.resources import files

    sys.stdout.buffer.write(files(__package__).joinpath(f"templates/{args.kind}.yaml").read_bytes())
    return 0
