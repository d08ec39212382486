"""What `watch` shows on a terminal, laid out for the size of the window."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import Literal, NamedTuple

from apportion.model.result import GroupResult, Result
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.conditions import Condition, Severity, by_agent, conditions
from apportion_orchestrator.client.groups import group_state, indented_groups
from apportion_orchestrator.client.snapshot import Snapshot
from apportion_orchestrator.views.text import (
    format_amount,
    format_column,
    format_number,
    format_table,
)

Tone = Literal["plain", "strong", "faint", "good", "warning", "alarm"]

_NAME_CHARS = 24
_BAR_CELLS = 30
_LEAST_BAR_CELLS = 6
_STATE_TONES: dict[str, Tone] = {
    "settled": "good",
    "trading": "good",
    "negotiating": "strong",
    "short": "alarm",
}
_TONES: dict[Severity, Tone] = {"info": "plain", "warning": "warning"}


class ScreenLine(NamedTuple):
    """The tone only stresses what the text says."""

    text: str
    tone: Tone = "plain"


def frame(snapshot: Snapshot, columns: int, lines: int, footnote: str = "") -> list[ScreenLine]:
    """At most `lines` rows of at most `columns` characters. What matters most is on top."""
    clock = _clock(snapshot.time)
    title = _shorten(f"Apportion: cluster {snapshot.cluster}", columns - len(clock) - 1)
    top = [ScreenLine(f"{title:<{max(columns - len(clock), 0)}}{clock}", "strong")]
    if snapshot.staleness is not None:
        since = f"STALE since {_clock(snapshot.seen)}" if snapshot.result else "NO DATA"
        banner = textwrap.wrap(f"{since}: {snapshot.why_stale}", max(columns, 1))[:3]
        top += [ScreenLine(text, "alarm") for text in banner]
    body: list[ScreenLine] = []
    if (result := snapshot.result) is not None:
        found = conditions(result, partial(format_amount, result=result))
        body = _summary(result, found, columns)
        room = lines - len(top) - len(body) - 1
        wanted = len(result.agents) + len(explain.absent(result)) + 2
        groups = _groups(result, columns, max(room * 2 // 3 - wanted, room // 3))
        body, room = body + groups, room - len(groups)
        for_log = min(max(room - wanted, room // 3), len(snapshot.log) + 1)
        log = [ScreenLine(f"{_clock(at)}  {incident.text}") for at, incident in snapshot.log]
        log = [ScreenLine(""), *log[1 - for_log :]] if for_log > 1 else []
        body += [*_agents(result, found, columns, room - len(log)), *log]
    if snapshot.staleness is not None:
        body = [ScreenLine(row.text, "faint") for row in body]
    rows = [*top, *body]
    if len(rows) < lines:
        rows += [*[ScreenLine("")] * (lines - len(rows) - 1), ScreenLine(footnote, "faint")]
    return [ScreenLine(_shorten(row.text, columns), row.tone) for row in rows[:lines]]


def _summary(result: Result, found: list[Condition], columns: int) -> list[ScreenLine]:
    amount = partial(format_amount, result=result)
    state = f"{explain.state_word(result).upper()}, revision {result.revision}"
    if missed := explain.total_missed(result, amount):
        state += f": {missed}"
    rows = [ScreenLine(state, _STATE_TONES.get(result.state, "warning"))]
    for each in found:
        if each.kind not in ("over", "short"):  # the state has said it
            text = f"{each.label if each.severity == 'info' else each.label.upper()}: {each.text}"
            tone = _TONES.get(each.severity, "alarm")
            rows += [ScreenLine(part, tone) for part in textwrap.wrap(text, max(columns, 1))[:3]]
    facts = [
        f"total {amount(result.total)}",
        f"allocated {amount(result.allocated)}",
        *(
            f"{name} {'-' if value is None else format_number(value)}"
            for name, value in (("cost", result.cost), ("price", result.price))
        ),
    ]
    if len(one_line := "   ".join(facts)) <= columns:
        rows.append(ScreenLine(one_line))
    else:
        rows += [ScreenLine("   ".join(facts[:2])), ScreenLine("   ".join(facts[2:]))]
    if why_spare := explain.why_spare(result):
        rows.append(ScreenLine(f"spare {amount(result.spare)} (fine: {why_spare})"))
    if gap := explain.gap_in_words(result):
        rows.append(ScreenLine(f"gap: {gap}"))
    return rows


def _groups(result: Result, columns: int, room: int) -> list[ScreenLine]:
    """Every group, nested, if they fit. Else those off or on a limit first, and a count."""
    nested, count = indented_groups(result), []
    if nested and len(nested) > room - 2:
        kinds = Counter(group_state(each.group) or "with room" for each in nested)
        shown = max(room - 3, 0)
        count = [_tally(f"{shown} shown of {len(nested):,} groups", kinds)]
        nested.sort(key=lambda each: (not _is_off_limits(each.group), each.group.limit is None))
        nested = [each._replace(depth=0) for each in nested[:shown]]
    if not nested:
        return count[: max(room, 0)]
    groups, chars = [each.group for each in nested], min(_NAME_CHARS, columns // 4)
    table = [
        ["group", *(_shorten("  " * each.depth + each.name, chars) for each in nested)],
        ["sum", *format_column([group.allocated for group in groups])],
        ["", *map(group_state, groups)],
        ["min", *format_column([group.min for group in groups])],
        ["max", *format_column([group.max for group in groups])],
    ]
    spans = [(g.allocated, min(g.max, 0) if g.min is None else g.min, g.max) for g in groups]
    head, *texts = _with_bars(table, spans, columns)
    rows = [
        ScreenLine(text, "alarm" if _is_off_limits(group) else "plain")
        for group, text in zip(groups, texts, strict=True)
    ]
    return [ScreenLine(""), ScreenLine(head, "strong"), *rows, *count]


def _is_off_limits(group: GroupResult) -> bool:
    return group.over or group.under


def _tally(title: str, kinds: Counter[str]) -> ScreenLine:
    told = ", ".join(f"{number:,} {kind}" for kind, number in kinds.most_common())
    return ScreenLine(f"{title}: {told}", "faint")


def _agents(result: Result, found: list[Condition], columns: int, room: int) -> list[ScreenLine]:
    """Every agent if they fit. Else those in trouble, then the largest shares, and a count."""
    missing = set(result.missing)
    troubles = {name: each.label.upper() for name, each in by_agent(found).items()}
    agents = {name: agent for name, agent in result.agents.items() if name not in missing}
    names = [*agents, *explain.absent(result)]
    notes = {name: troubles.get(name) or explain.binding(agents[name], result) for name in names}
    count = []
    if len(names) > room - 2:
        kinds = Counter(map(_kind, notes.values()))
        shown = max(room - 3, 0)
        count = [_tally(f"{shown} shown of {len(names):,}", kinds)]
        names.sort(key=lambda n: (n in agents, n not in troubles, n in agents and -agents[n].share))
        names = names[:shown]
    if not names:
        return count[: max(room, 0)]
    chars = max(columns // 3, len("UNREACHABLE"))
    listed = [agents.get(name) for name in names]
    shares = [agents[name].share if name in agents else result.reserved.get(name) for name in names]
    table = [
        ["agent", *(_shorten(name, min(_NAME_CHARS, columns // 4)) for name in names)],
        ["share", *format_column(shares)],
        ["bound by" if result.site else "", *(_shorten(notes[name], chars) for name in names)],
        ["min", *format_column([agent.min if agent else None for agent in listed])],
        ["max", *format_column([agent.max if agent else None for agent in listed])],
    ]
    spans = [(agent.share, agent.min, agent.max) if agent else None for agent in listed]
    head, *texts = _with_bars(table, spans, columns)
    rows = [
        ScreenLine(text, "warning" if name in troubles else "plain")
        for name, text in zip(names, texts, strict=True)
    ]
    return [ScreenLine(""), ScreenLine(head, "strong"), *rows, *count]


def _kind(note: str) -> str:
    """An agent's note without the name of its group, so that it can be counted."""
    if note.startswith("group "):
        return "held by a group"
    return "free" if note in ("", "total") else note.partition(",")[0].lower()


def _with_bars(
    table: list[list[str]], spans: Sequence[tuple[float, float, float] | None], columns: int
) -> list[str]:
    """The lines of a table that ends in a min and a max, with bars between those if they fit."""
    used = sum(max(map(len, column)) + 2 for column in table)
    if (cells := min(columns - used - 4, _BAR_CELLS)) >= _LEAST_BAR_CELLS:
        bars = ["", *(_bar(*span, cells) if span else "" for span in spans)]
        table = [*table[:-1], bars, table[-1]]
    return format_table(list(zip(*table, strict=True)), left={0, 2}).split("\n")


def _bar(value: float, low: float, high: float, cells: int) -> str:
    """A value between its limits. The bar is full, or empty, only at a limit."""
    if value <= low:
        filled = 0
    elif value >= high:
        filled = cells
    else:
        part = (value - low) / (high - low)
        filled = min(max(round(part * cells), 1), cells - 1)
    return f"[{'#' * filled:.<{cells}}]"


def _shorten(text: str, chars: int) -> str:
    return text if len(text) <= chars else (text[: max(chars - 3, 0)] + "...")[: max(chars, 0)]


def _clock(time: float) -> str:
    return f"{datetime.fromtimestamp(time):%H:%M:%S}"
