"""Draw a recording of `apportion watch`: the shares over time, and the latest negotiation."""

import argparse
import sys
from pathlib import Path

from apportion.model.errors import InputError
from apportion_orchestrator.cli.options.plot import check_plot


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="what `watch` recorded or printed")
    parser.add_argument(
        "--plot",
        "--out",
        type=Path,
        metavar="FILE",
        help="a .png, .svg or .pdf file to write (default: the recording's name, with .png)",
    )


def main(args: argparse.Namespace) -> int:
    from apportion_orchestrator.recording.reader import read_recording

    out: Path = args.plot or args.file.parent / f"{args.file.stem}.png"
    check_plot(out)
    if out.exists() and args.file.exists() and out.samefile(args.file):
        raise InputError(f"--plot: {out} is the recording itself; give another name")
    recording = read_recording(args.file)
    if recording.unfinished is not None:
        print(
            f"warning: {args.file}, line {recording.unfinished}: unfinished, left out",
            file=sys.stderr,
        )

    from apportion_orchestrator.views.plots.timeline import plot_recording

    plot_recording(out, recording)
    print(out)
    return 0
