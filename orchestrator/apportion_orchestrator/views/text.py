"""Results as people read them, and as JSON."""

import json
import sys
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

from apportion.model.reasons import answers_back
from apportion.model.result import Allocation, Result
from apportion.model.wording import some
from apportion_orchestrator.client import explain, replicas
from apportion_orchestrator.client.conditions import MISSED_LIMITS, conditions
from apportion_orchestrator.client.rows import ShownRow, noun_for, rows_of

_MAX_NAMED = 20
_DIGITS = 6
_MAX_DECIMALS = 9


def print_result(result: Result, *, as_json: bool) -> None:
    """Print the result to standard output, and its warnings to standard error."""
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        print_json(result.to_dict())
    else:
        print(format_result(result))


def print_json(document: Mapping[str, object]) -> None:
    print(json.dumps(document, indent=2))


def format_result(result: Result, beside: Mapping[str, Mapping[str, float]] | None = None) -> str:
    """The agents, the rows and the summary. `beside` adds columns of other shares, by title."""
    columns = dict(beside or {})
    if result.total is None:  # the replicator had nothing to split
        result = replace(result, replicator=None)
    if result.replicator:
        columns["replicator"] = result.replicator.shares
    blocks = [_agent_table(result, columns)] if result.agents else []
    if rows := rows_of(result):
        blocks.append(_row_table(rows, result))
    return "\n\n".join([*blocks, format_table(_facts(result), left={0, 1})])


def format_table(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> str:
    """Align the columns to the right, except those in `left`."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for k, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - _width(cell))
            cells.append(cell + padding if k in left else padding + cell)
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def format_number(number: float) -> str:
    """Enough digits for a person; JSON has them all."""
    return f"{number + 0.0:.{8 if abs(number) < 1e6 else 15}g}"


def format_column(numbers: Sequence[float | None]) -> list[str]:
    """Numbers with their points aligned, and as many decimals as a typical one needs."""
    sizes = sorted(abs(number) for number in numbers if number)
    exponent = int(f"{sizes[len(sizes) // 2]:e}".partition("e")[2]) if sizes else 0
    decimals = max(_DIGITS - 1 - exponent, 2)
    if decimals > _MAX_DECIMALS:
        return ["-" if number is None else f"{number + 0.0:.{_DIGITS}g}" for number in numbers]
    rounded = [round(size, decimals) for size in sizes]
    while decimals and all(round(size, decimals - 1) == size for size in rounded):
        decimals -= 1
    return ["-" if number is None else f"{number:z.{decimals}f}" for number in numbers]


def _width(text: str) -> int:
    """The cells that a terminal gives the text."""
    if text.isascii():
        return len(text)
    visible = (char for char in text if unicodedata.category(char) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in visible)


def _agent_table(result: Result, beside: Mapping[str, Mapping[str, float]]) -> str:
    names, agents = list(result.agents), list(result.agents.values())
    troubles = dict.fromkeys(result.cost_errors, "cost error")
    troubles |= dict.fromkeys(result.overdrawn, "overdrawn") | dict.fromkeys(result.stuck, "stuck")
    limits = [
        troubles.get(name) or explain.binding(agent, result)
        for name, agent in zip(names, agents, strict=True)
    ]
    places = [["group", *(agent.group or "-" for agent in agents)]] if result.groups else []
    phases, shares = share_columns(result, agents, [agent.share for agent in agents], result.unit)
    texts = [["agent", *names], *places, *phases]
    columns = [
        *texts,
        *shares,
        ["min", *format_column([agent.min for agent in agents])],
        ["max", *format_column([agent.max for agent in agents])],
        ["bound by" if result.site else "limit", *limits],
    ]
    left = {*range(len(texts)), len(columns) - 1}
    if answers_back(result):  # then the cost says little of a share
        columns[-1] = ["reason", *(agent.reason or "" for agent in agents)]
    elif not result.totals:  # each kind has its own
        columns.append(["marginal cost", *format_column([agent.marginal for agent in agents])])
    for title, others in beside.items():
        columns.append([title, *format_column([others.get(name) for name in names])])
    return format_table(list(zip(*columns, strict=True)), left)


def share_columns(
    result: Result,
    agents: Sequence[Allocation | None],
    shares: Sequence[float | None],
    unit: str | None = None,
) -> tuple[list[list[str]], list[list[str]]]:
    """The column of phases if there are any, and those of each kind and of the whole share."""
    phases = ["+".join(agent.phases) if agent and agent.phases else "-" for agent in agents]
    by_kind = [(agent and agent.shares) or {} for agent in agents]
    columns = [[kind, *format_column([own.get(kind) for own in by_kind])] for kind in result.totals]
    columns.append([_titled("used" if result.totals else "share", unit), *format_column(shares)])
    if answers_back(result):
        draws = [agent and agent.draw for agent in agents]
        columns += reading_column("draw", draws)
    return [["phases", *phases]] if set(phases) - {"-"} else [], columns


def reading_column(title: str, readings: Sequence[float | None]) -> list[list[str]]:
    """The column, if there is any reading. Digits that are only noise are left out."""
    brief = [None if each is None else float(f"{each:.4g}") for each in readings]
    return [[title, *format_column(brief)]] if set(brief) - {None} else []


def _titled(title: str, unit: str | None) -> str:
    return f"{title} ({unit})" if unit else title


def _row_table(rows: Sequence[ShownRow], result: Result) -> str:
    noun = noun_for(rows)
    columns = [
        [noun, *("  " * row.depth + row.name for row in rows)],
        [_titled("allocated", result.unit), *format_column([row.allocated for row in rows])],
        ["min", *format_column([row.min for row in rows])],
        ["max", *format_column([row.max for row in rows])],
        ["limit" if noun == "group" else "state", *(row.state for row in rows)],
    ]
    columns += reading_column("other load", [row.other for row in rows])
    if any(row.fuse is not None for row in rows):
        columns.append(["fuse", *format_column([row.fuse for row in rows])])
    if any(row.price for row in rows):
        columns.append(["price", *format_column([row.price for row in rows])])
    return format_table(list(zip(*columns, strict=True)), left={0, 4})


def allocated_word(result: Result) -> str:
    return "used" if result.totals else "allocated"


def format_amount(number: float, result: Result) -> str:
    return f"{format_number(number)} {result.unit or ''}".rstrip()


def _facts(result: Result) -> list[tuple[str, str]]:
    """Some conditions stand beside the figure that they explain, and the rest below the price."""
    amount = partial(format_amount, result=result)
    left = conditions(result, amount, _MAX_NAMED)

    def take(*kinds: str) -> list[tuple[str, str]]:
        taken = [each for each in left if each.kind in kinds]
        left[:] = [each for each in left if each.kind not in kinds]
        return [(each.subject, f"{each.state}: {each.text}".removeprefix(": ")) for each in taken]

    facts = []
    take("election", "orchestrator", "warning")  # the state and standard error have these
    if result.revision is not None:
        state = f"{explain.state_word(result)}, revision {result.revision}"
        outage = replicas.outage(result)
        facts.append(("state", f"{state}; {outage}" if outage else state))
    total = [] if result.total is None else [("total", amount(result.total))]
    facts += [*take("redundancy"), *total, *take("feed")]
    why_spare = explain.why_spare(result)
    if result.state != "settled" or why_spare or not total:
        facts.append((allocated_word(result), amount(result.allocated)))
    if why_spare:
        facts.append(("spare", f"{amount(result.spare)} (fine: {why_spare})"))
    facts += take(*MISSED_LIMITS)
    if result.cost is not None:
        facts.append(("cost", format_number(result.cost)))
    elif result.state == "trading":
        facts.append(("cost", "not known while the shares move by trades"))
    if gap := explain.gap_in_words(result):
        facts.append(("gap", gap))
    if result.price is not None:
        per_unit = f" per {result.unit}" if result.unit else ""
        facts.append(("price", format_number(result.price) + per_unit))
    elif result.state == "settled" and total:
        facts.append(("price", f"none: {explain.why_no_price(result)}"))
    kept_out = take("kept_out")
    facts += take(*(each.kind for each in left))
    if repairs := some((f"{a} linked to {b}" for a, b in result.repairs), _MAX_NAMED):
        facts.append(("repairs", repairs))
    return [*facts, *kept_out, *_negotiation(result)]


def _negotiation(result: Result) -> list[tuple[str, str]]:
    facts = []
    if candidate := result.replicator:
        when = (
            "" if candidate.revision == result.revision else f"in revision {candidate.revision}, "
        )
        reached = f"cost {format_number(candidate.cost)} after {_count(candidate.rounds, 'round')}"
        facts.append(("replicator", f"{when}{reached}: {candidate.reason}"))
    stats = result.stats
    if stats.messages or stats.seconds:
        parts = [f"{_count(stats.messages, 'link message')} in {stats.seconds:.3f} s"]
        if stats.hops is not None:
            parts.append(_count(stats.hops, "hop"))
        if stats.resent:
            parts.append(f"{stats.resent:,} resent")
        if stats.dropped:
            parts.append(f"{stats.dropped:,} dropped")
        facts.append(("traffic", ", ".join(parts)))
    return facts


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
