"""One agent's node, as a state machine: it joins a cluster, negotiates, and fails safe.

docs/safety.md gives the whole argument. A node's part in it is to let its device rise in only two
ways: on a verdict, while it has a lease; or to its fallback, which the others leave room for.

    STARTING  ->  ALONE  <->  MEMBER          any of them  ->  LEAVING  ->  STOPPED

It is a MEMBER only while it has a lease and a seat. Whatever takes either away also
ends its negotiation and applies `on_loss`, before any other event is looked at.
"""

import math
from enum import Enum, auto

from apportion.model.agent import Agent
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.scenario import DEFAULT_GRACE
from apportion.protocol import machine as m
from apportion.protocol.inbox import Inbox
from apportion.protocol.presence import News, Presence
from apportion.protocol.roaming import ONE_SERVER_ONLY
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import Dropped, decode, decode_number
from apportion.protocol.wire.control import Beat, Grant, Plan, Seat, Terms, decode_plan, decode_seat
from apportion.protocol.wire.requests import Changes
from apportion.protocol.wire.stored import NodeMemory
from apportion_node.device.actuator import Actuator
from apportion_node.device.fallback import FallbackPolicy
from apportion_node.device.mqtt import MqttDevice
from apportion_node.device.parameters import Parameters, read_request
from apportion_node.lease import Grants
from apportion_node.plan_cache import PlanCache
from apportion_node.roaming import NodeRoaming
from apportion_node.round.manager import RoundManager

LEAVE_SECONDS = 3.0

_CALL = topics.orchestrator(topics.PRESENCE)
_NO_MEMORY = NodeMemory(digest="none", serial=0, changes=Changes(), seen=[])


class Stage(Enum):
    STARTING = auto()  # it does not know yet what is safe, and leaves the device as it is
    ALONE = auto()  # it holds its fallback, or under `hold` its last share
    MEMBER = auto()
    LEAVING = auto()  # on the way to its fallback
    STOPPED = auto()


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
    ) -> None:
        """Without `remember`, live changes are neither recalled from the broker nor left there.

        `grace` holds until a plan says otherwise. Each beat names it, so the orchestrator knows.
        """
        self.name, self.key = name, key_of(name)
        self.client_id = f"apportion-{incarnation}"
        self.stage = Stage.STARTING
        self.out = out = m.Outbox()
        self.presence = Presence(topics.branch(self.key), incarnation, out, grace, self._terms)
        memory = saved or _NO_MEMORY
        self._store = StateStore(
            memory, self._topic(topics.MEMORY), incarnation, out, shared=remember
        )
        self.actuator = Actuator(
            self._topic(topics.SHARE),
            out,
            lambda share: self._fallback_policy.foresee(share),
            lambda share: self._fallback_policy.note(share),
        )
        self.rounds = RoundManager(self.key, incarnation, self.actuator, out)
        self.parameters = Parameters(own, self._store, out)
        self._fallback_policy: FallbackPolicy = FallbackPolicy(
            self.parameters, self.actuator, self.rounds, self._store
        )
        self._plans = PlanCache(self.key, self._store)
        self._grants = Grants(self.presence)
        self._roaming = NodeRoaming(self.presence, self._grants, out)
        self._mqtt_device = MqttDevice(
            self.actuator, self.parameters, self.presence, self._roaming, out, now
        )
        self._inbox = Inbox([self._topic(topics.SET)], self._store, self.presence, out)
        leaves = [topics.SEAT, topics.SET, topics.SHARE, *([topics.MEMORY] if remember else [])]
        self.subscriptions = [
            *map(self._topic, leaves),
            topics.PLAN,
            _CALL,
            topics.link(topics.ANY, self.key),
            *self.presence.subscriptions,
        ]
        self._found_share: float | None = None  # what an earlier incarnation left retained
        self._told: object = (None, None)  # what `_tell_what_is_awaited` last beat for
        self._complaint: str | None = None
        self._spoken_for = False  # the orchestrator may have put a reserved share on our topic
        self._start_by = now + DEFAULT_GRACE
        self._leave_by = math.inf
        self._error: str | None = None  # why it leaves, unless it was told to

    @property
    def will(self) -> m.Publish:
        return self.presence.will

    @property
    def fallback(self) -> float:
        return self._fallback_policy.fallback

    @property
    def deadline(self) -> float:
        return min(
            self.presence.deadline,
            self._grants.deadline,
            self._roaming.due,
            self.actuator.deadline,
            self._mqtt_device.deadline,
            self.rounds.deadline,
            self._inbox.deadline
            if self.presence.live and self.stage is not Stage.LEAVING
            else math.inf,
            self._start_by,
            self._fallback_policy.deadline,
            self._leave_by,
        )

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        if self.stage is Stage.STOPPED:
            return []
        if self.presence.lapsed(now):
            self._on_lapse("no proof of reaching the broker")
        elif now >= self._grants.deadline:
            self.presence.start_over()
            self._on_lapse("no answer from the orchestrator")
        was_live, was_attached = self.presence.live, self.presence.attached
        self._dispatch(event, now)
        if was_attached and not self.presence.attached:
            self.actuator.set_online(False)
        self._proceed(now)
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
            case m.Delivered(token):
                self.actuator.delivered(token)
                self._mqtt_device.delivered(token)
            case m.Relayed():
                self._mqtt_device.relayed(now)
            case m.Actuated(ok):
                self._mqtt_device.actuated(ok, now)
            case m.Tick():
                self._on_tick(now)
            case m.Connected():
                self._store.connected()
                self._inbox.connected()
                self._roaming.connected(event, now)
                self.presence.connected(now)
            case m.Disconnected():
                self.presence.disconnected()
            case m.Change(fields):
                try:
                    self.parameters.change(fields)
                except InputError as error:
                    self.out.warn(f"refused a change: {error}")
            case m.Leave():
                self._leave(now)

    def _leave(self, now: float) -> None:
        if self.stage is Stage.LEAVING:
            return
        self.rounds.abandon()
        if self.stage is not Stage.STARTING or self._store.latest.held is not None:
            self.actuator.force(self.fallback)
        self.stage, self._leave_by = Stage.LEAVING, now + LEAVE_SECONDS
        self._fallback_policy.deadline = math.inf

    def _on_message(self, message: m.Received, now: float) -> None:
        topic, payload = message.topic, message.payload
        if topic in self.presence.subscriptions:
            self._on_news(self.presence.receive(message, now), now)
        elif topics.is_outside(topic):
            self._mqtt_device.receive(message)
        elif not payload:
            return
        elif topic.startswith("link/"):
            self.rounds.receive(topic.split("/")[1], payload)
        elif topic == topics.PLAN:
            plan = decode_plan(payload)
            if plan.lease == "orchestrator" or not self._roaming.roams:
                self._on_plan(plan, now)
            elif not message.retained:  # an old one may be from before the lease was changed
                self._error = ONE_SERVER_ONLY
                self._leave(now)
        elif topic == _CALL:
            if decode(Beat, payload).state == "online" and not message.retained:
                self.presence.beat(now)
        elif topic == self._topic(topics.SEAT):
            seat = decode_seat(payload)
            if isinstance(seat, Grant):
                self._on_grant(seat, now)
            else:
                self._on_seat(seat)
        elif topic == self._store.topic:
            self.parameters.recall(message)
        elif topic == self._topic(topics.SHARE):
            if self.stage is Stage.STARTING:
                self._found_share = decode_number(payload)
        else:
            self._inbox.receive(message)

    def _on_news(self, news: News | None, now: float) -> None:
        if news is News.OUSTED:
            if self.stage is not Stage.STARTING:
                self._fallback_policy.foresee(self.fallback)
                self.out.add(m.Actuate(self.fallback))
                self._mqtt_device.part()
            self.stage = Stage.STOPPED
            self.out.add(m.Stop(f"another node is already running as {self.name}; this one stops"))
        elif news is not None:
            self._store.write(anyway=True)
            self.actuator.set_online(True)
            self.rounds.recover(now)
            if news is News.OVERWRITTEN:
                self.rounds.abandon()
                self.presence.announce()
            elif self._plans.plan is None:
                self.out.info("waiting for the orchestrator's plan")
            elif self._plans.seat is None:
                self.out.info("waiting for an orchestrator to say whether this id has a place")

    def _on_plan(self, plan: Plan, now: float) -> None:
        plan = self._plans.take_plan(plan)
        self.presence.set_grace(plan.grace, now)
        holding = self.stage is Stage.MEMBER or self.actuator.goal not in (None, self.fallback)
        self._grants.follow(plan, now, holding=holding)
        self.rounds.lower(plan)
        self._fallback_policy.follow(plan)

    def _on_seat(self, seat: Seat) -> None:
        last = self._plans.seat
        self._grants.check(seat)
        self._plans.take_seat(seat)
        if last is not None and last.layout.author != seat.layout.author:
            self._spoken_for = True  # this orchestrator may have counted us as missing until now
        self.parameters.seed(seat)
        complaint = seat.why
        if complaint is None and self.parameters.agent is None:
            complaint = "the scenario gives this id no limits or cost; use --agent FILE"
        if complaint is not None and complaint != self._complaint:
            self.out.warn(f"waiting: {complaint}")
        self._complaint = complaint
        if not seat.member or self.parameters.agent is None:
            self._step_aside()

    def _on_grant(self, grant: Grant, now: float) -> None:
        author = self._grants.author
        self._grants.take(grant, now)
        if grant.by != author:  # a successor waits to hear that we follow it
            self.presence.beat(now)
        if grant.report:
            self.actuator.set_online(self.presence.live)
            self.rounds.repeat()
            if grant.by is not None and self.presence.live:
                self.presence.announce()
        self._roaming.on_grant(grant, now)

    def _on_lapse(self, cause: str) -> None:
        """Whatever we knew may be outdated: the plan must come again, on a new connection."""
        self._plans.forget()
        self._grants.end()
        self.actuator.set_online(False)
        self._step_aside()
        action = (
            "keeps its share" if self._fallback_policy.policy == "hold" else "takes its fallback"
        )
        self.out.warn(f"{cause} for {self.presence.grace:g} s: {action}")

    def _step_aside(self) -> None:
        self.rounds.abandon()
        self._spoken_for = True
        if self.stage not in (Stage.ALONE, Stage.MEMBER):
            return
        self.stage = Stage.ALONE
        dismissed = self.parameters.agent is None and self._plans.seat is not None
        self._fallback_policy.step_aside(dismissed=dismissed)

    def _on_tick(self, now: float) -> None:
        self._roaming.tick(now)
        self.presence.tick(now)
        self.rounds.tick(now)
        if now >= self._start_by:
            self._start_by = math.inf
        self._fallback_policy.tick(now)

    def _proceed(self, now: float) -> None:
        if self.stage is Stage.STOPPED:
            return
        self._mqtt_device.judge(now)
        if self.stage is Stage.LEAVING:
            self.actuator.watch(now, self.presence.grace)
            self._mqtt_device.command(now)
            self._try_to_leave(now)
            return
        live, plan = self.presence.live, self._plans.plan
        if live:
            trusting = plan is not None and plan.lease == "broker"
            ready = self.parameters.agent is not None
            self._inbox.serve(self._take_request, now, ready=ready, trusting=trusting)
        self._fallback_policy.obey(now, self.presence.grace)
        if self.stage is Stage.STARTING:
            self._start()
        offer = self._plans.offer if plan and self._grants.allow(plan) else None
        if self.stage is not Stage.STARTING and live and offer:
            self.stage = Stage.MEMBER
            if self._spoken_for:  # any reserve was published before this seat, so ours follows it
                self._spoken_for = False
                self.actuator.set_online(True)
        agent = self._negotiable(now) if live and self.stage is Stage.MEMBER else None
        self.actuator.watch(now, self.presence.grace)
        if self.rounds.work(agent, offer, now):
            self.parameters.confirm()
        self.actuator.watch(now, self.presence.grace)
        self._mqtt_device.command(now)
        if live:
            self._store.write()
            self._inbox.send_replies()  # after the report, so that whoever asked sees the revision
            self._tell_what_is_awaited(now)

    def _negotiable(self, now: float) -> Agent | None:
        """The agent. One that the plan cannot treat rightly takes part as fixed at its fallback."""
        agent, plan, seat = self.parameters.agent, self._plans.plan, self._plans.seat
        if agent is None or agent.is_plain or plan is None or seat is None:
            return agent
        placed = agent.group is None or seat.groups[-1:] == (key_of(agent.group),)
        if abilities.SITE not in plan.uses:
            self.out.warn_rarely("old", f"holds its fallback: {abilities.SITE_NEEDED}", now)
        elif placed:
            return agent
        return agent.fixed_at(self.fallback)

    def _take_request(self, message: m.Received) -> list[str]:
        fields = read_request(message.payload)
        fields = {name: fields[name] for name in self._inbox.current(message.topic, fields)}
        self.parameters.request(fields, self._plans.plan)
        self._inbox.taken(message, fields)
        return []

    def _tell_what_is_awaited(self, now: float) -> None:
        """Beat at once when the device sticks, and when it has come to rest without a seat."""
        seat, stuck = self._plans.seat, self.actuator.pin
        aside = seat.layout if seat and not seat.member and self._idle else None
        if (aside, stuck) != self._told:
            self._told = (aside, stuck)
            self.presence.beat(now)

    def _start(self) -> None:
        """Give the device its first share, once the plan has come or has been waited for."""
        informed = self.presence.live and self._plans.plan is not None
        if (informed or self._start_by == math.inf) and self._fallback_policy.start(
            self._found_share
        ):
            self.stage, topic = Stage.ALONE, self._topic(topics.SHARE)
            self.subscriptions = [other for other in self.subscriptions if other != topic]
            self.out.add(m.Unsubscribe(topic))  # from now on it is our own echo

    def _try_to_leave(self, now: float) -> None:
        actuator = self.actuator
        told = actuator.announced or actuator.goal is None or not self.presence.live
        if (actuator.at_rest and told) or now >= self._leave_by:
            self.stage = Stage.STOPPED
            if actuator.at_rest:
                self.presence.leave()
            self.out.add(m.Stop(self._error))

    @property
    def _idle(self) -> bool:
        return self.rounds.current is None and (self.actuator.at_rest or self.actuator.stuck)

    def _terms(self) -> Terms:
        agent, latest = self.parameters.agent, self.rounds.latest
        plans = self._plans
        return Terms(
            name=self.name,
            own=self.parameters.own,
            limits=(agent.min, agent.max) if agent else None,
            start=agent.start if agent else None,
            fallback=self.parameters.fallback,
            plan=plans.newest_plan,
            seat=plans.stamp_to_pass,
            revision=latest[1] if latest else 0,
            idle=self._idle,
            dropped=self.out.dropped.total(),
            can=abilities.ALL,
            stuck=self.actuator.pin,
            done=latest if self.rounds.concluded else None,
            plain=agent is None or agent.is_plain,
            group=self.parameters.group,
            waiting=plans.plan is None or plans.seat is None,
            granted_by=self._grants.author if self.stage is Stage.MEMBER else None,
        )

    def _topic(self, leaf: str) -> str:
        return topics.agent(self.key, leaf)
