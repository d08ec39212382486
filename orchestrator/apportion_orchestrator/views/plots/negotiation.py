"""The paper's three panels: shares, total cost and fitness, round by round.

The replicator's rounds run from 0 to 1 on the horizontal axis. A band to their right stands for
consensus, which has no rounds to show: only the step to the final values.
"""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from apportion.model.result import Limit
from apportion.optimum.curves.arrays import Floats
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.views.plots import agents
from apportion_orchestrator.views.plots.canvas import BAND, INK, MUTED, canvas, short, with_unit

HEIGHT_INCHES = 4.9

_FINAL, _EDGE = 1.28, 1.36
_ROUNDS_WITH_A_MARK_EACH = 12
_LIMIT_NOTES = {None: "", "min": ", at min", "max": ", at max", "off": ", off"}


def plot_negotiation(
    path: Path, curves: Curves, unit: str | None, limits: Mapping[str, Limit | None]
) -> None:
    with canvas(path, width_inches(curves.names), HEIGHT_INCHES) as figure:
        draw_negotiation(figure, curves, unit, limits)


def width_inches(names: Iterable[str]) -> float:
    """Long names widen the figure, and leave the panels as they are."""
    return 13.6 + 0.17 * max(len(short(name)) for name in names)


def draw_negotiation(
    figure: FigureBase,
    curves: Curves,
    unit: str | None,
    limits: Mapping[str, Limit | None],
    used: Mapping[str, agents.LineStyle] | None = None,
) -> None:
    """`limits` says which agents end at one, and so need not reach the common fitness.

    `used` are the pens, by name, that agents have elsewhere in the figure.
    """
    shares, cost, fitness = panels = figure.subplots(1, 3)
    scale = _Scale(curves)
    for axes in panels:
        scale.draw(axes)
    styles = {k: used[name] for k, name in enumerate(curves.names) if used and name in used}
    styles = styles or agents.styles_for(curves.final_shares)
    names = {k: short(curves.names[k]) for k in styles}
    bounds = {k: _LIMIT_NOTES[limits.get(curves.names[k])] for k in styles}
    ties = agents.tie_notes(curves.final_shares, styles)
    # Agents with one share need not have one fitness, or be at the same limit.
    of_shares = {k: names[k] + (ties[k] or bounds[k]) for k in styles}
    of_fitness = {k: names[k] + bounds[k] for k in styles}
    for axes, rows, finals, labels in (
        (shares, curves.shares, curves.final_shares, of_shares),
        (fitness, curves.fitness, curves.final_fitness, of_fitness),
    ):
        whole = np.column_stack([rows, finals])
        agents.draw_crowd(axes, np.append(scale.x, _FINAL), whole, styles)
        for turn, (place, style) in enumerate(styles.items()):
            _draw_line(axes, scale.x, whole[place], style, turn / len(styles))
        _keep_rounding_flat(axes)
        agents.label_ends(
            axes, [(_FINAL, finals[k], labels[k], style) for k, style in styles.items()]
        )
    _draw_line(
        cost, scale.x, np.append(curves.cost, curves.final_cost), agents.LineStyle(INK, "o"), None
    )
    _keep_rounding_flat(cost)
    shares.set(title="(a) Shares", ylabel=with_unit("share w", unit))
    cost.set(title="(b) Total cost", ylabel="cost C(W)")
    fitness.set(title="(c) Fitness", ylabel="fitness f = − marginal cost")
    figure.suptitle(_headline(curves, unit), x=0.008, ha="left", fontsize=13, fontweight="bold")
    caption = f"{_story(curves)}\n{agents.crowd_note(curves.final_shares, styles)}".rstrip()
    figure.supxlabel(caption, x=0.008, ha="left", fontsize=9, color=MUTED)


class _Scale:
    """Linear, or logarithmic where nearly all happens in the first few of many rounds."""

    def __init__(self, curves: Curves) -> None:
        self._last = last = max(curves.rounds)
        shares = np.array(curves.shares)
        to_go = np.abs(shares - shares[:, -1:]).sum(axis=0)
        nearly_there = curves.rounds[int(np.argmax(to_go <= 0.1 * to_go[0]))]
        self._log = last >= 30 and nearly_there < last / 6
        self.x = np.array([self._place(number) for number in curves.rounds])

    def _place(self, number: int) -> float:
        if not self._last:
            return 1.0
        return math.log(number + 1, self._last + 1) if self._log else number / self._last

    def _ticks(self) -> list[int]:
        if self._log:
            digits = len(str(self._last))
            ticks = [0, *(10**k for k in range(0, digits, 1 + digits // 7))]
        else:
            locator = MaxNLocator(4 if self._last > 9999 else 5, integer=True, steps=[1, 2, 5, 10])
            ticks = [round(tick) for tick in locator.tick_values(0, self._last)]
        clear = 1 - 0.04 * len(f"{self._last:,}") - 0.02
        return [*(tick for tick in ticks if tick >= 0 and self._place(tick) < clear), self._last]

    def draw(self, axes: Axes) -> None:
        axes.axvspan(1, _EDGE, color=BAND, linewidth=0, zorder=0)
        axes.axvline(1, color=MUTED, linewidth=0.9, linestyle=(0, (4, 3)), zorder=1)
        axes.set_ymargin(0.09)
        phases = {"consensus": (1 + _EDGE) / 2}
        if self._last:
            phases["replicator"] = 0.5
            ticks = {self._place(tick): f"{tick:,}" for tick in self._ticks()}
            axes.set_xlabel("round (logarithmic)" if self._log else "round")
        else:
            ticks = {1.0: "start"}
        axes.set_xticks([*ticks, _FINAL], [*ticks.values(), "final"])
        axes.set_xlim(-0.03 if self._last else 0.96, _EDGE)
        for text, x in phases.items():
            top = axes.get_xaxis_transform()
            label = axes.text(x, 0.99, text, transform=top, ha="center", va="top", size=8)
            label.set(color=MUTED, bbox={"fc": BAND if x > 1 else "white", "lw": 0, "pad": 1})


def _draw_line(
    axes: Axes, x: Floats, y: Floats, style: agents.LineStyle, phase: float | None
) -> None:
    """`y` ends with the final value. `phase` staggers the markers of lines that coincide."""
    marked = list(range(len(x)))
    if len(x) > _ROUNDS_WITH_A_MARK_EACH:
        wanted = [0.0, 1.0] if phase is None else (np.arange(5) + phase) / 5
        marked = sorted({int(np.abs(x - place).argmin()) for place in wanted})
    axes.plot(x, y[:-1], color=style.color, marker=style.marker, ms=4, markevery=marked, lw=1.5)
    axes.plot([x[-1], _FINAL], y[-2:], color=style.color, linestyle=":", lw=1.5)
    axes.plot(_FINAL, y[-1], color=style.color, marker=style.marker, ms=6.5, mec="white", mew=0.6)


def _keep_rounding_flat(axes: Axes) -> None:
    """Values that differ only by rounding must not fill the panel."""
    low, high = axes.get_ylim()
    if high - low < 1e-9 * (size := max(abs(low), abs(high))):
        axes.set_ylim(low - 0.05 * size, high + 0.05 * size)


def _headline(curves: Curves, unit: str | None) -> str:
    count = len(curves.names)
    who = "1 agent takes" if count == 1 else f"{count:,} agents split"
    size = math.fsum(map(abs, curves.final_shares))
    total = math.fsum(curves.final_shares)
    amount = f"{total if abs(total) > 1e-12 * size else 0:,.8g} {short(unit or '')}".rstrip()
    return f"Revision {curves.revision}: {who} {amount} at a cost of {curves.final_cost:,.8g}"


def _story(curves: Curves) -> str:
    if rounds := max(curves.rounds):
        return (
            f"Dashed: the hand-over, by round {rounds:,}, at a cost of {curves.cost[-1]:,.8g}. "
            "The replicator ignores limits; consensus keeps them."
        )
    return "The replicator took no rounds: consensus alone found the shares."
