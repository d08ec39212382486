"""The `--plot` flag, and the checks that spare a run whose plot could not be written."""

import argparse
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from apportion.model.errors import ClusterError, InputError

if TYPE_CHECKING:
    from apportion.model.result import Result
    from apportion.model.scenario import Scenario
    from apportion_orchestrator.client.curves import Curves

SUFFIXES = (".png", ".svg", ".pdf")


def add_plot_option(parser: argparse.ArgumentParser, what: str = "the negotiation") -> None:
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw {what} to a .png, .svg or .pdf file"
    )


def require_ui(who_needs: str, *packages: str) -> None:
    """Raise InputError, with the install command, unless these packages are installed."""
    if not all(map(find_spec, packages)):
        raise InputError(
            f"{who_needs} the extra `ui`. In a checkout of Apportion, run: pip install '.[ui]'\n"
            "Or, with the URL of its repository: pip install 'apportion[ui] @ git+URL'"
        )


def check_plot(path: Path | None) -> None:
    """Raise InputError unless a plot can be written there. This loads and leaves nothing."""
    if path is None:
        return
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"--plot: {path} must end in .png, .svg or .pdf")
    require_ui("plots need", "matplotlib")
    try:
        with path.open("r+b") if path.exists() else tempfile.TemporaryFile(dir=path.parent):
            pass
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"--plot: cannot write {path}: {cause}") from None


def check_traces(path: Path | None, scenario: "Scenario") -> None:
    if path is not None and not scenario.traces:
        raise InputError("--plot draws the agents' traces, and the scenario says `traces: false`")


def write_plot(path: Path | None, curves: "Curves | None", result: "Result") -> None:
    """Draw the negotiation that led to a result, if a plot was asked for."""
    if path is None:
        return
    if result.state == "trading":
        raise ClusterError(
            f"--plot: {path} was not written: it draws a negotiation, and these agents only trade. "
            "Record a live cluster with `apportion watch --record`, and draw that"
        )
    if result.total is None or result.limits or any(a.phases for a in result.agents.values()):
        raise ClusterError(
            f"--plot: {path} was not written: it draws the replicator, which needs one total, and "
            "no phases or `limits`. Record a live cluster with `apportion watch --record`, and "
            "draw that"
        )
    if curves is None:
        raise ClusterError(f"--plot: {path} was not written: not every agent's trace arrived")

    from apportion_orchestrator.views.plots.negotiation import plot_negotiation

    limits = {name: agent.limit for name, agent in result.agents.items()}
    plot_negotiation(path, curves, result.unit, limits)
