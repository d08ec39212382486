"""What happened to a cluster between two looks at it, in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from apportion.model.reasons import answers_back
from apportion.model.result import Result
from apportion.model.wording import some
from apportion_orchestrator.client import explain, replicas
from apportion_orchestrator.client.conditions import (
    MISSED_LIMITS,
    NAMED,
    STOP_ADVICE,
    Condition,
    by_reason,
    conditions,
)
from apportion_orchestrator.client.rows import ShownRow, noun_for, rows_of

# The conditions that this file words itself, or leaves out. Any other gets a line as it begins.
_WORDED_HERE = {*MISSED_LIMITS, "election", "orchestrator", "redundancy", "feed", "warning"}
_WORDED_HERE |= {"missing", "silent", "stuck", "kept_out", "unreachable", "dead_link", "meter"}


@dataclass(frozen=True)
class Incident:
    """One line of a log.

    `kind` is `orchestrator`, `takeover`, `redundancy_lost`, `redundancy_restored`, `differs`,
    `join`, `loss`, `silent`, `heard`, `stuck`, `unstuck`, `kept_out`, `repair`, `total`,
    `feed_stale`, `feed_fresh`, `limits`, `group`, `stopped`, `started`, `unreachable`, `reachable`,
    `dead_link`, `live_link`, `cost_mended`, `trading`, `short`, `settled`, `meter_stale` or
    `meter_fresh`, or a condition's.
    """

    kind: str
    text: str


def incidents(before: Result | None, after: Result) -> list[Incident]:
    """A first look, with nothing `before` it, tells only how things stand."""
    present = conditions(after, partial(_amount, result=after))
    found = [*_orchestrator(before, after), *_redundancy(before, after)]
    found += _membership(before, after)
    found += _reach(before, after)
    found += _links(before, after)
    found += _devices(before, after)
    found += _costs(before, after)
    found += _kept_out(before, after)
    found += _feed(before, after, present)
    found += _meters(before, after)
    found += _others(before, present)
    if before is not None:
        found += _total(before, after)
        found += _limits(before, after)
        found += _rows(before, after)
        found += _switches(before, after)
    if before is None or (before.state, before.revision) != (after.state, after.revision):
        found += _outcome(after, present)
    if after.state == "trading" and (before is None or before.state != "trading"):
        found.append(Incident("trading", "the shares move by trades between neighbours"))
    return found


def is_metered(result: Result) -> bool:
    """Whether the shares follow readings. Their changes are no news, and would fill any log."""
    return _is_fed(result) or answers_back(result)


def _is_fed(result: Result) -> bool:
    return result.feed is not None and not result.feed.stale


def _orchestrator(before: Result | None, after: Result) -> Iterator[Incident]:
    was, outage = before and replicas.outage(before), replicas.outage(after)
    if outage is not None:
        if outage != was:
            yield Incident("orchestrator", outage)
    elif after.redundancy is None:
        if was:
            yield Incident("orchestrator", "the orchestrator is up")
    elif before is not None:
        acted, acting = before.redundancy and before.redundancy.acting, after.redundancy.acting
        if acting not in (None, acted):
            yield Incident("takeover", f"replica {acting} acts now")


def _redundancy(before: Result | None, after: Result) -> Iterator[Incident]:
    was, now = before and before.redundancy, after.redundancy
    if now is None:
        return
    if now.intact:
        if was and not was.intact:
            yield Incident("redundancy_restored", "redundancy is restored")
        return
    changed = {state for k, state in enumerate(now.replicas) if not was or was.replicas[k] != state}
    if not was or was.intact or "absent" in changed:
        why = "; ".join(replicas.faults(now)) or "none acts"
        yield Incident("redundancy_lost", f"redundancy is lost: {why}")
    if "differs" in changed:
        advice = "give all three the same file and flags"
        yield Incident("differs", f"{replicas.fault(now, 'differs')}: {advice}")


def _feed(before: Result | None, after: Result, present: list[Condition]) -> Iterator[Incident]:
    was_stale = before is not None and before.feed is not None and before.feed.stale
    if after.feed is None or after.feed.stale == was_stale:
        return
    if after.feed.stale:
        (why,) = (each.text for each in present if each.kind == "feed")
        yield Incident("feed_stale", f"the feed is stale: {why}")
    else:
        yield Incident("feed_fresh", "the total follows the meter")


def _meters(before: Result | None, after: Result) -> Iterator[Incident]:
    def stale(result: Result | None) -> list[str]:
        groups = result.groups.items() if result else ()
        return [name for name, group in groups if group.meter and group.meter.stale]

    was, now = stale(before), stale(after)
    if gone := [name for name in now if name not in was]:
        yield Incident("meter_stale", f"the meter of {some(gone, NAMED)} is stale")
    if back := [name for name in was if name not in now and name in after.groups]:
        yield Incident("meter_fresh", f"the meter of {some(back, NAMED)} is followed")


def _membership(before: Result | None, after: Result) -> Iterator[Incident]:
    was_silent = set(before.silent if before else ())
    if before is None:
        if after.missing:
            yield Incident("loss", f"missing: {some(after.missing, NAMED)}")
    else:
        was, now = _not_lost(before), _not_lost(after)
        if lost := [name for name in was if name not in now]:
            yield Incident("loss", f"lost {some(lost, NAMED)}")
        if joined := [name for name in now if name not in was and name in after.agents]:
            yield Incident("join", f"{some(joined, NAMED)} joined")
        still = set(after.silent)
        if back := [name for name in before.silent if name in now and name not in still]:
            yield Incident("heard", f"heard from {some(back, NAMED)} again")
    devices = set(after.silent_devices)
    new = [name for name in after.silent if name not in was_silent]
    if silent := [f"the device of {name}" if name in devices else name for name in new]:
        yield Incident("silent", f"no word from {some(silent, NAMED)}")


def _not_lost(result: Result) -> dict[str, None]:
    """For a moment, the orchestrator's status and its roster may disagree on an agent."""
    missing, names = set(result.missing), (*result.agents, *result.silent, *result.unreachable)
    return dict.fromkeys(name for name in names if name not in missing)


def _reach(before: Result | None, after: Result) -> Iterator[Incident]:
    was, now = set(before.unreachable if before else ()), set(after.unreachable)
    if strayed := [name for name in after.unreachable if name not in was]:
        yield Incident("unreachable", f"cannot reach {some(strayed, NAMED)}")
    if back := [name for name in _not_lost(after) if name in was and name not in now]:
        yield Incident("reachable", f"reached {some(back, NAMED)}")


def _links(before: Result | None, after: Result) -> Iterator[Incident]:
    """Those that merely come and go are no news."""
    was, now = set(before.dead_links if before else ()), set(after.dead_links)
    if died := [f"{b} does not hear {a}" for a, b in sorted(now - was)]:
        yield Incident("dead_link", some(died, NAMED))
    if gone := [f"{a} – {b}" for a, b in sorted(was - now)]:
        yield Incident("live_link", f"no longer counted as dead: {some(gone, NAMED)}")
    known = set(before.repairs if before else ())
    if repairs := [f"{a} – {b}" for a, b in after.repairs if (a, b) not in known]:
        yield Incident("repair", f"repaired the graph with {some(repairs, NAMED)}")


def _devices(before: Result | None, after: Result) -> Iterator[Incident]:
    was, now = set(before.stuck if before else ()), set(after.stuck)
    if stuck := [name for name in after.stuck if name not in was]:
        yield Incident("stuck", f"the device of {some(stuck, NAMED)} is stuck")
    moved = was - now - {*after.missing, *after.silent}
    if freed := [name for name in after.agents if name in moved]:
        yield Incident("unstuck", f"the device of {some(freed, NAMED)} follows again")


def _costs(before: Result | None, after: Result) -> Iterator[Incident]:
    failed = before.cost_errors if before else ()
    if mended := [n for n in failed if n in after.agents and n not in after.cost_errors]:
        yield Incident("cost_mended", f"the cost of {some(mended, NAMED)} can be evaluated again")


def _kept_out(before: Result | None, after: Result) -> Iterator[Incident]:
    known = before.kept_out if before else {}
    new = {name: why for name, why in after.kept_out.items() if known.get(name) != why}
    for who, why in by_reason(new):
        yield Incident("kept_out", f"kept out {some(who, NAMED)}: {why}")


def _others(before: Result | None, present: list[Condition]) -> Iterator[Incident]:
    for each in present:
        if each.kind not in _WORDED_HERE:
            known = conditions(before) if before else []
            if not any(old.kind == each.kind and {*each.who} <= {*old.who} for old in known):
                yield Incident(each.kind, f"{each.label}: {each.text}")


def _total(before: Result, after: Result) -> Iterator[Incident]:
    was, now = before.total, after.total
    if now is not None and now != was and not (_is_fed(before) and _is_fed(after)):
        change = "" if was is None else f"from {was:.10g} "
        yield Incident("total", f"the total changed {change}to {_amount(now, after)}")
    for kind, now in after.totals.items():
        if (was := before.totals.get(kind, now)) != now:
            change = f"from {was:.10g} to {_amount(now, after)}"
            yield Incident("total", f"the total of {kind} changed {change}")


def _limits(before: Result, after: Result) -> Iterator[Incident]:
    changed = [
        name
        for name, now in after.agents.items()
        if (was := before.agents.get(name)) and (was.min, was.max) != (now.min, now.max)
    ]
    if len(changed) > NAMED:
        yield Incident("limits", f"the limits of {some(changed, NAMED)} changed")
        return
    for name in changed:
        agent = after.agents[name]
        limits = f"{agent.min:.10g} to {_amount(agent.max, after)}"
        yield Incident("limits", f"the limits of {name} are now {limits}")


def _rows(before: Result, after: Result) -> Iterator[Incident]:
    def as_set(result: Result) -> list[ShownRow]:
        """What a meter leaves of a fuse is no news."""
        return [row if row.fuse is None else row._replace(max=row.fuse) for row in rows_of(result)]

    was = {row.label: (row.min, row.max) for row in as_set(before) if row.sort != "kind"}
    changed = [r for r in as_set(after) if was.get(r.label) not in (None, (r.min, r.max))]
    if len(changed) > NAMED:
        names = some((row.name for row in changed), NAMED)
        groups = "groups " if noun_for(changed) == "group" else ""
        yield Incident("group", f"the limits of {groups}{names} changed")
        return
    for row in changed:
        low = "at most" if row.min is None else f"{row.min:.10g} to"
        yield Incident("group", f"{row.label} now takes {low} {_amount(row.max, after)}")


def _switches(before: Result, after: Result) -> Iterator[Incident]:
    both = [(n, was, now) for n, now in after.agents.items() if (was := before.agents.get(n))]
    if stopped := [name for name, was, now in both if was.share and now.limit == "off"]:
        yield Incident("stopped", f"switched off {some(stopped, NAMED)}")
    if started := [name for name, was, now in both if was.limit == "off" and now.share]:
        yield Incident("started", f"switched on {some(started, NAMED)}")


def _outcome(result: Result, present: list[Condition]) -> Iterator[Incident]:
    if result.state == "settled":
        cost = "" if result.cost is None else f" at a cost of {result.cost:.7g}"
        text = f"revision {result.revision} settled{cost}"
        if result.gap:
            text += f", at most {explain.rounded_up(result.gap)} above the least"
        if explain.why_spare(result):
            text += f", with {_amount(result.spare, result)} to spare"
        yield Incident("settled", text)
    elif result.state == "short":
        amount = partial(_amount, result=result)
        missed = explain.total_missed(result, amount) or explain.state_word(result)
        parts = [f"revision {result.revision} is {missed}"]
        parts += [each.text for each in present if each.kind in ("limits", "blocking")]
        parts += [STOP_ADVICE for each in present if each.kind == "hint"]
        yield Incident("short", "; ".join(parts))


def _amount(value: float, result: Result) -> str:
    return f"{value:.10g} {result.unit or ''}".rstrip()
