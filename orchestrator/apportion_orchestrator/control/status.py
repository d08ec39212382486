"""Publishes the orchestrator's status, and logs what an operator should know of it."""

from apportion.model.result import spare_of
from apportion.model.wording import some
from apportion.protocol.machine import Outbox
from apportion.protocol.presence import Presence
from apportion.protocol.wire import topics
from apportion.protocol.wire.control import OWN, Status, named_as
from apportion_orchestrator.control.bounds import CurrentBounds
from apportion_orchestrator.control.leadership import Leadership
from apportion_orchestrator.control.membership import Membership, Replan
from apportion_orchestrator.control.meter import Meter
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.outcome import warnings
from apportion_orchestrator.control.record import MemberState

FEED_SECONDS = 5.0  # how often a feed's age alone is worth a new status

_MAX_KEPT_OUT = 100


class StatusPublisher:
    def __init__(
        self,
        monitor: Monitor,
        membership: Membership,
        bounds: CurrentBounds,
        leadership: Leadership,
        presence: Presence,
        out: Outbox,
    ) -> None:
        self.status: Status | None = None
        self._monitor, self._membership, self._out = monitor, membership, out
        self._headline: object = None
        self._bounds, self._leadership, self._presence = bounds, leadership, presence
        self._quiet_until = self._feed_due = 0.0

    def restart(self, now: float) -> None:
        self._headline, self._quiet_until = None, now + 1

    def publish(self, now: float, *, outdated: bool, refresh: bool, unsaved: bool) -> None:
        """A status visits every agent, so it is made only for a new headline, or to `refresh`."""
        monitor, membership = self._monitor, self._membership
        state, total, totals = monitor.state, self._bounds.shown_total, self._bounds.totals
        if outdated and state not in ("waiting", "trading"):
            state = "waiting" if membership.replan is Replan.LAYOUT_NOW else "negotiating"
        headline = (state, monitor.revision, total, totals)
        if headline == self._headline and not refresh:
            return
        outcome, common = monitor.final_outcome(state), monitor.common_fields(state, total, totals)
        meters = self._bounds.meters
        monitor.meters = meters.states(now)
        stale = (meter.group for key, meter in meters.rows.items() if monitor.meters[key].stale)
        unreachable = set(membership.unreachable)
        status = Status(
            **common,
            missing=[
                record.name
                for record in membership.having(MemberState.OUT, MemberState.UNHEARD)
                if record.expected
                and record.name not in unreachable
                and (record.state is MemberState.OUT or record.key not in monitor.members)
            ],
            dropped=self._out.dropped.total()
            + sum(r.terms.dropped for r in membership.records.values() if r.terms),
            spare=spare_of(total, common["allocated"]),
            over=monitor.over if state == "short" else [],
            replicator=monitor.replicated,
            unsaved=["the orchestrator"] * unsaved
            + [r.name for r in membership.having(MemberState.IN) if r.terms and r.terms.unsaved],
            expiring=self._expiring(),
            kept_out=dict(list(membership.kept_out.items())[:_MAX_KEPT_OUT]),
            fuses={key: state.fuse for key, state in monitor.meters.items()},
            stale_meters=list(dict.fromkeys(stale)),
        )
        overdue = membership.having(MemberState.UNHEARD) if now > self._quiet_until else ()
        unheard = [record.name for record in overdue]
        if monitor.plan is None:
            status = self._leadership.before_the_plan(status, unheard)
        if meters.feed is not None:
            status = self._with_feed(status, meters.feed, now)
        if status != self.status or self._headline is None:
            self._out.retain(topics.STATUS, status)
        if headline != self._headline and outcome is not None and monitor.plan is not None:
            self._out.info(_describe(status))
            for warning in warnings(outcome, monitor.plan):
                self._out.warn_rarely(warning, warning, now)
        if unheard:
            self._out.warn_rarely("waiting", f"waiting to hear from {some(unheard)}", now)
        self.status, self._headline = status, headline

    def _expiring(self) -> dict[str, int]:
        """Of an agent that is gone only its own counts: the others may have been renewed since."""
        ends = named_as("the orchestrator", self._presence.expiring)
        for record in self._membership.records.values():
            for whose, end in record.beat.expiring.items() if record.beat else ():
                if whose == OWN:
                    ends[f"agent {record.name}"] = end
                elif record.state is MemberState.IN:
                    ends[whose] = min(end, ends.get(whose, end))
        return ends

    def _with_feed(self, status: Status, meter: Meter, now: float) -> Status:
        """The last status, if only the age has changed since, and not for long."""
        feed, last = meter.state(now), self.status
        told = last.feed if last and self._headline is not None and now < self._feed_due else None
        if told is not None and told.stale == feed.stale:
            unchanged = status.model_copy(update={"feed": told})
            if unchanged == last:
                return unchanged
        self._feed_due = now + FEED_SECONDS
        return status.model_copy(update={"feed": feed})


def _describe(status: Status) -> str:
    state = "over" if status.over or status.shortfall < 0 else status.state
    amounts = [
        f"{status.placed[kind]:g} of {high:g} {kind}" for kind, high in status.totals.items()
    ]
    whole = f"{status.allocated:g}" + ("" if status.total is None else f" of {status.total:g}")
    text = f"revision {status.revision} is {state}: {', '.join(amounts) or whole}"
    text += f", {len(status.missing)} missing" if status.missing else ""
    text += f"; over their max: {some(status.over)}" if status.over else ""
    text += f"; not met: {some(status.unmet)}" if status.unmet else ""
    text += f"; held back by {some(status.blocking)}" if status.blocking else ""
    text += "" if status.converged else "; the solver has not converged"
    text += f"; unreachable: {some(status.unreachable)}" if status.unreachable else ""
    text += f"; stale meters: {some(status.stale_meters)}" if status.stale_meters else ""
    text += f"; silent devices: {some(status.silent_devices)}" if status.silent_devices else ""
    text += f"; costs that fail: {some(status.cost_errors)}" if status.cost_errors else ""
    text += f"; overdrawn: {some(status.overdrawn)}" if status.overdrawn else ""
    return text + (f"; stuck: {some(status.stuck)}" if status.stuck else "")
