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
    """Columns that no figure fills are left out."""
    verdicts = {None: "", True: ": met", False: ": **missed**"}
    rows = [("", "measured", "with `rounds: 0`", "target")]
    rows += [(f.what, f.measured, f.plain, f.target + verdicts[f.met]) for f in figures]
    columns = [(head, "---", *cells) for head, *cells in zip(*rows, strict=True) if any(cells)]
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
