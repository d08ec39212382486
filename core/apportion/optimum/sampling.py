"""The paper's check by Monte Carlo: draw feasible allocations uniformly, and keep the cheapest.

Drawing all shares but one within their limits, and keeping the draws that leave the last within
its own, is uniform but accepts almost nothing with many agents or a total near a limit. So each
share is drawn with a density proportional to exp(−tilt·w), with one tilt for all, chosen to make
the expected sum the total. Given the sum, that product of densities depends on the last share
alone, and accepting with probability exp(−tilt·(last − its min)) cancels it exactly. About one
draw in √n is then accepted, or more.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from apportion.model.errors import InputError
from apportion.model.feasibility import ROUNDING
from apportion.model.scenario import Scenario, require_described, require_feasible, require_plain
from apportion.optimum.curves.arrays import CostArrays, Floats

_CHUNK_NUMBERS = 2**18


@dataclass(frozen=True)
class BestSample:
    """The cheapest of `samples` allocations."""

    samples: int
    seed: int
    cost: float
    shares: dict[str, float]


def monte_carlo(scenario: Scenario, samples: int, *, seed: int = 0) -> BestSample:
    """Draw feasible allocations in bounded memory. The same seed gives the same answer."""
    if samples < 1:
        raise InputError(f"the number of samples must be at least 1, not {samples}")
    if seed < 0:
        raise InputError(f"the seed must be at least 0, not {seed}")
    agents = require_described(scenario, "scenario")
    require_plain(scenario, "sampling")
    require_feasible(scenario, "scenario")
    costs = CostArrays(agents)
    best_cost, best = math.inf, costs.min
    for chunk in feasible_samples(costs.min, costs.max, scenario.numeric_total, samples, seed):
        sums = costs.values(chunk).sum(axis=1)
        if sums.min() < best_cost:
            best_cost, best = float(sums.min()), chunk[sums.argmin()]
    shares = {agent.id: share for agent, share in zip(agents, best.tolist(), strict=True)}
    return BestSample(samples, seed, best_cost, shares)


def feasible_samples(
    lows: Floats, highs: Floats, total: float, count: int, seed: int
) -> Iterator[Floats]:
    """Yield `count` uniform allocations, as rows of chunks; one, if no other is feasible."""
    above_lows = math.fsum([total, *(-lows).tolist()])
    below_highs = math.fsum([-total, *highs.tolist()])
    # Measure from the nearer limits, so that the tilt is never negative.
    corner, sign = (lows, 1.0) if above_lows <= below_highs else (highs, -1.0)
    room = min(above_lows, below_highs)
    if room <= ROUNDING * max(abs(total), np.abs(corner).sum()):
        yield corner[np.newaxis]
        return
    # In units of the room, which no agent can take more of.
    widths = np.minimum(highs - lows, room) / room
    tilt, last = _tilt(widths), int(widths.argmax())
    reach = np.expm1(-tilt * widths)
    random = np.random.default_rng(seed)
    rows = max(min(_CHUNK_NUMBERS // len(widths), 16 * count), 1)
    while count:
        parts = -np.log1p(random.random((rows, len(widths))) * reach) / tilt
        parts[:, last] = 0.0
        parts[:, last] = rest = 1 - parts.sum(axis=1)
        fits = (rest >= 0) & (rest <= widths[last])
        accepted = parts[fits & (tilt * rest <= random.standard_exponential(rows))][:count]
        if len(accepted):
            count -= len(accepted)
            yield np.clip(corner + sign * room * accepted, lows, highs)


def _tilt(widths: Floats) -> float:
    """The tilt at which the parts sum to 1 on average. It sets the speed, not the distribution."""
    low, high = 1e-6, 2.0 * len(widths)
    for _ in range(40):
        tilt = math.sqrt(low * high)
        z = np.maximum(tilt * widths, 1e-6)
        means = widths * (1 / z + np.exp(-z) / np.expm1(-z))
        if means.sum() > 1:
            low = tilt
        else:
            high = tilt
    return high
