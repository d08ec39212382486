"""Whether all is well, in a headline and a few sentences."""

from functools import partial
from typing import Literal, NamedTuple

from apportion.model.result import RedundancyResult, Result
from apportion.model.wording import some
from apportion_orchestrator.client import reasons, replicas
from apportion_orchestrator.client.incidents import NAMED_AGENTS, by_reason

SLOW_SECONDS = 10.0


class Health(NamedTuple):
    level: Literal["good", "busy", "warning", "bad", "stale"]
    headline: str
    details: list[str]


def health_of(result: Result, progress: tuple[int, int], unsettled_seconds: float) -> Health:
    """The worst news makes the headline, and all of it is in the details.

    `progress` counts the members that have confirmed their shares, and all members.
    """
    misses = _misses(result)
    news = misses if result.state == "short" else []
    if result.orchestrator == "down" and result.redundancy is not None:
        news.insert(0, _interregnum(result.redundancy))
    if result.orchestrator == "up":
        news += _meter(result)
    if result.stuck:
        count = len(result.stuck)
        headline = "1 device is stuck" if count == 1 else f"{count:,} devices are stuck"
        detail = (
            f"Stuck: {some(result.stuck, NAMED_AGENTS)}. A device that does not follow its share "
            "counts as fixed at the most that it may hold."
        )
        news.append(Health("warning", headline, [detail]))
    if result.silent:
        detail = f"No word from {some(result.silent, NAMED_AGENTS)}."
        news.append(Health("warning", f"{_agents(len(result.silent))} silent", [detail]))
    if result.kept_out:
        details = [f"Kept out: {names}: {why}." for names, why in by_reason(result.kept_out)]
        news.append(Health("warning", f"{_agents(len(result.kept_out))} kept out", details))
    if result.missing:
        detail = f"Missing: {some(result.missing, NAMED_AGENTS)}."
        if result.state == "settled" and not reasons.why_spare(result):
            detail += f" The others meet {'the rest of ' if result.reserved else ''}the total."
        if result.reserved:
            reserved = _amount(sum(result.reserved.values()), result)
            detail += f" {reserved} is reserved for the missing."
        news.append(Health("warning", f"{_agents(len(result.missing))} missing", [detail]))
    if result.redundancy is not None:
        news += _exposure(result.redundancy) if result.orchestrator == "up" else []
    elif result.orchestrator == "down":
        detail = "Without the orchestrator, the total and the members cannot change."
        if result.feed:
            detail += (
                f" Nobody reads the meter. The last total was {_amount(result.total, result)}."
            )
        news.append(Health("warning", "The orchestrator is down", [detail]))
    if result.warnings:
        details = [f"{_capital(text)}." for text in result.warnings]
        news.append(Health("warning", "Settled, with a warning", details))
    if result.state != "short":  # the shares are on their way down, or wait for somebody
        news += [miss._replace(level="warning") for miss in misses]
    if result.state == "negotiating":
        detail = f"{progress[0]:,} of {progress[1]:,} members have confirmed their shares."
        if unsettled_seconds > SLOW_SECONDS:
            news.append(Health("warning", f"Not settled for {unsettled_seconds:,.0f} s", [detail]))
        else:
            news.append(Health("busy", "Negotiating", [detail]))
    if news:
        return news[0]._replace(details=[text for item in news for text in item.details])
    if result.state == "waiting":
        return Health("busy", "Waiting for the agents", [])
    return Health("good", "All is well", _assurance(result))


def _interregnum(redundancy: RedundancyResult) -> Health:
    if replicas.has_majority(redundancy):
        detail = "Until an orchestrator acts again, the total and the members cannot change."
        return Health("warning", "A takeover is under way", [*_faults(redundancy), detail])
    detail = (
        "None acts until two with the same scenario hear each other. After `grace` without one, "
        "the agents take their fallbacks."
    )
    return Health("bad", "The orchestrators have no majority", [*_faults(redundancy), detail])


def _exposure(redundancy: RedundancyResult) -> list[Health]:
    if redundancy.intact:
        return []
    details = [*_faults(redundancy), "The cluster goes on, but may not outlast the loss of a host."]
    return [Health("warning", "Redundancy is lost", details)]


def _faults(redundancy: RedundancyResult) -> list[str]:
    return [f"{_capital(text)}." for text in replicas.faults(redundancy)]


def _meter(result: Result) -> list[Health]:
    if (feed := result.feed) is None or not feed.stale:
        return []
    since = "yet" if feed.age is None else f"for {reasons.duration(feed.age)}"
    total = _amount(result.total, result)
    details = [f"No reading {since}, so the scenario's own total of {total} is in force."]
    if feed.trouble:
        details.append(f"The meter's latest message was no reading: {feed.trouble}.")
    return [Health("warning", "The meter is stale", details)]


def _misses(result: Result) -> list[Health]:
    """The limits that are not kept. One that is passed comes before one that is not reached."""
    amount, found = partial(_amount, result=result), []
    if breaches := list(map(_capital, reasons.breaches(result, amount))):
        found.append(Health("bad", breaches[0], [f"{text}." for text in breaches]))
    if missed := reasons.total_missed(result, amount):
        over = reasons.excess(result) > 0
        why = _why_missed(result, over) if result.state == "short" else f"The shares are {missed}."
        found.insert(0 if over else len(found), Health("bad", missed, [why]))
    if reasons.stopping_would_help(result):
        found.append(Health("bad", "Over", [f"The minimums do not fit: {reasons.STOP_ADVICE}."]))
    if result.state == "short" and not found:
        found.append(Health("bad", "The limits cannot be met", []))
    return found


def _why_missed(result: Result, over: bool) -> str:
    side, stuck = "min" if over else "max", set(result.stuck)
    movable = [a for name, a in result.agents.items() if name not in stuck and a.min != a.max]
    if all(agent.limit == side for agent in movable):
        who = "every other member" if stuck else "every member"
        return f"The limits cannot meet the total: {who} is at its {side}."
    return f"The limits allow no {'less' if over else 'more'}. Each share says what binds it."


def _assurance(result: Result) -> list[str]:
    doubt, why_spare = reasons.gap_in_words(result), reasons.why_spare(result)
    if why_spare:
        spare = _amount(result.spare, result)
        text = f"Every agent holds its share. {spare} is spare, which is fine: {why_spare}."
    else:
        least = "" if doubt or result.site else " at the least cost"  # priorities outrank cost
        text = f"Every agent holds its share, and the total is met{least}."
    return [text, f"Gap: {doubt}."] if doubt else [text]


def _amount(number: float, result: Result) -> str:
    return f"{number:,.6g} {result.unit or ''}".rstrip()


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _agents(count: int) -> str:
    return "1 agent is" if count == 1 else f"{count:,} agents are"
