"""Compares the paper's replicator with Smith dynamics, on real nodes in virtual time.

    python examples/smith.py [PICTURE]        needs matplotlib, which `apportion[ui]` brings

Under the replicator, load flows to a neighbour in proportion to what that one has already. Under
Smith dynamics it does not, so an agent that starts with next to nothing catches up sooner.
"""

import sys

from matplotlib.figure import Figure

from apportion import Agent, Exponential, Scenario, solve
from apportion_orchestrator import simulate

TOTAL, STEP, SECONDS = 2800, 0.5, 30
SIZES = 750, 800, 1400, 1000, 900, 1700  # the paper's six agents with exponential costs
STARTS = 700, 750, 300, 200, 840, 10


def replicator(mine, theirs):
    return STEP * mine.w * theirs.w / TOTAL * (theirs.f - mine.f)


def smith(mine, theirs):
    """Scaled so that the two rules agree at an even split."""
    return STEP * mine.w / len(SIZES) * max(theirs.f - mine.f, 0)


scenario = Scenario(
    total=TOTAL,
    topology="ring",
    replicator={"drives_shares": True, "exact_after": None},  # no negotiation helps the rule
    agents=[
        Agent(id=f"a{k + 1}", max=size, start=start, cost=Exponential(a=size))
        for k, (size, start) in enumerate(zip(SIZES, STARTS, strict=True))
    ],
)
optimum = [agent.share for agent in solve(scenario).agents.values()]

figure = Figure(figsize=(12, 3.8), layout="constrained")
left, middle, right = figure.subplots(1, 3, sharex=True)
middle.sharey(left)
for name, flow, axes, style in (
    ("replicator", replicator, left, "-"),
    ("Smith", smith, middle, "--"),
):
    run = simulate(scenario, seconds=SECONDS, flow=flow)
    distance = abs(run.shares - optimum).max(axis=1)
    print(f"{name}: after {SECONDS} s, every share is within {distance[-1]:.2g} of the optimum")
    axes.plot(run.times, run.shares, label=run.names)
    axes.hlines(optimum, 0, SECONDS, colors="gray", linestyles=":", linewidth=0.8)
    axes.set(title=f"Shares: {name}", xlabel="seconds")
    right.semilogy(run.times, distance, style, color="black", label=name)
right.set(title="Largest distance from the optimum", xlabel="seconds")
right.legend()
figure.legend(*left.get_legend_handles_labels(), loc="outside left center")

picture = sys.argv[1] if len(sys.argv) > 1 else "smith.png"
figure.savefig(picture)
print(f"wrote {picture}")
