"""A machine that only listens: it turns a cluster's messages into its state and its curves."""

import math
from dataclasses import replace

from apportion.model.result import FeedResult, RedundancyResult, Result, State
from apportion.protocol import machine as m
from apportion.protocol.presence import quiet_seconds
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode, decode_number
from apportion.protocol.wire.control import (
    Beat,
    FeedState,
    MeterState,
    Plan,
    Report,
    Roster,
    Status,
)
from apportion.protocol.wire.election import decode_replica_beat
from apportion_orchestrator.client import expiry
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.client.redundancy import ReplicaBeats
from apportion_orchestrator.client.traces import Traces
from apportion_orchestrator.control.monitor import Monitor

TICK_SECONDS = 0.1
ORCHESTRATOR_QUIET_SECONDS = 2.0
RETAINED_SECONDS = 0.3  # for retained messages to arrive, where no beat marks their end
LISTEN_SECONDS = 1.2  # to hear each of three orchestrators
MEMBERS_SECONDS = 2.5  # to hear the members while none of three acts, since they beat often
ANSWER_SECONDS = 1.0  # for the next retained message, of those asked for by name

_BEAT, _PRESENCE = topics.orchestrator(topics.BEAT), topics.orchestrator(topics.PRESENCE)


class Watcher:
    will = None

    def __init__(self, incarnation: str, *, traces: bool = False) -> None:
        """Traces are large, so it asks for them only if told to. Without, it has no curves."""
        self.client_id = f"apportion-{incarnation}"
        leaves = (topics.PRESENCE, topics.REPORT, topics.SHARE, topics.BEAT)
        self._leaves = [topics.REPORT, topics.SHARE, *([topics.TRACE] if traces else [])]
        self.subscriptions = [
            topics.PLAN,
            topics.ROSTER,
            topics.STATUS,
            _PRESENCE,
            *(topics.agent(topics.ANY, leaf) for leaf in leaves),
            *([topics.agent(topics.ANY, topics.TRACE)] if traces else []),
            _BEAT,
            topics.DRAWS,
            topics.REPLICA_BEATS,
        ]
        self.out = m.Outbox()
        self.deadline = math.inf
        self._traces = Traces()
        self._expiring: dict[str, int] = {}
        self._forget()

    def _forget(self) -> None:
        self.monitor = Monitor()
        self.status: Status | None = None
        self._beats = ReplicaBeats()
        self._connected_at: float | None = None
        self._now = self._retained_at = self._orchestrator_heard = -math.inf
        self._last_message = -math.inf
        self._orchestrator_gone = False
        self._author: str | None = None  # the orchestrator that we last heard
        self._feed: tuple[FeedState, float] | None = None  # the latest live word, and when it came
        self._meters: dict[str, MeterState] = {}  # from its latest beat
        self._heard: dict[str, float] = {}
        self._came_live: dict[str, bool] = {}  # by topic, for all that are known to hold something
        self._asked: set[str] = set()
        self._ask_at, self._asked_at = math.inf, -math.inf
        self._caught_up = False

    @property
    def connected(self) -> bool:
        return self._connected_at is not None

    @property
    def mute_seconds(self) -> float:
        """For how long this connection has brought nothing."""
        return self._now - self._last_message

    @property
    def curves(self) -> Curves | None:
        """The latest negotiation whose traces are all in."""
        self._traces.assemble(self.monitor)
        return self._traces.curves

    @property
    def orchestrator_up(self) -> bool:
        recent = self._now - self._orchestrator_heard < ORCHESTRATOR_QUIET_SECONDS
        return recent and not self._orchestrator_gone

    @property
    def feed(self) -> FeedResult | None:
        """The orchestrator says how old the reading is, and we add the time since it said so."""
        if not self.orchestrator_up:  # then nobody listens to the meter
            return FeedResult(age=None, stale=True) if self.status and self.status.feed else None
        if self._feed is None:
            return None
        told, at = self._feed
        age = None if told.age is None else round(told.age + self._now - at, 1)
        return FeedResult(age=age, stale=told.stale, trouble=told.trouble)

    @property
    def redundancy(self) -> RedundancyResult | None:
        plan = self.monitor.plan
        if self._beats.recent(self._now) or (plan is not None and plan.redundant):
            return self._beats.result(self._now, beating=self.orchestrator_up)
        return None

    @property
    def informed(self) -> bool:
        """Whether we have listened for long enough to say who is there."""
        if self._connected_at is None or self._catching_up:
            return False
        listened = self._now - self._connected_at
        if self.redundancy is not None and listened < LISTEN_SECONDS:
            return False
        if self.orchestrator_up:  # access rules may keep its status, or the plan, from us
            planned = self.monitor.plan is not None and self.monitor.roster is not None
            told = self.status is not None and (planned or self.status.state == "waiting")
            return told or listened > ORCHESTRATOR_QUIET_SECONDS
        if self._now - self._retained_at < RETAINED_SECONDS:
            return False
        if not self._orchestrator_gone and listened < ORCHESTRATOR_QUIET_SECONDS:
            return False
        plan, presences = self.monitor.plan, self.monitor.presences
        return (
            plan is None
            or listened > _patience(plan)
            or all(
                key in self._heard or (key in presences and presences[key].state != "online")
                for key in self.monitor.members
            )
        )

    @property
    def _catching_up(self) -> bool:
        """Whether retained messages of the first roster's members may still be on their way."""
        if self._caught_up:
            return False
        if self._ask_at < math.inf:
            return self._lacks_a_presence
        waited = self._now - max(self._asked_at, self._retained_at)
        return waited < ANSWER_SECONDS and not self._asked <= self._came_live.keys()

    @property
    def _lacks_a_presence(self) -> bool:
        return not self.monitor.members.keys() <= self.monitor.presences.keys()

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        match event:
            case m.Received():
                try:
                    self._on_message(event, now)
                except Dropped as dropped:
                    self.out.drop(event.topic, dropped, now)
            case m.Connected():
                self._traces.assemble(self.monitor)
                self._traces.forget()
                self._forget()
                self._connected_at = self._retained_at = self._last_message = now
            case m.Expiring(ends):
                self._expiring = ends
            case m.Disconnected():
                self._connected_at = None
            case m.Tick():
                self._traces.assemble(self.monitor)
                self.deadline = now + TICK_SECONDS
                if now >= max(self._ask_at, self._retained_at + RETAINED_SECONDS):
                    self._ask_by_name(now)
                if self.monitor.roster is not None and not self._catching_up:
                    self._caught_up = True
            case m.Leave():
                self.out.add(m.Stop())
        self._now = now
        return self.out.drain()

    def result(self) -> Result | None:
        """The cluster now, or None if the broker knows of none.

        While the orchestrator is up, it too must call the revision settled: it may know of a
        change that no plan carries yet.
        """
        monitor, status, up = self.monitor, self.status, self.orchestrator_up
        if up and status is not None:
            silent = set(status.silent) - set(status.silent_devices)
            monitor.unheard = {key for key, name in monitor.members.items() if name in silent}
        elif monitor.plan is not None and self._connected_at is not None:
            since = self._now - quiet_seconds(monitor.plan.grace)
            awaited = self._now - self._connected_at <= _patience(monitor.plan)
            never = math.inf if awaited else -math.inf
            monitor.unheard = {k for k in monitor.members if self._heard.get(k, never) < since}
        monitor.meters = self._meters
        if not up:  # then nobody listens to the meters
            monitor.meters = {
                key: MeterState(age=None, stale=True, fuse=fuse, other=None)
                for key, fuse in (status.fuses.items() if status else ())
            }
        result = monitor.result()
        if result is None and status is not None:
            result = _before_the_plan(status)
        replicas, told = self._beats.recent(self._now).values(), status.expiring if status else {}
        if result is not None and (more := expiry.warnings(self._expiring, replicas, told)):
            result = replace(result, warnings=[*result.warnings, *more])
        if result is None or status is None or not up:
            return result and replace(
                result,
                orchestrator="up" if up else "down",
                feed=self.feed,
                redundancy=self.redundancy,
            )
        if (status.state, status.revision) != (result.state, result.revision) or self._is_behind:
            states = (status.state, result.state)
            trading = "trading" in states or (monitor.plan and monitor.plan.epoch)
            state: State = "trading" if trading else "negotiating"
            state = "waiting" if "waiting" in states else state
            result = replace(result, state=state, cost=None, price=None, gap=None, shortfall=0.0)
            result = replace(result, prices=dict.fromkeys(result.prices), unmet=[], blocking=[])
        stats = replace(result.stats, dropped=max(status.dropped, result.stats.dropped))
        return replace(
            result,
            total=status.total,
            totals=status.totals,
            missing=status.missing,
            kept_out=status.kept_out,
            unsaved=status.unsaved,
            stats=stats,
            feed=self.feed,
            redundancy=self.redundancy,
        )

    @property
    def _is_behind(self) -> bool:
        """Whether our plan and status are older than what the running orchestrator has made."""
        acting, plan = self._beats.acting(self._now), self.monitor.plan
        if plan is not None and plan.stamp.author != self._author:
            return True
        return acting is not None and acting.revision > self.monitor.revision

    def _ask_by_name(self, now: float) -> None:
        """Some brokers send a wildcard subscription only a part of what is retained, or nothing.

        Every member has published its presence, so the lack of one gives such a broker away.
        """
        self._ask_at = math.inf
        if not self.connected or not self._lacks_a_presence:
            return
        self._asked_at = now
        for key in self.monitor.members:
            for topic in (topics.agent(key, leaf) for leaf in (*self._leaves, topics.PRESENCE)):
                if topic not in self._came_live and topic not in self._asked:
                    self._asked.add(topic)
                    self.out.add(m.Subscribe(topic))

    def _is_overtaken(self, message: m.Received) -> bool:
        """Some brokers send a retained message after a newer, live one on its topic."""
        topic = message.topic
        if message.retained and self._came_live.get(topic):
            return True
        if not message.payload:
            self._came_live.pop(topic, None)
            self._asked.discard(topic)
        elif not topic.endswith("/" + topics.BEAT):
            self._came_live[topic] = not message.retained
        return False

    def _on_message(self, message: m.Received, now: float) -> None:
        topic, payload = message.topic, message.payload
        self._last_message = now
        if message.retained:
            self._retained_at = now
        if self._is_overtaken(message):
            return
        key, leaf = topics.split_agent(topic) or ("", "")
        if leaf == topics.TRACE:
            self._traces.take(key, payload)
        elif leaf == topics.DRAW:
            self.monitor.take_draw(key, payload)
        elif not payload:
            self.monitor.forget(key)
        elif leaf:
            if leaf == topics.BEAT:
                if key in self.monitor.members and not message.retained:
                    self._heard[key] = now
            elif leaf == topics.SHARE:
                self.monitor.shares[key] = decode_number(payload)
            elif leaf == topics.REPORT:
                self.monitor.take_report(key, decode(Report, payload))
            elif leaf == topics.PRESENCE:
                self.monitor.take_presence(key, decode(Beat, payload))
        elif parts := topics.split_kind_share(topic):
            self.monitor.take_kind_share(*parts, decode_number(payload))
        elif topic.startswith(topics.REPLICA):
            if not message.retained:
                self._beats.take(decode_replica_beat(payload), now)
        elif topic == _BEAT:
            if (beat := decode(Beat, payload)).state == "online" and not message.retained:
                self._orchestrator_heard, self._orchestrator_gone = now, False
                self._author, self._meters = beat.incarnation, beat.meters
                self._feed = (beat.feed, now) if beat.feed else None
        elif topic == _PRESENCE:
            self._orchestrator_gone = decode(Beat, payload).state != "online"
        elif topic == topics.STATUS:
            self.status = decode(Status, payload)
            if not message.retained:
                self._feed = (self.status.feed, now) if self.status.feed else None
            self.monitor.take_replicated(self.status.replicator)
        elif topic == topics.PLAN:
            had_kinds = self.monitor.kinds
            self.monitor.take_plan(decode(Plan, payload))
            if self.monitor.kinds and not had_kinds:  # older access rules do not have the topics
                self.out.add(m.Subscribe(topics.KIND_SHARES))
            self._traces.reconsider()
        elif topic == topics.ROSTER:
            self.monitor.take_roster(decode(Roster, payload))
            self._ask_at = min(self._ask_at, now + RETAINED_SECONDS)
            self._traces.reconsider()
            self._forget_the_gone()

    def _forget_the_gone(self) -> None:
        members = self.monitor.members
        known = members.keys() | self.monitor.presences.keys()
        self._heard = {key: self._heard[key] for key in members if key in self._heard}
        for topic in self._came_live.keys() | self._asked:
            parts = topics.split_agent(topic) or topics.split_kind_share(topic)
            if parts and parts[0] not in known:
                self._came_live.pop(topic, None)
                self._asked.discard(topic)


def _patience(plan: Plan) -> float:
    """How long a member that has not been heard yet is waited for."""
    return min(quiet_seconds(plan.grace), MEMBERS_SECONDS if plan.redundant else math.inf)


def _before_the_plan(status: Status) -> Result:
    return Result(
        state="waiting",
        revision=status.revision,
        total=status.total,
        allocated=0.0,
        cost=None,
        price=None,
        unit=None,
        agents={},
        totals=status.totals,
        placed=status.placed,
        prices=status.prices,
        missing=status.missing,
        kept_out=status.kept_out,
        unreachable=status.unreachable,
    )
