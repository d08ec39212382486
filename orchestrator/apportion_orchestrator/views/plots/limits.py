"""Sums against their limits over time: each row's, and where any is over."""

import re

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from apportion.model.result import spare_of
from apportion.optimum.curves.arrays import Floats
from apportion_orchestrator.recording.reader import Recording
from apportion_orchestrator.views.plots import agents
from apportion_orchestrator.views.plots.canvas import MUTED, short, with_unit

MOST_DRAWN = 5

_OVER = "#c4281c"
_OVERLAPS = re.compile(r"^limit |/L[123]$")


def mark_over(axes: Axes, x: Floats, sums: Floats, limits: Floats) -> bool:
    """Shade where a sum is above its limit, and return whether it ever is."""
    over = _over(sums, limits)
    if over.any():
        shade = axes.fill_between(x, limits, sums, over.tolist(), label="over", zorder=2.5)
        shade.set(color=_OVER, alpha=0.45, linewidth=1.5)  # the edge shows one of a moment
    return bool(over.any())


def draw_groups(axes: Axes, x: Floats, recording: Recording, *, kinds: bool = False) -> None:
    """Of many, those that were furthest over their max, and then those longest on it."""
    names = list(recording.groups)
    values = np.full((2 * len(names), len(recording.moments)), np.nan)
    for column, moment in enumerate(recording.moments):
        values[: len(moment.groups), column] = moment.groups
    sums, limits, lasting = values[::2], values[1::2], np.diff(x)[::2]
    highest = np.nan_to_num(sums - limits, nan=-np.inf).max(axis=1)
    full = (sums >= limits) @ lasting
    asked = [k for k, name in enumerate(names) if (name in recording.kinds) == kinds]
    known = [k for k in asked if np.isfinite(highest[k])]
    plain = not any(_OVERLAPS.search(names[k]) for k in asked)
    title = "Totals" if kinds else "Groups" if plain else "Limits"
    most = MOST_DRAWN if plain else MOST_DRAWN + 1  # so that two groups fit with all their phases
    drawn = sorted(sorted(known, key=lambda k: (-highest[k], -full[k]))[:most])
    labels = []
    for turn, place in enumerate(drawn):
        style = agents.pen_number(turn)
        load, limit = np.repeat(sums[place], 2), np.repeat(limits[place], 2)
        axes.plot(x, load, color=style.color, lw=3.5, alpha=0.45, solid_capstyle="butt")
        axes.plot(x, limit, color=style.color, lw=1.2, linestyle="--")
        agents.mark_along(axes, x, load, style, (turn + 0.5) / len(drawn))
        end = int(np.flatnonzero(np.isfinite(load))[-1])
        name = short(names[place])
        if mark_over(axes, x, load, limit):
            name += ", over" if _over(load, limit)[end] else ", was over"
        labels.append((x[end], load[end], name, style))
    axes.set(title=title, ylabel=with_unit("sum", recording.unit), ymargin=0.12)
    note = f"Dashed: the {'total' if kinds else 'max'}."
    if len(drawn) < len(asked):
        note += f" Drawn: {len(drawn)} of {len(asked):,} {title.lower()}."
        note += _left_out([k for k in known if k not in drawn], sums, limits)
    axes.set_title(note, loc="right", size=9, weight="normal", color=MUTED)
    agents.label_ends(axes, labels, margin=0.015, gap=0.09)


def _left_out(places: list[int], sums: Floats, limits: Floats) -> str:
    """Many groups may tie on their max, and those that are not drawn must not seem to have room."""
    over = sum(_over(sums[k], limits[k]).any() for k in places)
    reached = sum((np.isfinite(sums[k]) & ~_over(limits[k], sums[k])).any() for k in places) - over
    counts = [f"{n:,} {what}" for n, what in ((over, "went over it"), (reached, "reached it")) if n]
    return f" Of the others, {' and '.join(counts) or 'none came closer to it'}."


def _over(sums: Floats, limits: Floats) -> NDArray[np.bool_]:
    """Beyond rounding, as a result judges it."""
    return np.array([spare_of(*pair) > 0 for pair in zip(sums, limits, strict=True)])
