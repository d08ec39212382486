"""Why the shares are what they are, in the words that every view uses."""

from collections.abc import Callable
from decimal import ROUND_UP, Context

from apportion.model.result import Allocation, FeedResult, Result
from apportion.optimum.decimals import tidy
from apportion_orchestrator.client.rows import find_row, label_of, rows_of


def is_decided(result: Result) -> bool:
    return result.state in ("settled", "short")


def absent(result: Result) -> list[str]:
    """The agents that the plan goes without. They count at what is reserved for them."""
    aside = (name for name in (*result.silent, *result.unreachable) if name not in result.agents)
    return list(dict.fromkeys([*result.missing, *aside]))


def state_word(result: Result) -> str:
    """The state for people. Programs get `short` for any limit that is missed, on either side."""
    if result.state == "short" and (
        excess(result) or any(r.state == "over" for r in rows_of(result))
    ):
        return "over"
    return result.state


def excess(result: Result) -> float:
    """By how much the shares exceed the total, or 0."""
    if result.total is None:
        return 0.0
    if result.shortfall < 0:
        return -result.shortfall
    over = result.over and result.state != "settled"
    return tidy(result.allocated - result.total, abs(result.total)) if over else 0.0


def is_over(result: Result) -> bool:
    """Whether the shares exceed the total, or those of a kind exceed its."""
    return result.over if result.totals else excess(result) > 0


def lack(result: Result) -> float:
    """By how much the shares miss a total that they must meet, or 0."""
    if result.state != "short" or result.ceiling or result.total is None:
        return 0.0
    return result.shortfall if result.shortfall > 0 else result.spare


def why_spare(result: Result) -> str | None:
    """Why it is fine that a part of the total is left, if one is and it is."""
    if not (result.site and result.spare and is_decided(result)) or lack(result):
        return None
    return "the total is a ceiling" if result.ceiling else "it is less than one step"


def why_no_price(result: Result) -> str:
    if result.total is None:
        return "each kind has its own" if result.totals else "there is no total"
    return "there is room to spare" if why_spare(result) else "no agent can move"


def feed_in_words(feed: FeedResult, instead: str = "the scenario's total") -> str:
    if feed.age is None:
        text = f"stale: no reading yet, so {instead} is in force"
    elif feed.stale:
        text = f"stale: no reading for {duration(feed.age)}, so {instead} is in force"
    else:
        text = f"last reading {duration(feed.age)} ago"
    return f"{text}; the latest message was no reading: {feed.trouble}" if feed.trouble else text


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds // 60:.0f} min" if seconds < 7200 else f"{seconds // 3600:,.0f} h"


def gap_in_words(result: Result) -> str | None:
    """What is known of a cost that is not proven to be the least."""
    if result.cost is None or result.gap == 0:
        return None
    if result.gap is None:
        return "not known; the cost may be above the least"
    return f"the cost is at most {rounded_up(result.gap)} above the least"


def rounded_up(bound: float) -> str:
    """Three digits of an upper bound, which must stay one."""
    return f"{float(Context(3, ROUND_UP).create_decimal(f'{bound:.12g}')):g}"


def binding(agent: Allocation, result: Result) -> str:
    """What holds a share where it is. Only a site names the total, which else goes unsaid."""
    if agent.limit == "off":
        own = "off"
    else:
        own = "fixed" if agent.min == agent.max else f"at {agent.limit}" if agent.limit else ""
    if agent.bound_by is not None and own != "fixed":
        return f"{own}, {label_of(result, agent.bound_by)}".removeprefix(", ")
    return own or (_last_bound(result) if result.site and is_decided(result) else "")


def _last_bound(result: Result) -> str:
    """What holds a share that is on no limit."""
    return "totals" if result.totals else "" if result.total is None else "total"


def binding_in_full(agent: Allocation, result: Result) -> str:
    """The same, for a view that has room for a phrase."""
    if agent.min == agent.max and agent.limit != "off":
        return "its own limits, which are equal"
    own = "off" if agent.limit == "off" else agent.limit and f"its own {agent.limit}"
    if result.state == "trading":
        return own or "its trades"
    if agent.bound_by is None:
        last = f"the {word}" if (word := _last_bound(result)) else "no limit"
        return own or (last if is_decided(result) else "nothing yet: not settled")
    limit = label_of(result, agent.bound_by)
    if row := find_row(result, agent.bound_by):
        # Steps and stopped agents can keep a sum away from the limit that binds it.
        sides = {"at max": "max", "over": "max", "at min": "min", "under": "min"}
        side = "max" if row.min is None else None if row.min == row.max else sides.get(row.state)
        limit = f"the {side} of {limit}" if side else limit
    return f"off, by {limit}" if own == "off" else f"{own}, and {limit}" if own else limit


def total_missed(result: Result, amount: Callable[[float], str]) -> str:
    if over := excess(result):
        return f"{amount(over)} over the total"
    return f"{amount(short)} short of the total" if (short := lack(result)) else ""
