"""The paper's map of the total cost over the feasible set of three agents.

The axes are two shares, and the third takes the rest. The map shows the exact cost, of which
sampling with the paper's 10⁸ points gives a picture.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation, UniformTriRefiner

from apportion.model.agent import Agent
from apportion.model.errors import InputError
from apportion.model.result import Result
from apportion.optimum.curves.arrays import CostArrays, Floats
from apportion.optimum.sampling import BestSample
from apportion_orchestrator.views.plots.canvas import INK, MUTED, canvas, short, with_unit

_SUBDIVISIONS = 6
_RED = "#d1242f"


def feasible_corners(agents: Sequence[Agent], total: float) -> Floats:
    """The corners of the feasible set as rows of three shares, anticlockwise in the first two."""
    if len(agents) != 3:
        raise InputError(
            f"--plot: the cost map needs exactly 3 agents, not {len(agents):,}; "
            "`run --plot` and `simulate --plot` draw any number"
        )
    lows, highs = np.array([(agent.min, agent.max) for agent in agents]).T
    # What each agent can really take, given the others' limits.
    least = np.maximum(lows, total - (highs.sum() - highs))
    most = np.minimum(highs, total - (lows.sum() - lows))
    if (most - least <= 1e-9 * np.maximum(np.abs(least), np.abs(most))).any():
        raise InputError("--plot: the limits leave an agent no choice, so there is no area to map")
    (a, b, c), (x, y, z) = least, most
    corners = np.array(
        [
            (x, total - x - c, c),
            (total - y - c, y, c),
            (a, y, total - a - y),
            (a, total - a - z, z),
            (total - b - z, b, z),
            (x, b, total - x - b),
        ]
    )
    distinct: Floats = corners[
        (np.abs(corners - np.roll(corners, 1, axis=0)) > 1e-9 * (most - least)).any(axis=1)
    ]
    return distinct


def plot_cost_map(
    path: Path, agents: Sequence[Agent], optimum: Result, best: BestSample | None
) -> None:
    assert optimum.total is not None  # only a site can lack one, and a site has no map
    corners = feasible_corners(agents, optimum.total)
    names = [short(agent.id) for agent in agents]
    with canvas(path, 8.6, 7.6) as figure:
        axes = figure.subplots()
        _draw_costs(axes, agents, corners, optimum.total)
        _draw_edges(axes, agents, corners)
        _mark(axes, agents, corners, optimum, best)
        axes.grid(False)
        axes.set_xlabel(with_unit(f"share of {names[0]}", optimum.unit))
        axes.set_ylabel(with_unit(f"share of {names[1]}", optimum.unit))
        amount = f"{optimum.total:,.8g} {short(optimum.unit or '')}".rstrip()
        axes.set_title(f"The cost of every feasible split of {amount}", size=13, pad=22)
        rest = f"{names[2]} takes the rest."
        axes.annotate(rest, (0, 1), (0, 7), "axes fraction", "offset points", color=MUTED)
        figure.legend(loc="outside lower left", labelspacing=0.9)


def _draw_costs(axes: Axes, agents: Sequence[Agent], corners: Floats, total: float) -> None:
    points, count = np.vstack([corners, corners.mean(axis=0)]), len(corners)
    fan = Triangulation(
        points[:, 0], points[:, 1], [(k, (k + 1) % count, count) for k in range(count)]
    )
    mesh = UniformTriRefiner(fan).refine_triangulation(subdiv=_SUBDIVISIONS)
    assert isinstance(mesh, Triangulation)
    costs = CostArrays(agents)
    shares = np.column_stack([mesh.x, mesh.y, total - mesh.x - mesh.y])
    cost = costs.values(np.clip(shares, costs.min, costs.max)).sum(axis=1)
    low, high = float(cost.min()), float(cost.max())
    shades = ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.72, 256)))
    if high - low <= 1e-10 * max(abs(low), abs(high)):
        axes.fill(*corners.T[:2], color=shades(0), label=f"every split costs {low:,.8g}")
        return
    levels = MaxNLocator(14).tick_values(low, high)
    filled = axes.tricontourf(mesh, cost, levels, cmap=shades)
    lines = axes.tricontour(mesh, cost, levels, colors=INK, linewidths=0.4, linestyles="solid")
    axes.clabel(lines, levels[2:-1:2], fontsize=8, fmt=lambda level: f"{level:,.10g}")
    axes.figure.colorbar(filled, ax=axes, label="total cost C(W)", aspect=30)


def _draw_edges(axes: Axes, agents: Sequence[Agent], corners: Floats) -> None:
    """Outline the set, and name the limit that makes each edge."""
    axes.fill(*corners.T[:2], fill=False, edgecolor=INK, linewidth=1.2, zorder=3)
    low, size = corners.min(axis=0), np.ptp(corners, axis=0)
    axes.set_xlim(low[0] - 0.1 * size[0], low[0] + 1.1 * size[0])
    axes.set_ylim(low[1] - 0.1 * size[1], low[1] + 1.1 * size[1])
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        middle, along = (start + end) / 2, (end - start) / size
        length = float(np.hypot(*along[:2]))
        if length < 0.18:
            continue
        held = int(np.abs(along).argmin())
        limit = "min" if middle[held] < low[held] + size[held] / 2 else "max"
        outward = np.array([along[1], -along[0]]) / length * size[:2]
        x, y = middle[:2] + 0.035 * outward
        axes.text(
            x,
            y,
            f"{short(agents[held].id)} at {limit}",
            rotation=(90, 0, -45)[held],
            transform_rotates_text=True,
            rotation_mode="anchor",
            ha="center",
            va="center",
            size=9,
            color=MUTED,
        )


def _mark(
    axes: Axes, agents: Sequence[Agent], corners: Floats, optimum: Result, best: BestSample | None
) -> None:
    def told(shares: Sequence[float]) -> str:
        pairs = zip(agents, shares, strict=True)
        return ",  ".join(f"{short(agent.id)} = {share:,.6g}" for agent, share in pairs)

    shares = [optimum.agents[agent.id].share for agent in agents]
    label = f"Optimum: cost {optimum.cost:,.8g}\n{told(shares)}"
    axes.plot(*shares[:2], "o", ms=14, mfc="none", mec=_RED, mew=2.2, zorder=5, label=label)
    if best is None:
        return
    shares = [best.shares[agent.id] for agent in agents]
    label = f"Best of {best.samples:,} samples: cost {best.cost:,.8g}\n{told(shares)}"
    axes.plot(*shares[:2], "x", ms=6, mew=1.8, color=INK, zorder=6, label=label)
    inward = np.where(shares[:2] > corners.mean(axis=0)[:2], -1, 1)
    axes.annotate(
        "best sample",
        (shares[0], shares[1]),
        (62 * inward[0], 34 * inward[1]),
        textcoords="offset points",
        ha="center",
        zorder=6,
        arrowprops={"arrowstyle": "-|>", "color": INK, "shrinkB": 9},
        bbox={"boxstyle": "round,pad=0.25", "facecolor": "white", "linewidth": 0, "alpha": 0.9},
    )
