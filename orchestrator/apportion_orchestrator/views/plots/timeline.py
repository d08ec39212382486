"""A recording as a figure: the total and the shares over time, above the latest negotiation."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from numpy.typing import NDArray

from apportion.optimum.curves.arrays import Floats
from apportion_orchestrator.recording.reader import Recording
from apportion_orchestrator.views.plots import agents
from apportion_orchestrator.views.plots.canvas import CROWD, INK, MUTED, canvas, short, with_unit
from apportion_orchestrator.views.plots.limits import draw_groups, mark_over
from apportion_orchestrator.views.plots.negotiation import (
    HEIGHT_INCHES,
    draw_negotiation,
    width_inches,
)

_OWN_INCHES = 6.4
_GROUPS_INCHES = 2.8
_TIME_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))


def plot_recording(path: Path, recording: Recording) -> None:
    width = width_inches([*recording.names, *recording.groups])
    height = _OWN_INCHES + _GROUPS_INCHES * (_has_limits(recording) + bool(recording.kinds))
    if recording.curves is None:
        with canvas(path, width, height) as figure:
            draw_timeline(figure, recording)
        return
    with canvas(path, width, height + HEIGHT_INCHES) as figure:
        grid = figure.add_gridspec(2, 1, height_ratios=(height, HEIGHT_INCHES))
        styles = draw_timeline(figure.add_subfigure(grid[0]), recording)
        below = figure.add_subfigure(grid[1])
        draw_negotiation(below, recording.curves, recording.unit, recording.limits, styles)


def _has_limits(recording: Recording) -> bool:
    return len(recording.groups) > len(recording.kinds)


def draw_timeline(figure: FigureBase, recording: Recording) -> dict[str, agents.LineStyle]:
    """Returns the pens of the agents that it named."""
    heights = (1, *[1.8] * (_has_limits(recording) + bool(recording.kinds)), 2.6)
    panels = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    totals, shares = panels[0], panels[-1]
    moments, start = recording.moments, recording.moments[0].time
    span = max(recording.end - start, 1.0)
    seconds, unit = next((each for each in _TIME_UNITS if span > 3 * each[0]), (1, "seconds"))
    edges = (np.array([*(moment.time for moment in moments), start + span]) - start) / seconds
    x = np.repeat(edges, 2)[1:-1]  # each moment is a level stretch, up to the next
    allocated = np.repeat([moment.allocated for moment in moments], 2)
    total = np.repeat([moment.total for moment in moments], 2)
    totals.plot(x, allocated, color="#8fbfdf", lw=4, solid_capstyle="butt", label="allocated")
    word = "capacity used" if recording.kinds else "allocated"
    if np.isfinite(total).any():
        totals.plot(x, total, color=INK, lw=1.2, linestyle="--", label="total")
        word = "total"
    totals.set(title=word.capitalize(), ylabel=with_unit(word, recording.unit), ymargin=0.2)
    mark_over(totals, x, allocated, total)
    for axes in panels:
        _mark_gaps(axes, x, np.isnan(allocated))
        for times, label, dashes in (
            (recording.losses, "agent lost", ":"),
            (recording.joins, "agent joined", "-."),
            (recording.takeovers, "takeover", "-"),
        ):
            if times:
                at, tall = (np.array(times) - start) / seconds, axes.get_xaxis_transform()
                axes.vlines(at, 0, 1, MUTED, dashes, label, transform=tall, lw=0.9, zorder=1)
    totals.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=7, borderaxespad=0)
    began = f"{datetime.fromtimestamp(start, UTC):%Y-%m-%d %H:%M:%S} UTC"
    title, word = ("Capacity used, by agent", "used") if recording.kinds else ("Shares", "share")
    shares.set(title=title, ylabel=with_unit(word, recording.unit), xlim=(0, edges[-1]))
    shares.set_xlabel(f"{unit} since {began}")
    if recording.kinds:
        draw_groups(panels[1], x, recording, kinds=True)
    if _has_limits(recording):
        draw_groups(panels[-2], x, recording)
    styles = _draw_shares(shares, x, recording)
    title = f"Cluster {short(recording.cluster)} over time"
    figure.suptitle(title, x=0.008, ha="left", fontsize=13, fontweight="bold")
    return styles


def _mark_gaps(axes: Axes, x: Floats, unknown: NDArray[np.bool_]) -> None:
    if unknown.any():
        tall = axes.get_xaxis_transform()
        gaps = axes.fill_between(x, 0, 1, unknown.tolist(), transform=tall, label="no data")
        gaps.set(facecolor="none", edgecolor=CROWD, hatch="///", linewidth=0.8, alpha=0.5)


def _draw_shares(axes: Axes, x: Floats, recording: Recording) -> dict[str, agents.LineStyle]:
    names = list(recording.names)
    levels = np.full((len(names), len(recording.moments)), np.nan)
    for column, moment in enumerate(recording.moments):
        levels[: len(moment.shares), column] = moment.shares
    rows = np.repeat(levels, 2, axis=1)
    ends = [len(x) - 1 - int(np.isfinite(row)[::-1].argmax()) for row in rows]
    finals = [float(row[end]) for row, end in zip(rows, ends, strict=True)]
    # An agent that is gone has no final share, so it neither ranks nor ties with those that stay.
    last = max(
        (end for end, final in zip(ends, finals, strict=True) if np.isfinite(final)), default=0
    )
    ranked = [final if end == last else np.nan for end, final in zip(ends, finals, strict=True)]
    styles = agents.styles_for(ranked)
    ties = agents.tie_notes(ranked, styles)
    note = agents.crowd_note(ranked, styles)
    if recording.pruned:
        note += " Early guests are left out."
    axes.set_title(note, loc="right", size=9, weight="normal", color=MUTED)
    agents.draw_crowd(axes, x, rows, styles)
    labels = []
    for turn, (place, style) in enumerate(styles.items()):
        row, end = rows[place], ends[place]
        if np.isnan(finals[place]):  # it was there only in moments that have been merged
            continue
        axes.plot(x, row, color=style.color, lw=1.5)
        agents.mark_along(axes, x, row, style, (turn + 0.5) / len(styles))
        gone = end < last
        if gone:
            axes.plot(x[end], row[end], color=style.color, marker="x", ms=8, mew=1.8)
        why_gone = recording.aside.get(names[place], "lost")
        name = short(names[place]) + (f", {why_gone}" if gone else ties[place])
        labels.append((float("nan") if gone else x[end], finals[place], name, style))
    agents.label_ends(axes, labels, margin=0.015)
    return {names[place]: style for place, style in styles.items()}
