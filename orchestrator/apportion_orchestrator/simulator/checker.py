"""Judges a cluster from outside, after every event.

It sees what a device and a user can see: what devices take, messages on the broker, and the faults
that were injected. It looks inside no node and no orchestrator, and what they say is checked, never
believed.
"""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from operator import le
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from apportion.model.agent import Agent, Entry
from apportion.model.costs import WrittenCost
from apportion.model.fields import MAX_MAGNITUDE
from apportion.model.names import key_of
from apportion.model.scenario import DEFAULT_GRACE, Scenario
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, Stamp, decode, decode_number
from apportion.protocol.wire.control import Plan, Report, Roster, Status, decode_plan
from apportion.protocol.wire.requests import Reply
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.excuses import ADRIFT, RISEN, Excuses
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.ledger import EVERYBODY, Ledger, Violation
from apportion_orchestrator.simulator.limits import Limit
from apportion_orchestrator.simulator.mqtt_device import ROUNDING
from apportion_orchestrator.simulator.rows import Rows, capacity_row, of_kind
from apportion_orchestrator.simulator.settings import Setting
from apportion_orchestrator.simulator.subjects import AgentSubject, SimulatedDevice, Subject

_COSTS: TypeAdapter[WrittenCost] = TypeAdapter(WrittenCost)
_OF_A_PLAN = (topics.PLAN, topics.ROSTER, topics.STATUS)


class Origin(NamedTuple):
    """Who sent a message, and when."""

    host: Host
    boot: int
    time: float

    @property
    def running(self) -> bool:
        return self.host.boots == self.boot and self.host.machine is not None


class SafetyChecker:
    def __init__(self, scenario: Scenario, clock: Clock, broker: VirtualBroker) -> None:
        self.trading = scenario.replicator.drives_shares
        self.links_have_failed = False
        self.total = Setting(scenario.numeric_total)
        self.on_plan: Callable[[Plan], None] | None = None  # judges a meter's totals
        self.orchestrator = Subject({"total": self.total})
        self.rows, self._steps = Rows(scenario), scenario.steps
        self._kinds = list(scenario.totals or ())
        self._capacities: dict[str, AgentSubject] = {}  # the robots, by their rows
        for key, settings in self.rows.bounds.items():
            self.orchestrator.settings |= {f"{key}/{name}": s for name, s in settings.items()}
        self.agents: dict[str, AgentSubject] = {}
        self.devices, self.topics = ledgers = Ledger("device"), Ledger("topic")
        self.excuses = Excuses(scenario, clock, broker, self.orchestrator, self.agents, ledgers)
        self._grace, self._clock = scenario.grace, clock
        self._confirmed: dict[tuple[Stamp, int], set[str]] = defaultdict(set)
        self._plans: dict[Host, Stamp] = {}
        self.rosters: dict[Host, set[str]] = {}
        self._sent_at: dict[tuple[Host, str], float] = {}
        self._answered_at = -math.inf  # a deposed orchestrator's status may come after that
        broker.taps.append(self._on_message)
        broker.on_stop = self.disturb
        broker.on_start = self._on_broker_start

    @property
    def needed(self) -> set[Limit]:
        """The limits of the guarantees without which a check would have failed."""
        subjects = [self.orchestrator, *self.agents.values()]
        doubted = any(each.needed_doubt for s in subjects for each in s.settings.values())
        return self.excuses.needed | ({Limit.LOST_CHANGE} if doubted else set())

    def limit_of(self, row: str) -> Setting[float]:
        if robot := self._capacities.get(row):
            return robot.settings.get("max") or Setting(math.inf)
        return self.total if row == EVERYBODY else self.rows.bounds[row]["max"]

    def expect(self, name: str, entry: Entry | None, *, listed: bool) -> AgentSubject:
        subject = self.agents.setdefault(key_of(name), AgentSubject(key=key_of(name)))
        subject.fallback = entry.fallback if entry else 0.0
        subject.listed = subject.listed or listed
        subject.group = subject.group or (entry.group if entry else None)
        subject.phases = subject.phases or (entry.phases if entry else None)
        for kind in self._kinds:
            key, self._capacities[capacity_row(subject.key)] = of_kind(subject.key, kind), subject
            part = AgentSubject(key=key, kind=kind, hosts=subject.hosts, listed=subject.listed)
            subject.kinds[kind] = self.agents.setdefault(key, part)
        if isinstance(entry, Agent):
            subject.describe(entry)
        self._place(subject)
        for each in subject.family:
            self.recount(each)
        self.excuses.trouble([subject])  # it has yet to start
        return subject

    def _place(self, agent: AgentSubject) -> None:
        weights = self.rows.weights_of(agent.key, agent.group, agent.phases)
        for group in agent.former_groups:
            former = self.rows.weights_of(agent.key, group, agent.phases)
            weights = {row: weight for row, weight in weights.items() if row in former}
        for ledger in (self.devices, self.topics):
            ledger.place_in(agent.key, {} if agent.kinds else weights)
            for kind, part in agent.kinds.items():
                used = {row: part.uses * weight for row, weight in weights.items()}
                own = {capacity_row(agent.key): part.uses, of_kind(EVERYBODY, kind): 1.0}
                ledger.place_in(part.key, used | own)

    def move(self, key: str, group: str | None) -> Callable[[float], None]:
        """It counts only where both groups do. Call the result when the move is first laid out."""
        agent = self.agents[key]
        agent.former_groups.append(agent.group)
        agent.group, agent.moved_at = group, math.inf
        self._place(agent)
        return partial(setattr, agent, "moved_at")

    def outdate_statuses(self, before: float) -> None:
        self._answered_at = max(self._answered_at, before)

    def disturb(self) -> None:
        """Any part may have lost touch with any other."""
        self.excuses.trouble([self.orchestrator, *self.agents.values()])

    def on_request(self, topic: str, payload: bytes) -> None:
        if not topic.endswith("/" + topics.SET):
            return
        try:
            asked = json.loads(payload)
        except ValueError:
            return
        asked = asked if isinstance(asked, dict) else {"total": asked, "max": asked}
        if (guest := self.agents.get(key_of(str(asked.get("forget"))))) and not guest.listed:
            self.excuses.set_adrift(guest, Limit.DISMISSED)
        if topic == topics.TOTAL_SET:
            _ask({"total": self.total}, asked, asked.get("request"))
        for row, fields in self.rows.asked(topic, asked):
            _ask(self.rows.bounds[row], fields, asked.get("request"))
        if agent := self.agent_at(topic):
            for each, fields in agent.asked(asked):
                if "min" in _ask(each.settings, fields, asked.get("request")):
                    each.min_asked_at = agent.min_asked_at = self._clock.now

    def agent_at(self, topic: str) -> AgentSubject | None:
        """The agent whose topic it is, or the kind whose share."""
        branch, *rest = topic.split("/")
        return self.agents.get("/".join(rest[::2])) if branch == "agent" else None

    def on_change(self, agent: AgentSubject, fields: dict[str, object]) -> None:
        """The agent's own program changes it. That ends with its process, and gets no reply."""
        for each, changes in agent.asked(fields):
            for name, value in changes.items():
                if (setting := each.settings.get(name)) is not None:
                    setting.allow(setting.ever[0])
                    setting.allow(value)

    def on_delivery(self, subject: Subject, message: m.Received) -> None:
        try:
            if isinstance(subject, AgentSubject):
                if message.topic == topics.PLAN:
                    stamp = decode_plan(message.payload).stamp
                    subject.newest_plan = max(subject.newest_plan or stamp, stamp)
            elif (agent := self.agent_at(message.topic)) and message.topic == agent.topic:
                share = decode_number(message.payload)
                older = message.retained and agent.witnessed is not None
                agent.witnessed = max(share, agent.witnessed or 0.0) if older else share
        except Dropped:
            return

    def on_call(self, agent: AgentSubject, device: SimulatedDevice, share: float) -> None:
        """A raise is judged when it is ordered, and a lowering counts once it is done."""
        before = agent.fallback if device.share is None else device.share
        # A move to the fallback that has failed, or has not been sent yet, may end short of it.
        short = (device.failed and device.to_fallback) or device.owed_fallback
        short, device.owed_fallback = short and share < agent.fallback, False
        agent.short_of_fallback = share if short else None
        restored = device.restores and not device.told
        device.target, device.told = share, True
        device.to_fallback = short or share == agent.fallback
        if share <= before or short or share == agent.fallback:
            self.recount(agent)
            return
        rounding = ROUNDING if agent.mqtt else 0.0
        if not agent.settings or not agent.settings["max"].allows(partial(le, share - rounding)):
            raise Violation(f"{agent.key} was raised to {share}, above its max")
        if not math.isclose(self._steps.down(share), share, rel_tol=1e-13):
            raise Violation(f"{agent.key} was raised to {share}, which is no whole step")
        announced = device.published if restored else device.announced
        if len(agent.hosts) == 1 and not agent.troubled:
            announced = min(announced, self.topics.held[agent.key])
        if share > announced + rounding:
            raise Violation(f"{agent.key} raised its device to {share} ahead of its topic")
        agent.restored = share if restored else None
        if agent.mqtt is None:
            self._raise(self.devices, agent, agent.load, share)
            self.recount(agent)

    def on_command(self, agent: AgentSubject, told: float, before: float, *, late: bool) -> None:
        """The broker has a command. Until now the device was `told` that, and within `before`."""
        mqtt = agent.mqtt
        assert mqtt is not None and mqtt.told is not None
        follows = mqtt.obedient > before and Limit.MISSED not in mqtt.unknown
        share = mqtt.obedient if follows else mqtt.told
        # A repeat was judged when it was first sent, and no cut reaches a device that is stuck.
        rises = share > told or (share > before and not agent.sluggish)
        if rises and share in (agent.fallback, agent.short_of_fallback):
            self.excuses.rise(self.devices, agent)
        elif rises and not late:
            self._raise(self.devices, agent, agent.load, share)
        self.recount(agent)

    def recount(self, agent: AgentSubject) -> None:
        load, mqtt = agent.load, agent.mqtt
        rises = load > self.devices.held.get(agent.key, 0.0) and (
            not mqtt or load == agent.fallback
        )
        if mqtt is not None:  # an overdraw may hide the move that its watchdog makes
            rises |= mqtt.overdraws and mqtt.obedient == agent.fallback > agent.obedient
            agent.obedient = mqtt.obedient
        if rises:
            self.excuses.rise(self.devices, agent)
        self.devices.set(agent.key, load)
        if not agent.loads or agent.loads[-1][1] != load:
            agent.loads.append((self._clock.now, load))
        if mqtt is not None:
            self.excuses.follow_mqtt(agent)

    def on_report(self, agent: AgentSubject, device: SimulatedDevice, payload: bytes) -> None:
        """A device that does not follow may be reported as holding more than it does."""
        report = decode(Report, payload)
        if report.share is None and self.trading:  # it confirms no share, since that moves
            return
        if agent.kind is not None and report.shares is not None:
            report = report.model_copy(update={"share": agent.amount_in(report.shares)})
        if report.done and agent.mqtt is not None:
            if report.share is None or not self.excuses.is_within(agent, report.share + ROUNDING):
                raise Violation(f"{agent.key} confirmed {report.share}, but takes {agent.load}")
            return
        held = agent.fallback if device.share is None else device.share
        if not report.done or report.share == held:
            return
        may_lag, may_pass = agent.sluggish or agent.trails, agent.sluggish and agent.troubled
        if report.share is None or not (may_lag if report.share >= held else may_pass):
            raise Violation(f"{agent.key} confirmed {report.share}, but holds {device.share}")

    def check_limits(self, agent: AgentSubject, device: SimulatedDevice) -> None:
        """A share is within its limits or is the fallback, unless the device is on its way there.

        A min that was raised may wait for a hand-over, but not for much longer than `grace`.
        """
        share, now = device.share, self._clock.now
        resting = device.told and device.target is None and not (device.failed or device.unanswered)
        resting = resting and share != agent.fallback and not (agent.can_stop and share == 0)
        if agent.mqtt is not None and (agent.troubled or agent.sluggish):
            resting = False  # it may be unable to command, or be waiting for a reading
        if share is None or not resting or not agent.settings:
            agent.in_limits_at = now
        elif len(agent.hosts) > 1 or share + ROUNDING >= (low := self._least_of(agent)):
            agent.in_limits_at = now
            high = agent.settings["max"]
            if len(agent.hosts) == 1 and not high.allows(partial(le, share - ROUNDING)):
                raise Violation(f"{agent.key} holds {share}, above its max of {high.possible}")
        elif now - agent.in_limits_at > 2 * max(self._grace, DEFAULT_GRACE):
            raise Violation(f"{agent.key} holds {share}, below its min of {low}")

    def _settings_at(self, topic: str) -> list[Setting[Any]]:
        """What the replies on a topic confirm."""
        if agent := self.agent_at(topic):
            return list(agent.settings.values())
        if topic == topics.TOTAL_REPLY:
            return [self.total]
        return [each for row in self.rows.at(topic) for each in self.rows.bounds[row].values()]

    def _least_of(self, agent: AgentSubject) -> float:
        """Limits that hold no whole step leave the step below them."""
        settings = agent.settings
        return min(*settings["min"].possible, self._steps.down(min(settings["max"].possible)))

    def _raise(self, ledger: Ledger, agent: AgentSubject, load: float, share: float) -> None:
        """A sum may pass its limit only where everybody in it is down to the least they can be."""
        key, excuses, before = agent.key, self.excuses, ledger.counted(agent.key)
        if share <= min(agent.drawn, 0.0):  # a battery is told no more than it is known to draw
            excuses.rise(ledger, agent, Limit.FULL)
            ledger.set(key, load)
            return
        ledger.end_excuses(key, *RISEN, Limit.OLD_PLAN)
        ledger.set(key, load)
        # A twin's device counts too, unless something excuses it.
        adrift = {Limit.FROZEN, *ADRIFT} & ledger.excuses_of(key).keys()
        counted = share if adrift or agent.mqtt else load
        for row in ledger.rows_of(key):
            held, limit = ledger.sum_with(row, key, counted), self.limit_of(row)
            if limit.allows(partial(le, held - ledger.slack), recent=True):
                most = max(limit.recent) + ledger.slack
                needed = ledger.needed(row, most - held, [key])
                if len(adrift) == 1 and not agent.mqtt and ledger.sum_with(row, key, load) > most:
                    needed |= adrift
                if needed and not self._are_all_least(ledger, row, agent, share):
                    excuses.needed |= needed
            elif self._are_all_least(ledger, row, agent, share):
                excuses.needed.add(Limit.UNSAVED if share == agent.restored else Limit.MINIMUM)
            elif excuses.may_follow_old_plan(agent):
                excuses.needed.add(Limit.OLD_PLAN)
                ledger.excuse(key, Limit.OLD_PLAN, before)
            else:
                raise Violation(
                    f"overshoot: {key} raised its {ledger.place} to {share}, and the shares "
                    f"{f'in {row} ' if row else ''}sum to {held}, above {max(limit.recent)}"
                )

    def _are_all_least(self, ledger: Ledger, row: str, agent: AgentSubject, share: float) -> bool:
        return (share == agent.restored or self.is_least(agent, share)) and all(
            other.troubled or other.sluggish or self.is_least(other, ledger.counted(other.key))
            for other in self.agents.values()
            if other is not agent and row in ledger.rows_of(other.key)
            if ledger.counted(other.key) != other.fallback
            if not (other.failing_costs or self.is_in_doubt(other, self._clock.now))
            if not self._is_unreachable(other)
        )

    def _is_unreachable(self, agent: AgentSubject) -> bool:
        left_out = any(agent.node not in members for members in self.rosters.values())
        return self.links_have_failed and left_out

    def is_in_doubt(self, agent: AgentSubject, since: float) -> bool:
        """It has obeyed a lowering, and its topic still has a raise that may be pending."""
        said = self.topics.held.get(agent.key, -math.inf)
        recent = agent.most_since(since - self._grace) >= said - ROUNDING
        return agent.mqtt is not None and recent and said > agent.load + ROUNDING

    def is_least(self, agent: AgentSubject, share: float) -> bool:
        return bool(agent.settings) and share <= self._steps.up(agent.highest_min) + ROUNDING

    def _on_broker_start(self, forgot: bool) -> None:
        self.disturb()
        if forgot:
            self.excuses.broker_forgot()

    def _on_message(self, message: m.Publish, origin: object) -> None:
        if not isinstance(origin, Origin) or message.topic.endswith("/" + topics.BEAT):
            return
        if topics.is_outside(message.topic):
            return
        topic, payload = message.topic, message.payload
        key, leaf = topics.split_agent(topic) or ("", topic.rpartition("/")[2])
        agent = self.agent_at(topic)
        subject = agent or self.orchestrator
        if not payload:
            if leaf == topics.MEMORY:
                self.excuses.memory_cleared(subject)
        elif agent is not None and topic == agent.topic:
            share = decode_number(payload)
            if device := agent.devices.get(origin.host):
                device.published = share
                if origin.running:
                    device.announced = max(device.announced, share)
            self._on_share(agent, share, own=origin.host in agent.hosts)
        elif leaf == topics.REPORT:
            if (report := decode(Report, payload)).done:
                self._confirmed[report.plan, report.revision].add(key)
        elif topic in _OF_A_PLAN and self._is_overtaken(topic, origin):
            return
        elif topic == topics.PLAN:
            self._plans[origin.host] = decode(Plan, payload).stamp
        elif topic == topics.ROSTER:
            self.rosters[origin.host] = set(map(key_of, decode(Roster, payload).members))
        elif topic == topics.STATUS:
            self._on_status(decode(Status, payload), origin)
        elif not origin.running:  # last words that were held up may reach nobody who acts on them
            return
        elif leaf == topics.MEMORY:
            subject.in_process = subject.in_broker = True
        elif leaf == topics.REPLY and subject.hosts and not subject.twinned:
            reply = decode(Reply, payload)
            for setting in self._settings_at(topic):
                setting.answer(reply.request, reply.ok, self._clock.now)
            if subject.replicated:
                self.outdate_statuses(origin.time)
            if subject.forgetful:
                subject.doubt()

    def _is_overtaken(self, topic: str, origin: Origin) -> bool:
        """One of three orchestrators has several connections, which keep no order among them."""
        later = _OF_A_PLAN if topic == topics.STATUS else [topic]
        if any(origin.time < self._sent_at.get((origin.host, each), -math.inf) for each in later):
            return True
        self._sent_at[origin.host, topic] = origin.time
        return False

    def _on_share(self, agent: AgentSubject, share: float, *, own: bool) -> None:
        before = self.topics.held.get(agent.key, 0.0)
        follows = not own or agent.troubled or share <= max(agent.load, agent.drawn) + ROUNDING
        follows = follows or (agent.mqtt is not None and agent.sluggish)  # it tells of a reading
        if share > before and not follows and share != agent.fallback:
            self._raise(self.topics, agent, share, share)
            return
        if share > before:
            drawn = Limit.SURGE if share > 0 else Limit.FULL
            told = share <= agent.load + ROUNDING or share > agent.drawn + ROUNDING
            self.excuses.rise(self.topics, agent, Limit.FALLBACK if told else drawn)
        self.topics.set(agent.key, share)

    def _on_status(self, status: Status, origin: Origin) -> None:
        if status.state not in ("settled", "short") or not origin.running:
            return
        members, plan = self.rosters.get(origin.host, set()), self._plans.get(origin.host)
        tied = origin.time == self._sent_at.get((origin.host, topics.PLAN))
        if plan and plan.revision > status.revision and tied:
            return  # the next plan was sent in the same instant, and has overtaken it
        if plan is None or not members <= self._confirmed[plan, status.revision]:
            raise Violation(f"revision {status.revision} is called settled too early")
        if self.orchestrator.twinned or origin.time < self._answered_at:
            return
        totals = {of_kind(EVERYBODY, kind): total for kind, total in status.totals.items()}
        if self.on_plan is None:
            totals[EVERYBODY] = MAX_MAGNITUDE if status.total is None else status.total
        for row, total in totals.items():
            if not (limit := self.limit_of(row)).may_be(total):
                raise Violation(f"the total is {total}, though {limit.possible} was taken")
        for setting in self.orchestrator.settings.values():
            setting.settle(origin.time)
        self.excuses.settled(members, origin.time)
        for agent in self.agents.values():
            if agent.former_groups and agent.moved_at < origin.time:
                agent.former_groups.clear()
                self._place(agent)
            if agent.node in members and agent.settings:
                for name in ("min", "max"):
                    agent.settings[name].settle(origin.time - self._grace)


def _ask(
    settings: Mapping[str, Setting[Any]], fields: Mapping[str, Any], request: str | None
) -> list[str]:
    """Returns the names of the settings that the request may change."""
    names = []
    for name in settings.keys() & fields.keys():
        try:
            value = _COSTS.validate_python(fields[name]) if name == "cost" else float(fields[name])
        except (ValidationError, ValueError, TypeError):
            continue
        highest = settings[name].highest
        if highest is None or not isinstance(value, float) or value <= highest:
            settings[name].ask(value, request)
            names.append(name)
    return names
