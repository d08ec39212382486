"""Why the shares are what they are, in the words that every view uses."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from decimal import ROUND_UP, Context
from typing import NamedTuple

from apportion.model.groups import MAX_NESTING
from apportion.model.names import key_of
from apportion.model.result import Allocation, FeedResult, GroupResult, Result
from apportion.optimum.decimals import tidy

STOP_ADVICE = "give `can_stop: true` to agents that may be switched off"
NAMED_GROUPS = 4  # beyond so many that are off their limits, the rest are counted

Amount = Callable[[float], str]


class IndentedGroup(NamedTuple):
    name: str
    depth: int
    group: GroupResult


def is_decided(result: Result) -> bool:
    return result.state in ("settled", "short")


def state_word(result: Result) -> str:
    """The state for people. Programs get `short` for any limit that is missed, on either side."""
    if result.state == "short" and (excess(result) or any(g.over for g in result.groups.values())):
        return "over"
    return result.state


def excess(result: Result) -> float:
    """By how much the shares exceed the total, or 0."""
    if result.shortfall < 0:
        return -result.shortfall
    over = result.over and result.state != "settled"
    return tidy(result.allocated - result.total, abs(result.total)) if over else 0.0


def lack(result: Result) -> float:
    """By how much the shares miss a total that they must meet, or 0."""
    if result.state != "short" or result.ceiling:
        return 0.0
    told = result.shortfall
    return told if told > 0 else result.spare


def why_spare(result: Result) -> str | None:
    """Why it is fine that a part of the total is left, if one is and it is."""
    if not (result.site and result.spare and is_decided(result)) or lack(result):
        return None
    return "the total is a ceiling" if result.ceiling else "it is less than one step"


def why_no_price(result: Result) -> str:
    return "there is room to spare" if why_spare(result) else "no agent can move"


def feed_condition(result: Result) -> str | None:
    """How the meter is doing, if there is one."""
    if result.feed is not None and result.orchestrator == "down":
        if result.redundancy is not None:  # those on standby do read it
            return "stale: the total does not follow the meter while no orchestrator acts"
        return "stale: nobody reads the meter while the orchestrator is down"
    return None if result.feed is None else feed_in_words(result.feed)


def feed_in_words(feed: FeedResult) -> str:
    if feed.age is None:
        text = "stale: no reading yet, so the scenario's total is in force"
    elif feed.stale:
        text = f"stale: no reading for {duration(feed.age)}, so the scenario's total is in force"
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
        return f"{own}, group {agent.bound_by}".removeprefix(", ")
    return own or ("total" if result.site and is_decided(result) else "")


def binding_in_full(agent: Allocation, result: Result) -> str:
    """The same, for a view that has room for a phrase."""
    if agent.min == agent.max and agent.limit != "off":
        return "its own limits, which are equal"
    own = "off" if agent.limit == "off" else agent.limit and f"its own {agent.limit}"
    if agent.bound_by is None:
        return own or ("the total" if is_decided(result) else "nothing yet: not settled")
    limit = f"group {agent.bound_by}"
    if group := result.groups.get(agent.bound_by):
        # Steps and stopped agents can keep a sum away from the limit that binds it.
        side = "max" if group.min is None else None if group.min == group.max else group.limit
        limit = f"the {side} of {limit}" if side else limit
    return f"off, by {limit}" if own == "off" else f"{own}, and {limit}" if own else limit


def group_condition(group: GroupResult) -> str:
    if group.over or group.under:
        return "over" if group.over else "under"
    return f"at {group.limit}" if group.limit else ""


def breaches(result: Result, amount: Amount) -> list[str]:
    """The groups that are off their limits, those above their max first.

    One that is below its min is left out until the shares are decided, as it is on its way up.
    """
    found = []
    for name, group in result.groups.items():
        if group.over:
            by = amount(tidy(group.allocated - group.max, abs(group.max)))
            found.append(f"group {name} is {by} over its max")
    for name, group in result.groups.items():
        if group.under and group.min is not None and is_decided(result):
            by = amount(tidy(group.min - group.allocated, abs(group.min)))
            found.append(f"group {name} is {by} under its min")
    if len(found) > NAMED_GROUPS + 1:
        found[NAMED_GROUPS:] = [f"{len(found) - NAMED_GROUPS:,} more groups are off their limits"]
    return found


def total_missed(result: Result, amount: Amount) -> str | None:
    if over := excess(result):
        return f"{amount(over)} over the total"
    return f"{amount(short)} short of the total" if (short := lack(result)) else None


def stopping_would_help(result: Result) -> bool:
    """Whether some agent's min keeps the total or a group over, and no group's min needs it."""
    if state_word(result) != "over":
        return False
    stuck = set(result.stuck)
    groups, over = {key_of(name): g for name, g in result.groups.items()}, excess(result) > 0

    def could_give_way(inner: str | None) -> bool:
        for _ in range(MAX_NESTING):
            if inner is None or (group := groups.get(key_of(inner))) is None:
                break
            if group.over or group.limit == "min":
                return group.over
            inner = group.group
        return over

    return any(
        agent.limit == "min" and agent.min > 0 and name not in stuck and could_give_way(agent.group)
        for name, agent in result.agents.items()
    )


def indented_groups(result: Result) -> list[IndentedGroup]:
    """Each group, followed by those inside it."""
    known = set(map(key_of, result.groups))
    inside: dict[str | None, list[str]] = defaultdict(list)
    for name, group in result.groups.items():
        outer = group.group and key_of(group.group)
        inside[outer if outer in known else None].append(name)

    def walk(outer: str | None, depth: int) -> Iterator[IndentedGroup]:
        for name in inside.pop(outer, []):
            yield IndentedGroup(name, depth, result.groups[name])
            if depth < MAX_NESTING:
                yield from walk(key_of(name), depth + 1)

    return list(walk(None, 0))
