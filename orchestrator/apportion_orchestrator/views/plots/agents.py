"""One line for each agent, told apart by a marker and a name at its end as well as by colour."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from apportion.optimum.curves.arrays import Floats
from apportion_orchestrator.views.plots.canvas import CROWD

MOST_NAMED = 10

_NAMED_OF_MANY = 5
_TIE = 1e-9  # of the largest share: closer ones differ by rounding alone
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#7b4ea3",
    "#b8860b",
    "#c2477f",
    "#2a9dc9",
    "#6b4226",
    "#5f7f00",
    "#1f2328",
)
_MARKERS = "os^DvPX<>*"
_LABEL_GAP = 0.058  # of the axes' height


class LineStyle(NamedTuple):
    color: str
    marker: str


def styles_for(shares: Sequence[float]) -> dict[int, LineStyle]:
    """The agents to name, by place: all of a few, or of many one for each of five shares."""
    places = list(range(len(shares)))
    if len(places) > MOST_NAMED:
        levels = _levels(shares)
        picks = {round(k * (len(levels) - 1) / (_NAMED_OF_MANY - 1)) for k in range(_NAMED_OF_MANY)}
        places = [levels[pick][0] for pick in sorted(picks)] if levels else []
    return {place: pen_number(k) for k, place in enumerate(places)}


def pen_number(number: int) -> LineStyle:
    return LineStyle(_COLOURS[number], _MARKERS[number])


def tie_notes(shares: Sequence[float], named: Collection[int]) -> dict[int, str]:
    """For each named agent's label, the count of unnamed ones that end at its share."""
    notes = dict.fromkeys(named, "")
    for level in _levels(shares):
        here = [place for place in level if place in named]
        if here and len(level) > len(here):
            notes[here[0]] = f" and {len(level) - len(here):,} more"
    return notes


def crowd_note(shares: Sequence[float], named: Collection[int]) -> str:
    """Says of the named only what their `shares` bear out, however they were chosen."""
    if len(named) == len(shares):
        return ""
    levels = _levels(shares)
    met = [any(place in named for place in level) for level in levels]
    note = f"Named: {len(named)} of {len(shares):,} agents"
    if len(levels) == 1 and len(levels[0]) == len(shares):
        return f"{note}. All end at the same share."
    if len(levels) > 1 and met[0] and met[-1]:
        note += ", from the largest final share to the smallest"
    if any(tie_notes(shares, named).values()):
        note += ". “And more” counts the unnamed with the same final share"
    return f"{note}."


def _levels(shares: Sequence[float]) -> list[list[int]]:
    """The places of the known shares, largest first, with those that tie together."""
    known = [place for place, share in enumerate(shares) if not math.isnan(share)]
    margin = _TIE * max((abs(shares[place]) for place in known), default=0.0)
    levels: list[list[int]] = []
    for place in sorted(known, key=lambda place: -shares[place]):
        if not levels or shares[levels[-1][0]] - shares[place] > margin:
            levels.append([])
        levels[-1].append(place)
    return [sorted(level) for level in levels]


def draw_crowd(axes: Axes, x: Floats, rows: Floats, styles: dict[int, LineStyle]) -> None:
    """The agents that have no pen, in grey."""
    others = [np.column_stack([x, row]) for place, row in enumerate(rows) if place not in styles]
    if others:
        alpha = float(np.clip(4 / len(others) ** 0.55, 0.08, 0.6))
        crowd = LineCollection(others, colors=CROWD, linewidths=0.7, alpha=alpha, zorder=1.8)
        crowd.set_rasterized(len(others) * len(x) > 50_000)
        axes.add_collection(crowd)
        axes.autoscale_view()


def mark_along(axes: Axes, x: Floats, y: Floats, style: LineStyle, phase: float) -> None:
    """Markers on a line over time. `phase`, from 0 to 1, staggers those of lines that coincide."""
    at = (np.arange(8) + phase) / 8 * x[-1]
    axes.plot(
        at, y[np.searchsorted(x, at)], color=style.color, marker=style.marker, ms=5, ls="none"
    )


def label_ends(
    axes: Axes,
    ends: Sequence[tuple[float, float, str, LineStyle]],
    margin: float = 0.05,
    gap: float = _LABEL_GAP,
) -> None:
    """Name each (x, y) in the right margin, with a line to it unless x is NaN. Call this last."""
    low, high = axes.set_ylim(axes.get_ylim())
    ends = sorted(ends, key=lambda end: round((end[1] - low) / (high - low), 3), reverse=True)[::-1]
    heights = spread([(end[1] - low) / (high - low) for end in ends], gap)
    for (x, y, text, style), height in zip(ends, heights, strict=True):
        place = (1 + margin, height)
        leader = {"arrowstyle": "-", "color": style.color, "lw": 0.5, "shrinkA": 3, "shrinkB": 4}
        if not np.isnan(x):
            axes.annotate("", (x, y), place, textcoords="axes fraction", arrowprops=leader)
        axes.plot(
            *place,
            color=style.color,
            marker=style.marker,
            ms=5,
            transform=axes.transAxes,
            clip_on=False,
        )
        axes.annotate(
            text, place, (6, 0), "axes fraction", "offset points", va="center", fontsize=9
        )


def spread(heights: Sequence[float], gap: float) -> list[float]:
    """Ascending heights, moved as little as it takes to be `gap` apart and within 0 and 1."""
    groups: list[list[float]] = []

    def bottom(group: list[float]) -> float:
        size = gap * (len(group) - 1)
        return min(max(sum(group) / len(group) - size / 2, 0.0), 1 - size)

    for height in heights:
        groups.append([height])
        while any(bottom(a) + gap * len(a) > bottom(b) for a, b in pairwise(groups[-2:])):
            groups[-2:] = [groups[-2] + groups[-1]]
    return [bottom(group) + gap * k for group in groups for k in range(len(group))]
