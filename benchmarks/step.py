"""How many rounds the paper's equation needs with the paper's own Δt, computed in one place."""

from collections.abc import Iterator

from apportion import Scenario, load, solve
from benchmarks.figures import Figure
from benchmarks.instances import EXAMPLES

STEPS = {"exponential": 1e-4, "quadratic": 1e-3}
TOLERANCES = {"1%": 1e-2, "0.1%": 1e-3, "1e-6": 1e-6}


def iterates(scenario: Scenario, step: float) -> Iterator[list[float]]:
    """w_i += Δt · w_i · Σ_j w_j · (f_i − f_j) / total, on a ring, from an even split at round 0."""
    count, rate = len(scenario.agents), step / scenario.total
    w = [scenario.total / count] * count
    while True:
        yield w
        f = [-agent.marginal(share) for agent, share in zip(scenario.agents, w, strict=True)]
        gains = [rate * w[i] * w[i - 1] * (f[i] - f[i - 1]) for i in range(count)]
        w = [w[i] + gains[i] - gains[i + 1 - count] for i in range(count)]


def rounds_until(scenario: Scenario, step: float, tolerances: list[float]) -> Iterator[int]:
    """For each falling tolerance, the first round with every share that near the optimum."""
    best, rounds = solve(scenario).agents.values(), enumerate(iterates(scenario, step))
    optimum = [agent.share for agent in best]
    for tolerance in tolerances:
        for number, shares in rounds:
            if all(abs(w / x - 1) <= tolerance for w, x in zip(shares, optimum, strict=True)):
                yield number
                break


def measure() -> Iterator[Figure]:
    for kind, step in STEPS.items():
        scenario = load(EXAMPLES / f"paper-{kind}-6.yaml")
        counts = rounds_until(scenario, step, list(TOLERANCES.values()))
        cells = (f"{count:,} to {name}" for name, count in zip(TOLERANCES, counts, strict=True))
        yield Figure(f"{kind} costs, Δt = {step:g}: rounds", "; ".join(cells))
