"""All of a node that faces its device: what the device is told, and what it answers."""

import math
from collections.abc import Callable

from apportion.model.agent import Agent
from apportion.model.device import RESPONDS_SECONDS
from apportion.model.shares import Share, used
from apportion.model.steps import Steps
from apportion.protocol import machine as m
from apportion.protocol.presence import Presence
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire import topics
from apportion.protocol.wire.control import Plan
from apportion.protocol.wire.stored import NodeMemory
from apportion_node.device.actuator import Actuator, CallState, Excess
from apportion_node.device.answers import Answers
from apportion_node.device.draw import Appetite, Gauge, Uptake
from apportion_node.device.fallback import FallbackPolicy, Upshot
from apportion_node.device.found import FoundShare
from apportion_node.device.mqtt import MqttDevice
from apportion_node.device.parameters import Parameters
from apportion_node.device.ramp import Climb
from apportion_node.device.turns import Turns
from apportion_node.envelope import Envelope, Reason
from apportion_node.setpoint import Cause, Setpoint

_NO_NEWS = Upshot()


class DeviceSide:
    def __init__(
        self,
        key: str,
        parameters: Parameters,
        store: StateStore[NodeMemory],
        presence: Presence,
        out: m.Outbox,
        now: float,
        unix_time: Callable[[float], float],
    ) -> None:
        topic = topics.agent(key, topics.SHARE)
        self.parameters, self._presence, self._out = parameters, presence, out
        self.actuator = Actuator(
            topic, out, lambda s: self.policy.foresee(s), lambda s: self.policy.note(s)
        )
        self.policy: FallbackPolicy = FallbackPolicy(parameters, self.actuator, store)
        self.mqtt = MqttDevice(self.actuator, parameters, presence, out, now, unix_time)
        self.found = FoundShare(topic, presence, out)
        self.turns = Turns(parameters, self.actuator, unix_time)
        self._answers = Answers(topics.agent(key, topics.DRAW), out)
        self._has_answers = False  # until it has, none of their work is done
        self._is_plain = True  # it has never had a `device`, a reading, a ramp or `can_stop`
        self._uptake: Uptake | None = None  # if it has a draw
        self._appetite = Appetite()
        self._agent: Agent | None = None
        self._gauge = Gauge(RESPONDS_SECONDS, 0.0, Steps(), 0.0, 0.0)
        self._idle = 0.0  # its share while it wants none
        self._offered, self._ramping = self._basis, False  # at the last `catch_up`

    @property
    def deadline(self) -> float:
        due = min(self.actuator.deadline, self.policy.deadline)
        if self._is_plain:
            return due
        uptake = self._uptake.deadline if self._uptake else due
        return min(due, self.mqtt.deadline, self.turns.deadline, self._answers.deadline, uptake)

    @property
    def defiance(self) -> Share | None:
        """What a device may hold that would not follow its fallback either."""
        pin = self.actuator.pin
        return pin.share if pin and pin.is_defiant else None

    def start(self, now: float, *, planned: bool, waited: bool) -> bool:
        """Give the device its first share, once the plan has come or has been waited for."""
        form = self.parameters.fallback
        seen = self.found.look(form, now) and self._presence.live
        blind = not seen or self._presence.follows_crash
        ready = (seen and planned) or waited
        if ready and self.policy.start(self.found.share(form), blind=blind):
            self.found.close()
            return True
        return False

    def follow(self, plan: Plan) -> None:
        self.policy.follow(plan)
        self.turns.by_tables = plan.method == "tables"
        if plan.steps != self._gauge.steps:
            self._gauge, self._agent = self._gauge._replace(steps=plan.steps), None
            self._appetite = Appetite()

    def handle(self, event: m.Received | m.Delivered | m.Actuated | m.Sensed, now: float) -> None:
        match event:
            case m.Received():
                self.mqtt.receive(event, now)
                self.judge(now)  # so that one message may end a call and prove it too
                if reading := self._answers.read(event, now):
                    self._take(reading, now, live=not event.retained)
            case m.Delivered(token):
                self.actuator.delivered(token)
                self.mqtt.delivered(token)
            case m.Actuated(ok):
                self.mqtt.actuated(ok, now)
            case m.Sensed():
                self._has_answers, self._is_plain = True, False
                self.judge(now)
                self._take(event, now, live=True)

    def judge(self, now: float) -> None:
        """Follow an edit, and end the actuator's call if what is known allows it."""
        if self._is_plain and self.parameters.agent is self._agent:
            return
        self.mqtt.judge(now)
        if self.parameters.agent is not self._agent or self.mqtt.device is not self._answers.device:
            self._rewire()

    def catch_up(self, now: float) -> Upshot:
        """Do what is overdue, and say what the device's news mean for the round."""
        self.judge(now)
        self._watch(now)
        if self._is_plain:
            return _NO_NEWS
        was = self._offered, self._ramping
        self._offered, self._ramping = self._basis, self.actuator.ramping
        outdated, urgent = self._offered != was[0], bool(self._offered[0] and not was[0][0])
        return Upshot(outdated=outdated, untold=was[1] and not self._ramping, urgent=urgent)

    def narrow(self, own: Envelope) -> Envelope:
        return own if self._is_plain else self.turns.narrow(self._of_use(own))

    def _of_use(self, own: Envelope) -> Envelope:
        """The agent's limits, as far as its device has a use for them."""
        answers, steps = self._answers, self._gauge.steps
        own = own._replace(wants=answers.wants)
        unknown = answers.wants is None and answers.device and answers.device.wants
        low, high = steps.within(own.min, own.max)
        idle = _idle_share(own, steps)
        held = steps.down(used(self.actuator.goal or 0.0))
        if unknown and held > idle and held >= low:  # a restart need not stop it
            return own.narrowed(own.min, min(held, own.max), "unwanted", can_stop=own.can_stop)
        if unknown or answers.wants is False:
            return own.narrowed(idle, idle, "unwanted", can_stop=False)
        if (most := max(self._appetite.most, low)) < high:
            return own.narrowed(own.min, most, "draw", can_stop=own.can_stop)
        return own

    def send(self, now: float, *, displaced: bool, leaving: bool) -> None:
        """Call after every event, once the node has acted."""
        self._watch(now)
        if self._is_plain and self.parameters.agent is self._agent:
            return
        self._ramping |= self.actuator.ramping
        self.mqtt.command(now, displaced=displaced)
        if self._has_answers:
            self._answers.publish(now, live=self._presence.live and not displaced, leaving=leaving)

    def make_room(self) -> None:
        """The others cannot keep the limits. A silent device may still hear, so it is told."""
        if self._answers.silent:
            self.actuator.lower_to(Setpoint(self._idle, Cause.CUT))

    def detach(self) -> None:
        self.actuator.set_online(False)
        self.mqtt.start_over()

    def give_up(self) -> None:
        """Another node has our name. An MQTT device is left to it, but a program is ours alone."""
        actuator, fallback = self.actuator, self.policy.fallback
        if actuator.demand is None or actuator.given != fallback:
            self.policy.foresee(fallback)
            self._out.add(m.Actuate(actuator.step_to(fallback)))  # the driver goes on

    @property
    def _basis(self) -> tuple[bool | None, float, int]:
        """All that `narrow` rests on, beside the agent."""
        return self._answers.wants, self._appetite.most, self.turns.news

    def _take(self, reading: m.Sensed, now: float, *, live: bool) -> None:
        actuator, gauge, draw = self.actuator, self._gauge, reading.draw
        if draw is not None and gauge.is_absurd(draw):
            self._out.warn_rarely("draw", f"a draw of {draw:g} is absurd, and is ignored", now)
            draw = None
        if reading.wants is not None and reading.wants != self._answers.wants:
            self._appetite = Appetite()  # it may be another car
        self._answers.take(m.Sensed(draw, reading.wants), now, live=live)
        self._watch(now)
        if draw is None or (uptake := self._uptake) is None:
            return
        uptake.take(draw, now, gauge)
        if actuator.applied is not None and self._agent is not None:
            self._appetite.take(draw, used(actuator.applied), self._agent.min, now, gauge)
        full = (pin := actuator.pin) and pin.reason is Reason.DRAW and actuator.cause is Cause.ROUND
        if full and (probe := uptake.probe(gauge)) > used(actuator.goal or 0.0):
            actuator.raise_to(Setpoint(probe, Cause.ROUND))  # the others leave room for more

    def _watch(self, now: float) -> None:
        actuator, answers = self.actuator, self._answers
        actuator.watch(now, self._presence.grace)
        if self._is_plain:
            return
        self.turns.watch(now, unwanted=answers.wants is False)
        actuator.want(self._idle if answers.wants is False or self.turns.resting else math.inf)
        if actuator.call is CallState.UNTOUCHED or not self._has_answers:
            return
        answers.watch(now)
        if answers.silent:
            actuator.stay()
        actuator.set_excess("silence", Excess(actuator.bound) if answers.silent else None)
        if answers.draw is None and self._appetite.most < math.inf:
            self._appetite = Appetite()
        has_draw = answers.draw is not None or (answers.device and answers.device.draw)
        if self._uptake is None and has_draw:
            self._uptake = Uptake(actuator)
        if self._uptake is not None:
            self._uptake.follow(now, self._gauge, self._presence.grace, silent=answers.silent)

    def _rewire(self) -> None:
        agent, device, gauge = self.parameters.agent, self.mqtt.device, self._gauge
        old, draw = self._answers.device, device.draw if device else None
        if self._uptake and ((old and old.draw and not draw) or (agent and agent.kinds)):
            self._uptake.close()
            self._uptake = None
        self._agent = agent
        self._answers.wire(device)
        self._has_answers |= bool(device and device.readings)
        if agent is None:
            return
        self._is_plain &= not (agent.device or agent.can_stop or agent.ramp)
        # The range never shrinks, or after a cut the draw from before it would seem absurd.
        shares = [gauge.low, gauge.high, agent.min, agent.max, agent.fallback, agent.hard_max or 0]
        shares += self.parameters.written_limits  # the cut may be from before a restart
        responds = (device and device.responds) or RESPONDS_SECONDS
        tolerance = draw.tolerance if draw else 0.0
        self._gauge = Gauge(responds, tolerance, gauge.steps, min(shares), max(shares))
        self._idle, least = _idle_share(agent, gauge.steps), gauge.steps.up(agent.min)
        gap = agent.gap(gauge.steps)
        self.actuator.ramp = Climb(agent.ramp, least, gauge.steps, gap) if agent.ramp else None


def _idle_share(limits: Agent | Envelope, steps: Steps) -> float:
    low, high = steps.within(limits.min, limits.max)
    return 0.0 if limits.can_stop else min(max(0.0, low), high)
