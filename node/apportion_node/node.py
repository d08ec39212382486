"""One agent's node, as a state machine: it joins a cluster, negotiates, and fails safe.

docs/safety.md gives the whole argument. A node's part in it is to let its device rise in only two
ways: on a verdict, while it has a lease; or to its fallback, which the others leave room for.

    STARTING  ->  ALONE  <->  MEMBER          any of them  ->  LEAVING  ->  STOPPED

It is a MEMBER only while it has a lease and a seat. Whatever takes either away also
ends its negotiation and applies `on_loss`, before any other event is looked at.

Each event's handler calls the first step that the event concerns, and each step calls the next:

    a seat, a request, a timer  ->  _serve_requests
    a change by the program     ->  _apply_limits
    a plan, a grant             ->  _take_part       ->  Sharing.take_up
    a neighbour's message                            ->  Sharing.receive
    news of the device          ->  _on_device       ->  Sharing.on_device

Whatever happened, `_send` then brings the device, the disk and the broker up to date.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

from apportion.model.agent import Agent
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.scenario import DEFAULT_GRACE
from apportion.model.shares import Share
from apportion.protocol import machine as m
from apportion.protocol.fanout import ONE_SERVER_ONLY
from apportion.protocol.inbox import Inbox
from apportion.protocol.presence import News, Presence
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import Dropped, decode
from apportion.protocol.wire.control import Beat, Grant, Plan, Seat, Terms, decode_plan, decode_seat
from apportion.protocol.wire.requests import Changes
from apportion.protocol.wire.stored import NodeMemory
from apportion_node.device.envelope import needs_upgrade
from apportion_node.device.parameters import HEARS_IN_VAIN, Parameters, least_of, read_request
from apportion_node.device.side import DeviceSide
from apportion_node.lease import NodeLease
from apportion_node.plan_cache import PlanCache
from apportion_node.setpoint import Cause
from apportion_node.sharing import Sharing
from apportion_node.terms import terms_of, urgent_terms
from apportion_node.trade.rules import Flow

LEAVE_SECONDS = 3.0

_CALL = topics.orchestrator(topics.PRESENCE)
_NO_MEMORY = NodeMemory(digest="none", serial=0, changes=Changes(), seen=[])


class Stage(Enum):
    STARTING = auto()  # it does not know yet what is safe, and leaves the device as it is
    ALONE = auto()  # it holds its fallback, or under `hold` its last share
    MEMBER = auto()
    LEAVING = auto()  # on the way to its fallback
    STOPPED = auto()


class Writer(Enum):
    """Who may have written the agent's share topic last."""

    NODE = auto()
    ORCHESTRATOR = auto()  # it puts the reserve there for an agent that it counts as missing


_ENDING = (Stage.LEAVING, Stage.STOPPED)


class Node:
    def __init__(
        self,
        name: str,
        incarnation: str,
        now: float,
        *,
        own: Agent | None = None,
        saved: NodeMemory | None = None,
        remember: bool = True,
        grace: float = DEFAULT_GRACE,
        disk: bool = False,
        unix_time: Callable[[float], float] = lambda now: now,
        flow: Flow | None = None,
    ) -> None:
        """Without `remember`, live changes are neither recalled from the broker nor left there.

        `grace` holds until a plan says otherwise. Each beat names it, so the orchestrator knows.
        With a `disk`, each save must be answered. `unix_time` is for commands that carry the time.
        `flow` takes the place of the replicator's rule in trades.
        """
        self.name, self.key = name, key_of(name)
        self.client_id = f"apportion-{incarnation}"
        self.stage = Stage.STARTING
        self.out = out = m.Outbox()
        self.presence = Presence(topics.branch(self.key), incarnation, out, grace, self._terms)
        memory = saved or _NO_MEMORY
        self._store = StateStore(
            memory, self._topic(topics.MEMORY), incarnation, out, shared=remember, disk=disk
        )
        self.parameters = Parameters(own, self._store, out)
        self._plans = PlanCache(self.key, self._store)
        self._lease = NodeLease(self.presence)
        self._has_several_servers = False
        self.device = DeviceSide(
            self.key, self.parameters, self._store, self.presence, out, now, unix_time
        )
        self.actuator, self._policy = self.device.actuator, self.device.policy
        self.sharing = Sharing(
            self.key,
            lambda: self.stage is Stage.MEMBER,
            self.presence,
            self._lease,
            self._plans,
            self.device,
            flow,
            out,
        )
        self.rounds = self.sharing.rounds
        self.presence.on_detach = self.device.detach
        self._inbox = Inbox([self._topic(topics.SET)], self._store, self.presence, out)
        leaves = [topics.SEAT, topics.SET, *([topics.MEMORY] if remember else [])]
        self._subscriptions = [
            *map(self._topic, leaves),
            topics.PLAN,
            _CALL,
            topics.link(topics.ANY, self.key),
            *self.presence.subscriptions,
        ]
        self._told: object = (None, None, False, None, None)  # at the last `_tell_what_is_awaited`
        self._complaint: str | None = None
        self._share_topic = Writer.NODE
        self._start_by = now + DEFAULT_GRACE
        self._leave_by = math.inf
        self._error: str | None = None  # why it leaves, unless it was told to

    @property
    def subscriptions(self) -> list[str]:
        return [*self.device.found.subscriptions, *self._subscriptions]

    @property
    def will(self) -> m.Publish:
        return self.presence.will

    @property
    def fallback(self) -> Share:
        return self._policy.fallback

    @property
    def deadline(self) -> float:
        return min(
            self.presence.deadline,
            self._lease.deadline,
            self.device.deadline,
            self.sharing.deadline,
            self._inbox.deadline
            if self.presence.live and self.stage is not Stage.LEAVING
            else math.inf,
            self._start_by,
            self._leave_by,
        )

    @property
    def seat(self) -> Seat | None:
        return self._plans.seat

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        if self.stage is Stage.STOPPED:
            return []
        if lack := self._lease.expire(now):
            self._on_lapse(lack, now)
        was_live = self.presence.live
        self._dispatch(event, now)
        self._send(now)
        if self.presence.live and not was_live:
            self.presence.announce()  # after the report, so that an old one is never trusted
        return self.out.drain()

    def _dispatch(self, event: m.Event, now: float) -> None:
        match event:
            case m.Received() if self.presence.attached:
                try:
                    self._on_message(event, now)
                except Dropped as dropped:
                    self.out.drop(event.topic, dropped, now)
            case m.Delivered() | m.Actuated() | m.Sensed():
                self.device.handle(event, now)
                self._on_device(now)
            case m.Saved():
                self._store.on_saved(event, now)
                self._policy.on_saved(event)
                self._note_unsaved_layout()
                self._on_device(now)
            case m.Servers(gained=gained):
                self._has_several_servers = True
                if gained:
                    self.device.mqtt.start_over()
            case m.Tick():
                self._on_tick(now)
            case m.Connected():
                self._store.connected()
                self._inbox.connected()
                self.presence.connected(now)
            case m.Expiring(ends):
                self.presence.expiring = ends
            case m.Disconnected():
                self.presence.disconnected()
            case m.Change(fields):
                try:
                    self.parameters.change(fields)
                except InputError as error:
                    self.out.warn(f"refused a change: {error}")
                if "hears" in fields and self.seat and not self.seat.reports:
                    self.out.warn_rarely("hears", HEARS_IN_VAIN, now)
                self._apply_limits(now)
            case m.Leave():
                self._leave(now)

    def _on_message(self, message: m.Received, now: float) -> None:
        topic, payload = message.topic, message.payload
        if topic in self.presence.subscriptions:
            self._on_presence(self.presence.receive(message, now), now)
        elif topics.is_outside(topic):
            self.device.handle(message, now)
            self._on_device(now)
        elif not payload:
            return
        elif self.stage is Stage.LEAVING and topic.startswith("link/"):
            self._tell_of_leaving(now)
        elif topic.startswith("link/"):
            self._catch_up(now)
            self.sharing.receive(topic.split("/")[1], payload, now)
        elif topic == topics.PLAN:
            self._on_plan(decode_plan(payload), now, retained=message.retained)
        elif topic == _CALL:
            if (beat := decode(Beat, payload)).state == "online" and not message.retained:
                if beat.call is None:
                    self.presence.beat(now)
                else:
                    self.sharing.neighbourhood.on_call(beat.call, self.seat, now)
        elif topic == self._topic(topics.SEAT):
            seat = decode_seat(payload)
            if isinstance(seat, Grant):
                self._on_grant(seat, now)
            else:
                self._on_seat(seat, now)
        elif topic == self._store.topic:
            self.parameters.recall(message)
            self._apply_limits(now)
        elif topic.startswith(self.device.found.topic):
            self.device.found.take(message)
        else:
            self._inbox.receive(message)
            self._serve_requests(now)

    def _on_presence(self, news: News | None, now: float) -> None:
        if news is News.OUSTED:
            if self.stage is not Stage.STARTING:
                self.device.give_up()
            self.stage = Stage.STOPPED
            self.out.add(m.Stop(f"another node is already running as {self.name}; this one stops"))
        elif news is not None:
            self._store.write(anyway=True)
            self.actuator.set_online(True)
            self.sharing.recover(now)
            if news is News.OVERWRITTEN:
                self.device.mqtt.start_over()
                self.sharing.abandon()
                self.presence.announce()
            elif self._plans.plan is None:
                self.out.info("waiting for the orchestrator's plan")
            elif self._plans.seat is None:
                self.out.info("waiting for an orchestrator to say whether this id has a place")
        self._serve_requests(now)  # those that came before we were live have waited for this

    def _on_plan(self, plan: Plan, now: float, *, retained: bool) -> None:
        if self._has_several_servers and self._lease.trusts_broker(plan):
            if not retained:  # an old one may be from before the lease was changed
                self._error = ONE_SERVER_ONLY
                self._leave(now)
            return
        plan = self._plans.take_plan(plan)
        self._note_unsaved_layout()
        self.presence.set_grace(plan.grace, now)
        holding = self.stage is Stage.MEMBER or self.actuator.cause not in (None, Cause.FALLBACK)
        self._lease.follow(plan, now, holding=holding)
        self.device.follow(plan)
        if self.stage is Stage.LEAVING:
            self._tell_of_leaving(now)
        self._take_part(now, plan)

    def _on_seat(self, seat: Seat, now: float) -> None:
        last, occupant = self._plans.seat, self._plans.occupant
        self._lease.check(seat)
        self._plans.take_seat(seat)
        if last and seat.member and last.layout == seat.layout and last.edition < seat.edition:
            self._take_part(now)  # only its links have changed
            return
        if occupant and self._plans.occupant not in (occupant, self.presence.incarnation):
            self.presence.rivalled = True  # we were replaced while we were away
        if last is not None and last.layout.author != seat.layout.author:
            self._share_topic = Writer.ORCHESTRATOR  # this one may have counted us as missing
        self.parameters.seed(seat)
        complaint = self.parameters.misfit or seat.why
        if complaint is None and self.parameters.agent is None:
            complaint = "the scenario gives this id no limits or cost; use --agent FILE"
        if complaint is not None and complaint != self._complaint:
            self.out.warn(f"waiting: {complaint}")
        self._complaint = complaint
        if not seat.member or self.parameters.agent is None:
            self._step_aside()
        self.device.judge(now)  # the scenario may name another device
        self._serve_requests(now)

    def _on_grant(self, grant: Grant, now: float) -> None:
        author = self._lease.author
        self._lease.take(grant, now)
        if grant.by != author:  # a successor waits to hear that we follow it
            self.presence.beat(now)
        if grant.report:
            self.actuator.set_online(self.presence.live)
            self.sharing.repeat()
            if grant.by is not None and self.presence.live:
                self.presence.announce()
        self._take_part(now)

    def _on_device(self, now: float) -> None:
        self.device.judge(now)
        if self.stage is not Stage.LEAVING:
            self._catch_up(now)
            self.sharing.on_device(now)

    def _on_tick(self, now: float) -> None:
        self.presence.tick(now)
        self.sharing.tick(now)
        self._store.retry()
        if now >= self._start_by:
            self._start_by = math.inf
        if now >= self._policy.deadline:
            current = self.rounds.current
            self.sharing.follow(
                self._policy.leave_low_share(least_of(current.agent) if current else math.inf), now
            )
        self.device.judge(now)
        self._serve_requests(now)

    def _on_lapse(self, lack: str, now: float) -> None:
        """Whatever we knew may be outdated: the plan must come again, on a new connection."""
        self._plans.forget()
        self._step_aside()
        action = "keeps its share" if self._policy.on_loss == "hold" else "takes its fallback"
        self.out.warn(f"{lack} for {self.presence.grace:g} s: {action}")
        self.device.judge(now)

    def _serve_requests(self, now: float) -> None:
        if self.presence.live and self.stage not in _ENDING:
            ready, plan = self.parameters.agent is not None, self._plans.plan
            trusting = self._lease.trusts_broker(plan)
            self._inbox.serve(self._take_request, now, ready=ready, trusting=trusting)
        self._apply_limits(now)

    def _apply_limits(self, now: float) -> None:
        if self.stage not in _ENDING:
            if error := self.parameters.try_costs():
                self.sharing.on_cost_error(error, now)
            upshot = self._policy.obey(now, self.presence.grace, negotiating=self.sharing.busy)
            self.sharing.follow(upshot, now)
            self._take_part(now)

    def _take_part(self, now: float, news: Plan | None = None) -> None:
        """Become a member if there is a lease and a seat, and negotiate. `news` has just come."""
        if self.stage in _ENDING:
            return
        if self.stage is Stage.STARTING and self.device.start(
            now, planned=self._plans.plan is not None, waited=self._start_by == math.inf
        ):
            self.stage = Stage.ALONE
        if (
            self.stage is not Stage.STARTING
            and self.presence.live
            and (agent := self.parameters.agent)
            and (seated := self.sharing.seated)
        ):
            self.stage = Stage.MEMBER
            if self._share_topic is Writer.ORCHESTRATOR:  # it wrote before this seat, so we follow
                self._share_topic = Writer.NODE
                self.actuator.set_online(True)
            if needs_upgrade(agent, seated[0]):
                self.out.warn_rarely("old", f"holds its fallback: {abilities.SITE_NEEDED}", now)
        self._catch_up(now)
        self.sharing.take_up(now, news)

    def _catch_up(self, now: float) -> None:
        """Do what is overdue before a round acts: after a freeze, other events precede the Tick."""
        if self.presence.live:
            self._inbox.keep_looking(now)
        self.sharing.follow(self.device.catch_up(now), now)

    def _send(self, now: float) -> None:
        if self.stage is Stage.STOPPED:
            return
        displaced = self._lease.is_displaced(now)
        self.device.send(now, displaced=displaced, leaving=self.stage is Stage.LEAVING)
        if self.stage is Stage.LEAVING:
            self._stop_once_safe(now)
        elif self.presence.live:
            self._store.write()
            self._inbox.send_replies()  # after the report, so that whoever asked sees the revision
            self._tell_what_is_awaited(now)

    def _take_request(self, message: m.Received) -> list[str]:
        fields = read_request(message.payload)
        fields = {name: fields[name] for name in self._inbox.current(message.topic, fields)}
        self.parameters.request(fields, self._plans.plan, self.seat)
        self._inbox.taken(message, fields)
        return []

    def _note_unsaved_layout(self) -> None:
        """Nobody may rise on our word while a restart could take us back to an older layout."""
        self.actuator.awaits_disk = self._store.answered < self._plans.layout_saved_by

    def _tell_what_is_awaited(self, now: float) -> None:
        """Beat at once when there is news that the orchestrator must act on."""
        seat, terms = self._plans.seat, urgent_terms(self.parameters)
        aside = seat.layout if seat and not seat.member and self._idle else None
        unsaved = self._store.error is not None
        news = (aside, self.device.defiance, unsaved, terms, self.sharing.trader.ends)
        if news != self._told:
            self._told = news
            self.presence.beat(now)

    def _tell_of_leaving(self, now: float) -> None:
        """Our device is slow, and others wait for us. They are then planned round us."""
        if self._told is not Stage.LEAVING:
            self._told = Stage.LEAVING
            self.presence.beat(now)

    def _step_aside(self) -> None:
        self.sharing.abandon()
        self._share_topic = Writer.ORCHESTRATOR
        if self.stage not in (Stage.ALONE, Stage.MEMBER):
            return
        self.stage = Stage.ALONE
        dismissed = self.parameters.agent is None and self._plans.seat is not None
        self._policy.step_aside(dismissed=dismissed)

    def _leave(self, now: float) -> None:
        if self.stage is Stage.LEAVING:
            return
        self.sharing.abandon()
        if self.stage is not Stage.STARTING or self._store.latest.held is not None:
            self._policy.fall_back()
        self.stage, self._leave_by = Stage.LEAVING, now + LEAVE_SECONDS
        self._policy.deadline = math.inf
        self.device.judge(now)

    def _stop_once_safe(self, now: float) -> None:
        actuator = self.actuator
        told = actuator.announced or actuator.goal is None or not self.presence.live
        if (actuator.obeyed and told) or now >= self._leave_by:
            self.stage = Stage.STOPPED
            if actuator.obeyed:
                self.presence.leave()
            self.out.add(m.Stop(self._error))

    @property
    def _idle(self) -> bool:
        return not self.sharing.busy and (self.actuator.obeyed or self.device.defiance is not None)

    def _terms(self) -> Terms:
        return terms_of(
            self.name,
            self.parameters,
            self._plans,
            self.sharing,
            idle=self._idle,
            dropped=self.out.dropped.total(),
            stuck=self.device.defiance,
            unsaved=self._store.error is not None,
            granted_by=self._lease.author if self.stage is Stage.MEMBER else None,
            leaving=self.stage is Stage.LEAVING,
        )

    def _topic(self, leaf: str) -> str:
        return topics.agent(self.key, leaf)
