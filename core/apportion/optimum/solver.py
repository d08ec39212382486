"""The optimum, computed in one place: the paper's Algorithms 1 and 2, for any mix of costs.

Sort the breakpoints L_j, find the two whose loads m_j enclose the total, and interpolate. The paper
fills in every m_j, which takes O(n²). A binary search needs only O(log n) of them.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apportion.model.agent import Agent
from apportion.model.errors import CostError, InputError
from apportion.model.feasibility import ROUNDING
from apportion.model.fields import MAX_MAGNITUDE
from apportion.model.reasons import with_reasons
from apportion.model.result import Allocation, Result, binding_limit
from apportion.model.scenario import Scenario, require_described, require_feasible, require_plain
from apportion.optimum.curves.arrays import CostArrays, Floats, SupplyArrays, tidy_shares
from apportion.optimum.decimals import tidy
from apportion.optimum.site import Allocations, solve_site

_SOURCE = "scenario"
_MAX_NEWTON_STEPS = 30
# Tidying may move the sum of the shares by this part of Σ |w|.
_MAX_DRIFT = 1e-11
# Over a narrower span of prices a segment's slope would overflow; the table shows it as a jump.
_MIN_PRICE_SPAN = 1e-280


class Breakpoint(NamedTuple):
    """A row of the paper's table: a price L_j, and the load m_j that all agents take at it."""

    price: float
    load: float


def solve(scenario: Scenario, *, total: float | None = None) -> Result:
    """The cheapest split of the total. Raises InputError if the limits cannot meet it.

    The price is the lowest that reaches the total. Linear costs that tie at it fill their ranges
    by the same fraction. Where agents can stop, a total may fall between the sums that they can
    take: the state is then `short`, unless the total is a ceiling.
    """
    if total is not None and scenario.totals:
        raise InputError("total: the scenario has `totals` by kind, so give it other `totals`")
    total = scenario.numeric_total if total is None else float(total)
    if not abs(total) <= MAX_MAGNITUDE:
        raise InputError(f"total: must be a finite number within ±{MAX_MAGNITUDE:g}, not {total}")
    agents = require_described(scenario, _SOURCE)
    costs = None if scenario.has_site_settings else CostArrays(agents)
    if costs is None or not costs.suffice:
        require_feasible(scenario, _SOURCE, total)
        try:
            return with_reasons(solve_site(scenario, agents, total))
        except CostError as error:  # a user's function failed at a share that it was not tried at
            raise InputError(f"{_SOURCE}: {error}") from error
    doubt = 1e-12 * float(np.abs(costs.min).sum() + np.abs(costs.max).sum())
    if not costs.min.sum() + doubt < total < costs.max.sum() - doubt:
        require_feasible(scenario, _SOURCE, total)
    shares, price = _search(costs, total)
    shares = _tidied(shares, costs, total)
    cost = math.fsum(costs.values(shares).data)
    result = Result(
        state="settled",
        total=total,
        allocated=tidy(math.fsum(shares.data), float(np.abs(shares).sum())),
        cost=tidy(cost),
        price=None if price is None else _tidy_price(price, shares, costs),
        unit=scenario.unit,
        agents=Allocations(agents, partial(_allocation, agents, shares)),
    )
    return with_reasons(result)


def breakpoints(scenario: Scenario) -> list[Breakpoint]:
    """The paper's table, by rising price. Where linear costs make the load jump, a price has two
    rows. Prices are never logarithms, and a custom cost is sketched from samples.
    """
    require_plain(scenario, "the breakpoint table")
    costs = CostArrays(require_described(scenario, _SOURCE))
    curves = SupplyArrays(costs)
    prices, count = curves.prices, len(curves.prices)
    first, last = np.searchsorted(prices, curves.start), np.searchsorted(prices, curves.end)
    span = curves.end - curves.start
    is_jump, log = span < _MIN_PRICE_SPAN, curves.logarithmic
    linear = ~is_jump & ~log
    gaps = np.diff(prices, append=prices[-1:])
    slopes = _range_sums(first[linear], last[linear], curves.width[linear] / span[linear], count)
    log_slopes = _range_sums(first[log], last[log], curves.width[log], count)
    log_gaps = np.log1p(gaps / np.where(log_slopes > 0, prices, 1.0))
    jumps = np.bincount(first[is_jump], curves.width[is_jump], count)
    rises = slopes * gaps + log_slopes * log_gaps
    steps = np.column_stack([np.roll(rises, 1), jumps])
    loads = math.fsum(costs.min.tolist()) + np.cumsum(steps).reshape(-1, 2)
    rows = []
    for price, (below, above) in zip(prices.tolist(), loads.tolist(), strict=True):
        rows.append(Breakpoint(price, below))
        if above > below:
            rows.append(Breakpoint(price, above))
    return rows


def _range_sums(
    first: NDArray[np.intp], last: NDArray[np.intp], values: Floats, count: int
) -> Floats:
    """For each k below count, the sum of the values whose range [first, last) holds k.

    A running sum would lose small slopes for good when a huge one is added and taken away. This
    cuts each range into aligned blocks of 1, 2, 4, ... places instead, and only ever adds.
    """
    sums, blocks = np.zeros(count), np.arange(count)
    while (is_open := first < last).any():
        left, right = is_open & (first % 2 == 1), is_open & (last % 2 == 1)
        sums += np.bincount(first[left], values[left], count)[blocks]
        sums += np.bincount(last[right] - 1, values[right], count)[blocks]
        first, last, blocks = (first + 1) // 2, last // 2, blocks // 2
    return sums


def _tidied(shares: Floats, costs: CostArrays, total: float) -> Floats:
    """Thousands of shares that all lie on one side of a short decimal are not there by rounding."""
    tidied = tidy_shares(shares, costs.min, costs.max, total)
    size = float(np.abs(shares).sum())
    drift = abs(float((tidied - shares).sum()))
    return shares + 0.0 if total and drift > _MAX_DRIFT * size else tidied


def _tidy_price(price: float, shares: Floats, costs: CostArrays) -> float:
    """The price is each free agent's marginal cost, so it is as exact as the least of their c1."""
    linear = np.abs(costs.linear[(costs.min < shares) & (shares < costs.max)])
    return tidy(price, float(linear.min()) if len(linear) else 0.0)


def _search(costs: CostArrays, total: float) -> tuple[Floats, float | None]:
    curves = SupplyArrays(costs)
    prices = curves.prices
    if not len(prices):
        return costs.min, None

    def reaches(price: float) -> bool:
        return _excess(curves.shares(price, past_jumps=True), total) >= 0

    row = bisect_left(prices, True, hi=len(prices) - 1, key=reaches)
    price = float(prices[row])
    before, after = (curves.shares(price, past_jumps=past) for past in (False, True))
    excess = _excess(before, total)
    if excess > 0 and row > 0:
        return _between(curves, float(prices[row - 1]), price, total)
    if excess >= 0:
        return before, price
    if _excess(after, total) <= 0:
        return after, price
    return _spread(before, before, after, total), price


def _excess(shares: Floats, total: float) -> float:
    """By how much the shares exceed the total; zero if by rounding alone."""
    excess = float(shares.sum()) - total
    return excess if abs(excess) > ROUNDING * max(abs(total), np.abs(shares).sum()) else 0.0


def _between(curves: SupplyArrays, low: float, high: float, total: float) -> tuple[Floats, float]:
    """Find the price between two adjacent breakpoints.

    There the load is α + β·λ + γ·ln λ. That is concave, so Newton's method closes in from below.
    With γ = 0 its first step is the paper's interpolation, and the next ones remove rounding.
    """
    below, above = curves.shares(low, past_jumps=True), curves.shares(high, past_jumps=False)
    log_widths = curves.logarithmic_widths(low, high)
    linear_rise, log_width = float((above - below)[log_widths == 0].sum()), float(log_widths.sum())
    price, shares, last_step = low, below, math.inf
    for _ in range(_MAX_NEWTON_STEPS):
        rise = linear_rise + (log_width * (high - low) / price if log_width else 0.0)
        step = (total - float(shares.sum())) / rise * (high - low)
        if not 0 < abs(step) < last_step:
            break
        price, last_step = min(max(price + step, low), high), abs(step)
        shares = curves.shares(price, past_jumps=price < high)
    return _spread(shares, below, above, total), price


def _spread(shares: Floats, below: Floats, above: Floats, total: float) -> Floats:
    """Share out what is missing among those who move between two rows, in proportion."""
    weights = (above - below) / (above - below).sum()
    for _ in range(3):  # a pass leaves only the rounding of the one before it
        missing = -math.fsum(chain(shares.data, [-total]))
        if abs(missing) <= math.ulp(total) / 2:
            break
        shares = np.clip(shares + missing * weights, below, above)
    return shares


def _allocation(agents: Sequence[Agent], shares: Floats, position: int) -> Allocation:
    agent, share = agents[position], float(shares[position])
    limit = binding_limit(share, agent.min, agent.max)
    return Allocation(share, limit, agent.min, agent.max, agent.marginal(share))
