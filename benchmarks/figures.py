"""One line of the benchmark's table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """`plain` is the figure with `rounds: 0`. `met` is None where there is no target."""

    what: str
    measured: str
    plain: str = ""
    target: str = ""
    met: bool | None = None


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def table(figures: list[Figure]) -> str:
    lines = ["| | measured | with `rounds: 0` | target | |", "|---|---|---|---|---|"]
    for figure in figures:
        verdict = {None: "", True: "met", False: "**missed**"}[figure.met]
        cells = (figure.what, figure.measured, figure.plain, figure.target, verdict)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
