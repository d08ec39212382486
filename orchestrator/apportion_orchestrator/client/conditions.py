"""What is amiss in a result, as one list that `status`, `watch`, the page and the log all show.

To add a condition, give it a place in `Kind`, and yield it from `conditions`. If it names agents,
it also needs a symbol in the page's graph.js.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, get_args

from apportion.model.names import key_of
from apportion.model.result import Result
from apportion.model.wording import some
from apportion.optimum.decimals import tidy
from apportion_orchestrator.client import explain, replicas
from apportion_orchestrator.client.rows import ShownRow, constraints_in, noun_for, rows_of

NAMED = 4  # of more agents, groups or reasons than this, the rest are counted
STOP_ADVICE = "give `can_stop: true` to agents that may be switched off"
NO_PATH = "no path of links to the others and back"

Amount = Callable[[float], str]
Severity = Literal["info", "warning", "error", "critical"]
Kind = Literal[  # the most urgent first
    "election",
    "over",
    "limits",
    "short",
    "blocking",
    "hint",
    "unconverged",
    "feed",
    "meter",
    "overdrawn",
    "stuck",
    "cost_error",
    "silent",
    "kept_out",
    "unreachable",
    "missing",
    "dead_link",
    "unsaved",
    "redundancy",
    "orchestrator",
    "warning",
]
MISSED_LIMITS = ("over", "limits", "short", "blocking", "hint")


class Condition(NamedTuple):
    """A terminal shows the `subject`, its `state` if it has several, and the `text`.

    The page shows those that have a `headline`, with their `details` if it has more to say than the
    text. It adds capitals and full stops. `who` names the agents that it is about.
    """

    kind: Kind
    severity: Severity
    subject: str
    text: str
    headline: str = ""
    details: Sequence[str] = ()
    who: Sequence[str] = ()
    state: str = ""

    @property
    def label(self) -> str:
        return f"{self.subject} {self.state}".rstrip()

    @property
    def urgency(self) -> int:
        return -get_args(Kind).index(self.kind)


def conditions(result: Result, amount: Amount = str, named: int = NAMED) -> list[Condition]:
    """In the order of reading. `amount` words a quantity, and a text has up to `named` agents."""
    return [
        *_total(result, amount),
        *_rows(result, amount),
        *_blocking(result),
        *_hint(result),
        *_unconverged(result),
        *_orchestrators(result, amount),
        *_feed(result, amount),
        *_meters(result),
        *_missing(result, amount, named),
        *_unreachable(result, amount, named),
        *_silent(result, amount, named),
        *_silent_devices(result, named),
        *_dead_links(result, named),
        *_cost_errors(result),
        *_stuck(result, named),
        *_overdrawn(result, named),
        *_kept_out(result),
        *_unsaved(result, named),
        *(
            Condition("warning", "warning", "warning", text, "Settled, with a warning", [text])
            for text in result.warnings
        ),
    ]


def by_agent(found: Iterable[Condition]) -> dict[str, Condition]:
    """One for each agent that has any. One that is kept out is missing too, but that says less."""
    ranked = sorted(found, key=lambda each: (each.kind == "kept_out", -each.urgency))
    return {name: each for each in ranked for name in each.who}


def by_reason(reasons: Mapping[str, str]) -> list[tuple[list[str], str]]:
    """Agents with the reason for each, in a few entries however many they are."""
    names: dict[str, list[str]] = {}
    for name, why in reasons.items():
        names.setdefault(why, []).append(name)
    entries = [(who, why) for why, who in names.items()]
    if rest := [name for who, _ in entries[NAMED:] for name in who]:
        entries[NAMED:] = [(rest, "each node's log says why")]
    return entries


def _total(result: Result, amount: Amount) -> Iterator[Condition]:
    missed, over = explain.total_missed(result, amount), explain.excess(result) > 0
    if result.state != "short":  # the shares are on their way down, or wait for somebody
        if missed:
            yield Condition("over", "error", "over", missed, missed, [f"the shares are {missed}"])
        return
    if result.total is None or (result.site and not missed):
        return
    bounds = "the limits and the costs that fail" if result.cost_errors else "the limits"
    bounds = "the limits and the stuck devices" if result.stuck else bounds
    bounds = "the limits and the overdrawn devices" if result.overdrawn else bounds
    why = f"over the total: {bounds} allow no less" if over else f"{bounds} allow no more"
    text = f"{amount(result.total - result.allocated)} ({why})"
    details = [_why_missed(result, over)]
    yield Condition("over" if over else "short", "critical", "shortfall", text, missed, details)


def _pinned(result: Result) -> set[str]:
    """The members that count as fixed, whatever their limits."""
    return {*result.stuck, *result.overdrawn, *result.cost_errors}


def _why_missed(result: Result, over: bool) -> str:
    side, stuck = "min" if over else "max", _pinned(result)
    movable = [a for name, a in result.agents.items() if name not in stuck and a.min != a.max]
    if all(agent.limit == side for agent in movable):
        who = "every other member" if stuck else "every member"
        return f"the limits cannot meet the total: {who} is at its {side}"
    return f"the limits allow no {'less' if over else 'more'}. Each share says what binds it"


def _rows(result: Result, amount: Amount) -> list[Condition]:
    """One that has too little is left out until the shares are decided: it is on its way up."""
    states = ("over", "under", "short") if explain.is_decided(result) else ("over",)
    rows = rows_of(result)
    rows = [row for state in states for row in rows if row.state == state]
    texts = [_missed(row, amount) for row in rows]
    if len(texts) > NAMED + 1:
        noun = "groups" if noun_for(rows) == "group" and not rows[0].phase else "sums"
        texts[NAMED:] = [f"{len(texts) - NAMED:,} more {noun} are off their limits"]
    severity: Severity = "critical" if result.state == "short" else "error"
    return [Condition("limits", severity, "limits", text, text, [text]) for text in texts]


def _missed(row: ShownRow, amount: Amount) -> str:
    """Each starts with a word of ours, since the page gives it a capital."""
    limit = row.min if row.state == "under" and row.min is not None else row.max
    by = amount(tidy(abs(row.allocated - limit), abs(limit)))
    if row.sort == "kind":
        return f"kind {row.id} is {by} {'over' if row.state == 'over' else 'short of'} its total"
    side = "over its max" if row.state == "over" else "under its min"
    return f"{'phase ' if row.phase else ''}{row.label} is {by} {side}"


def _blocking(result: Result) -> Iterator[Condition]:
    """Why something is short. A row that is over speaks for itself."""
    if result.state != "short":
        return
    rows, blocking = rows_of(result), set(result.blocking)
    kinds = [row.id for row in rows if row.state == "short"]
    full = [r.label for r in rows if r.sort != "kind" and r.id in blocking and not r.missed]
    what = f"more of {some(kinds, NAMED)}" if kinds else "more"
    if full:
        text = f"no room for {what} in {some(full, NAMED)}"
    elif kinds and not blocking:
        text = f"the agents' own limits and capacities allow no {what}"
    else:
        return
    yield Condition("blocking", "critical", "why", text, "The limits cannot be met", [text])


def _unconverged(result: Result) -> Iterator[Condition]:
    if not result.converged:
        text, headline = "the shares keep every max, but are not the best", "did not converge"
        yield Condition(
            "unconverged", "error", "solver", text, f"The solver {headline}", [text], state=headline
        )


def _hint(result: Result) -> Iterator[Condition]:
    """If some agent's min keeps the total or a group over, and no group's min needs it."""
    if explain.state_word(result) != "over" or result.totals:
        return
    at_min = {name: a.group for name, a in result.agents.items() if a.limit == "min" and a.min > 0}
    for name in _pinned(result):
        at_min.pop(name, None)
    helps = dict.fromkeys(map(key_of, at_min), explain.excess(result) > 0)
    phases = {name: agent.phases for name, agent in result.agents.items() if agent.phases}
    counted = constraints_in(result, at_min, phases, {})
    for row in rows_of(result):  # the innermost has the last word
        if row.state in ("over", "under", "at min"):
            helps |= dict.fromkeys(counted[row.id].weights, row.state == "over")
    if any(helps.values()):
        text = f"the minimums do not fit: {STOP_ADVICE}"
        yield Condition("hint", "warning", "hint", text, "Over", [text])


def _orchestrators(result: Result, amount: Amount) -> Iterator[Condition]:
    down, redundancy = result.orchestrator == "down", result.redundancy
    if redundancy is None:
        if down:
            text = "a new total, a join or a loss must wait for it"
            detail = "without the orchestrator, the total and the members cannot change"
            if result.feed and result.total is not None:
                detail += f". Nobody reads the meter. The last total was {amount(result.total)}"
            headline = "The orchestrator is down"
            yield Condition("orchestrator", "error", "orchestrator down", text, headline, [detail])
        return
    faults = replicas.faults(redundancy)
    if down:
        severity: Severity = "error"
        headline = "A takeover is under way"
        detail = "until an orchestrator acts again, the total and the members cannot change"
        if not replicas.has_majority(redundancy):
            severity, headline = "critical", "The orchestrators have no majority"
            detail = (
                "none acts until two with the same scenario hear each other. After `grace` "
                "without one, the agents take their fallbacks"
            )
        why, details = replicas.why_none_acts(redundancy), [*faults, detail]
        yield Condition("election", severity, "no orchestrator acts", why, headline, details)
    state, _, text = replicas.in_words(redundancy).partition(": ")
    severity = "info" if redundancy.intact else "warning"
    headline = "" if redundancy.intact or down else "Redundancy is lost"
    details = [*faults, "the cluster goes on, but may not outlast the loss of a host"]
    yield Condition("redundancy", severity, "redundancy", text, headline, details, state=state)


def _feed(result: Result, amount: Amount) -> Iterator[Condition]:
    if (feed := result.feed) is None or result.total is None:
        return
    text = explain.feed_in_words(feed)
    severity: Severity = "error" if feed.stale else "warning" if feed.trouble else "info"
    headline, details = "", []
    if result.orchestrator == "down" and result.redundancy is None:
        text = "stale: nobody reads the meter while the orchestrator is down"
    elif result.orchestrator == "down":  # those on standby do read it
        text = "stale: the total does not follow the meter while no orchestrator acts"
    elif feed.stale:
        since = "yet" if feed.age is None else f"for {explain.duration(feed.age)}"
        headline, total = "The meter is stale", amount(result.total)
        details = [f"no reading {since}, so the scenario's own total of {total} is in force"]
        if feed.trouble:
            details.append(f"the meter's latest message was no reading: {feed.trouble}")
    state = "stale" if text.startswith("stale: ") else ""
    text = text.removeprefix("stale: ")
    yield Condition("feed", severity, "feed", text, headline, details, state=state)


def _meters(result: Result) -> Iterator[Condition]:
    """Those of groups, where one is stale or its latest message was no reading."""
    meters = ((name, group.meter) for name, group in result.groups.items() if group.meter)
    amiss = sorted(
        ((n, m) for n, m in meters if m.stale or m.trouble), key=lambda e: not e[1].stale
    )
    for name, meter in amiss[:NAMED]:
        text = explain.feed_in_words(meter, "its `stale_max`").removeprefix("stale: ")
        if result.orchestrator == "down":
            text = "nobody follows it while no orchestrator acts"
        if not meter.stale:
            yield Condition("meter", "warning", "meter", f"{name}: {text}")
            continue
        headline = "" if result.orchestrator == "down" else f"The meter of {name} is silent"
        yield Condition("meter", "error", "meter", f"{name}: {text}", headline, state="stale")
    if rest := [name for name, _ in amiss[NAMED:]]:
        yield Condition("meter", "warning", "meter", f"amiss too: {some(rest, NAMED)}")


def _with_reserves(who: list[str], result: Result, amount: Amount, named: int) -> str:
    shares = ((name, result.reserved.get(name)) for name in who)
    return some((f"{n} ({amount(share)} reserved)" if share else n for n, share in shares), named)


def _missing(result: Result, amount: Amount, named: int) -> Iterator[Condition]:
    if who := result.missing:
        text = _with_reserves(who, result, amount, named)
        detail = f"missing: {some(who, named)}"
        if result.state == "settled" and result.total is not None and not explain.why_spare(result):
            detail += f". The others meet {'the rest of ' if result.reserved else ''}the total"
        if reserved := sum(result.reserved.get(name, 0.0) for name in who):
            detail += f". {amount(reserved)} is reserved for the missing"
        headline = f"{_count(len(who))} missing"
        yield Condition("missing", "warning", "missing", text, headline, [detail], who)


def _unreachable(result: Result, amount: Amount, named: int) -> Iterator[Condition]:
    if who := result.unreachable:
        names = _with_reserves(who, result, amount, named)
        text, headline = f"{names}: {NO_PATH}", f"{_count(len(who))} unreachable"
        yield Condition("unreachable", "warning", "unreachable", text, headline, who=who)


def _silent(result: Result, amount: Amount, named: int) -> Iterator[Condition]:
    devices = set(result.silent_devices)
    if who := [name for name in result.silent if name not in devices]:
        text, headline = _with_reserves(who, result, amount, named), f"{_count(len(who))} silent"
        detail = f"no word from {text}"
        if any(name in result.reserved for name in who):
            detail += ". Meanwhile the other shares can only fall"
        yield Condition("silent", "warning", "silent", text, headline, [detail], who)


def _silent_devices(result: Result, named: int) -> Iterator[Condition]:
    if who := result.silent_devices:
        text = f"{some(who, named)}: no reading comes, so it counts at the most that it may hold"
        headline = f"{_count(len(who), 'device')} silent"
        yield Condition("silent", "warning", "silent device", text, headline, who=who)


def _dead_links(result: Result, named: int) -> Iterator[Condition]:
    if links := result.dead_links:
        text = some((f"{b} does not hear {a}" for a, b in links), named)
        subject = "dead link" if len(links) == 1 else "dead links"
        yield Condition("dead_link", "warning", subject, text, f"{_count(len(links), 'link')} dead")


def _cost_errors(result: Result) -> Iterator[Condition]:
    headline = f"{_count(len(result.cost_errors), 'cost')} failing"
    for who, why in by_reason(result.cost_errors):
        text = f"{some(who, NAMED)}, held fixed and left out of the cost: {why}"
        yield Condition("cost_error", "error", "cost error", text, headline, who=who)


def _stuck(result: Result, named: int) -> Iterator[Condition]:
    if who := result.stuck:
        text = f"{some(who, named)}: the device does not follow, and counts as fixed"
        headline = f"{_count(len(who), 'device')} stuck"
        detail = (
            f"stuck: {some(who, named)}. A device that does not follow its share counts as fixed "
            "at the most that it may hold"
        )
        yield Condition("stuck", "error", "stuck", text, headline, [detail], who)


def _overdrawn(result: Result, named: int) -> Iterator[Condition]:
    if who := result.overdrawn:
        text = f"{some(who, named)}: the device reports more than it was told, and counts at that"
        headline = f"{_count(len(who), 'device')} overdrawn"
        yield Condition(
            "overdrawn", "error", "overdrawn", text, headline, [f"overdrawn: {text}"], who
        )


def _unsaved(result: Result, named: int) -> Iterator[Condition]:
    if result.unsaved:
        text = f"{some(result.unsaved, named)}: the state file cannot be written; the log says why"
        yield Condition(
            "unsaved", "warning", "unsaved", text, "State is not saved", [f"unsaved: {text}"]
        )


def _kept_out(result: Result) -> Iterator[Condition]:
    headline = f"{_count(len(result.kept_out))} kept out"
    for who, why in by_reason(result.kept_out):
        text = f"{some(who, NAMED)}: {why}"
        yield Condition("kept_out", "warning", "kept out", text, headline, who=who)


def _count(number: int, noun: str = "agent") -> str:
    return f"1 {noun} is" if number == 1 else f"{number:,} {noun}s are"
