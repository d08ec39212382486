"""Whether all is well, in a headline and a few sentences."""

from functools import partial
from typing import Literal, NamedTuple

from apportion.model.result import Result
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.conditions import MISSED_LIMITS, Condition, conditions

SLOW_SECONDS = 10.0


class Health(NamedTuple):
    level: Literal["good", "busy", "warning", "bad", "stale"]
    headline: str
    details: list[str]


def health_of(result: Result, progress: tuple[int, int], unsettled_seconds: float) -> Health:
    """The worst news makes the headline, and all of it is in the details.

    `progress` counts the members that have confirmed their shares, and all members.
    """
    short = result.state == "short"  # until then, a missed limit may only be on its way
    found = [each for each in conditions(result, partial(_amount, result=result)) if each.headline]
    found.sort(key=lambda each: (not short and each.kind in MISSED_LIMITS, -each.urgency))
    news = list(map(_health, found))
    if short and not any(each.kind in MISSED_LIMITS for each in found):
        after_election = sum(each.kind == "election" for each in found)
        news.insert(after_election, Health("bad", "The limits cannot be met", []))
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


def _health(condition: Condition) -> Health:
    details = condition.details or [f"{condition.label}: {condition.text}"]
    return Health(
        "bad" if condition.severity == "critical" else "warning",
        _capital(condition.headline),
        [f"{_capital(text)}." for text in details],
    )


def _assurance(result: Result) -> list[str]:
    if result.state == "trading":
        return ["Neighbours trade load towards the least cost, and stay within the total."]
    gap, why_spare = explain.gap_in_words(result), explain.why_spare(result)
    if result.total is None:
        kept = (
            "every total is met" if result.totals and not result.ceiling else "every limit is kept"
        )
        text = f"Every agent holds its share, and {kept}."
    elif why_spare:
        spare = _amount(result.spare, result)
        text = f"Every agent holds its share. {spare} is spare, which is fine: {why_spare}."
    else:
        least = "" if gap or result.site else " at the least cost"  # priorities outrank cost
        text = f"Every agent holds its share, and the total is met{least}."
    return [text, f"Gap: {gap}."] if gap else [text]


def _amount(number: float, result: Result) -> str:
    return f"{number:,.6g} {result.unit or ''}".rstrip()


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
