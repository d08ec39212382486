"""What `watch` shows on a terminal, laid out for the size of the window."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import Literal, NamedTuple

from apportion.model.reasons import answers_back
from apportion.model.result import Result
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.conditions import Condition, Severity, by_agent, conditions
from apportion_orchestrator.client.rows import ShownRow, noun_for, rows_of
from apportion_orchestrator.client.snapshot import Snapshot
from apportion_orchestrator.views.text import (
    allocated_word,
    format_amount,
    format_column,
    format_number,
    format_table,
    reading_column,
    share_columns,
)

Tone = Literal["plain", "strong", "faint", "good", "warning", "alarm"]

_NAME_CHARS = 24
_KIND_CHARS = 12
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
        sums = _sums(result, columns, max(room * 2 // 3 - wanted, room // 3))
        body, room = body + sums, room - len(sums)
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
    figures = {"cost": result.cost, "price": result.price}
    facts = [f"{allocated_word(result)} {amount(result.allocated)}"]
    if result.total is None:
        del figures["price"]
    else:
        facts.insert(0, f"total {amount(result.total)}")
    facts += (f"{name} {'-' if n is None else format_number(n)}" for name, n in figures.items())
    if len(one_line := "   ".join(facts)) <= columns or len(facts) == 2:
        rows.append(ScreenLine(one_line))
    else:
        rows += [ScreenLine("   ".join(facts[:2])), ScreenLine("   ".join(facts[2:]))]
    if why_spare := explain.why_spare(result):
        rows.append(ScreenLine(f"spare {amount(result.spare)} (fine: {why_spare})"))
    if gap := explain.gap_in_words(result):
        rows.append(ScreenLine(f"gap: {gap}"))
    return rows


def _sums(result: Result, columns: int, room: int) -> list[ScreenLine]:
    """Every row, nested, if they fit. Else those off or on a limit first, and a count."""
    rows, count = rows_of(result), []
    noun = noun_for(rows)
    if rows and len(rows) > room - 2:
        states = Counter(row.state or "with room" for row in rows)
        shown, plural = (
            max(room - 3, 0),
            "phases" if noun == "group" and rows[0].phase else f"{noun}s",
        )
        count = [_tally(f"{shown} shown of {len(rows):,} {plural}", states)]
        rows.sort(key=lambda row: (not row.missed, not row.state))
        rows = [row._replace(depth=0) for row in rows[:shown]]
    if not rows:
        return count[: max(room, 0)]
    chars = min(_NAME_CHARS, columns // 4)

    def name(row: ShownRow) -> str:
        """The phase is never what is cut off."""
        tail = f"/{row.phase}" if row.phase else ""
        return _shorten("  " * row.depth + row.name.removesuffix(tail), chars - len(tail)) + tail

    table = [
        [noun, *map(name, rows)],
        ["sum", *format_column([row.allocated for row in rows])],
        ["", *(row.state for row in rows)],
        ["min", *format_column([row.min for row in rows])],
        ["max", *format_column([row.max for row in rows])],
    ]
    if any(row.price for row in rows):
        table.insert(3, ["price", *format_column([row.price for row in rows])])
    table[3:3] = reading_column("other", [row.other for row in rows])
    spans = [(r.allocated, min(r.max, 0) if r.min is None else r.min, r.max) for r in rows]
    head, *texts = _with_bars(table, spans, columns, {0, 2})
    lines = [
        ScreenLine(text, "alarm" if row.missed else "plain")
        for row, text in zip(rows, texts, strict=True)
    ]
    return [ScreenLine(""), ScreenLine(head, "strong"), *lines, *count]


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
        held = {name for name, agent in agents.items() if agent.bound_by and name not in troubles}
        by = f"held by a {'limit' if result.limits else 'group'}"
        kinds = Counter(
            by if name in held and not agents[name].limit else _kind(notes[name]) for name in names
        )
        shown = max(room - 3, 0)
        count = [_tally(f"{shown} shown of {len(names):,}", kinds)]
        names.sort(key=lambda n: (n in agents, n not in troubles, n in agents and -agents[n].share))
        names = names[:shown]
    if not names:
        return count[: max(room, 0)]
    chars = max(columns // 3, len("UNREACHABLE"))
    listed = [agents.get(name) for name in names]
    shares = [agents[name].share if name in agents else result.reserved.get(name) for name in names]
    phases, figures = share_columns(result, listed, shares)
    table = [
        ["agent", *(_shorten(name, min(_NAME_CHARS, columns // 4)) for name in names)],
        *phases,
        *([_shorten(title, _KIND_CHARS), *cells] for title, *cells in figures),
        ["bound by" if result.site else "", *(_shorten(notes[name], chars) for name in names)],
        ["min", *format_column([agent.min if agent else None for agent in listed])],
        ["max", *format_column([agent.max if agent else None for agent in listed])],
    ]
    spans = [(agent.share, agent.min, agent.max) if agent else None for agent in listed]
    if answers_back(result):  # a sentence needs the room of the limits and their bar
        reasons = ((a and a.reason) or notes[name] for name, a in zip(names, listed, strict=True))
        table[-3:] = [["reason", *reasons]]
        cells = list(zip(*table, strict=True))
        head, *texts = format_table(cells, {0, len(phases), len(table) - 1}).split("\n")
    else:
        head, *texts = _with_bars(table, spans, columns, {0, len(phases), len(table) - 3})
    rows = [
        ScreenLine(text, "warning" if name in troubles else "plain")
        for name, text in zip(names, texts, strict=True)
    ]
    return [ScreenLine(""), ScreenLine(head, "strong"), *rows, *count]


def _kind(note: str) -> str:
    """An agent's note without the name of its group, so that it can be counted."""
    return "free" if note in ("", "total", "totals") else note.partition(",")[0].lower()


def _with_bars(
    table: list[list[str]],
    spans: Sequence[tuple[float, float, float] | None],
    columns: int,
    left: set[int],
) -> list[str]:
    """The lines of a table that ends in a min and a max, with bars between those if they fit."""
    used = sum(max(map(len, column)) + 2 for column in table)
    if (cells := min(columns - used - 4, _BAR_CELLS)) >= _LEAST_BAR_CELLS:
        bars = ["", *(_bar(*span, cells) if span else "" for span in spans)]
        table = [*table[:-1], bars, table[-1]]
    return format_table(list(zip(*table, strict=True)), left).split("\n")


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
