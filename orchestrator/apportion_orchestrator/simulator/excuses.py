"""The limits of the guarantees, as docs/guarantees.md states them, and when each applies.

An excuse lets one agent count for less than it holds. Each follows from a fault that was injected,
or from what the agent's device is. docs/safety.md has a table of how much, and for how long.
"""

import math
from collections.abc import Collection, Iterable

from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode, decode_number
from apportion.protocol.wire.control import Plan, Roster
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.ledger import Ledger
from apportion_orchestrator.simulator.limits import Limit
from apportion_orchestrator.simulator.subjects import AgentSubject, Subject

# These end once the cluster has settled with the agent in it, a whole `grace` after the last fault.
ADRIFT = (Limit.SLOW, Limit.TOPIC, Limit.LOST_SHARE, Limit.DISMISSED, Limit.TWIN)
RISEN = (Limit.FALLBACK, Limit.FULL, Limit.SURGE)  # until a hand-over allows for them
_OF_MQTT = (
    Limit.NO_ACTUAL,
    Limit.TOLERANCE,
    Limit.SLOW_RAISE,
    Limit.OVERDRAW,
    Limit.LATE,
    Limit.MISSED,
    Limit.WATCHDOG,
)


class Excuses:
    def __init__(
        self,
        scenario: Scenario,
        clock: Clock,
        broker: VirtualBroker,
        orchestrator: Subject,
        agents: dict[str, AgentSubject],
        ledgers: tuple[Ledger, Ledger],
    ) -> None:
        self.needed: set[Limit] = set()  # without which a check would have failed
        self.troubled_at = -math.inf
        self._outdated: set[str] = set()  # they may act on a plan that nobody knows to be replaced
        self._holding = scenario.on_loss == "hold"
        self.granting = scenario.lease == "orchestrator"
        self._grace = scenario.grace
        self._clock, self._broker = clock, broker
        self._orchestrator, self._agents = orchestrator, agents
        self._devices, self._topics = self._ledgers = ledgers
        self._old_copy = False

    def trouble(self, subjects: Iterable[Subject]) -> None:
        """These parts may be out of touch. If one grants the leases, so may every agent."""
        for subject in (each for part in subjects for each in part.family):
            subject.troubled_at = self.troubled_at = self._clock.now
            if isinstance(subject, AgentSubject):
                self._topics.excuse(subject.key, Limit.TOPIC, subject.least)
                self.reconsider(subject)
                if subject.mqtt is not None:
                    subject.mqtt.noticed = False
                    self.follow_mqtt(subject)
            elif self.granting:
                self.trouble(self._agents.values())

    def reconsider(self, agent: AgentSubject) -> None:
        """A frozen process, or a device that is slow or broken, may not reach its fallback.

        Under the broker's lease, twins that do not both reach the broker do not know of each other.
        """
        if not agent.troubled:
            return
        if not self._holding and agent.mqtt is None and _is_frozen(agent):
            self._devices.excuse(agent.key, Limit.FROZEN, agent.least)
        if not self._holding and agent.sluggish:
            self.set_adrift(agent, Limit.SLOW)
        if len(agent.hosts) > 1 and not self.granting:
            self.set_adrift(agent, Limit.TWIN)

    def thawed(self, agent: AgentSubject) -> None:
        """Its node runs again, or is dead, and the device has the margin to fall back."""

        def end() -> None:
            if agent.thawed_at == now and not _is_frozen(agent):
                self._devices.end_excuses(agent.key, Limit.FROZEN)

        agent.thawed_at = now = self._clock.now
        self._clock.after(min(self._grace / 4, 1.0), end)

    def follow_mqtt(self, agent: AgentSubject) -> None:
        """These last only while the device takes more than its node can know."""
        mqtt, ledger, key = agent.mqtt, self._devices, agent.key
        assert mqtt is not None
        ledger.end_excuses(key, *_OF_MQTT)
        told, actual = agent.least if mqtt.told is None else mqtt.told, mqtt.device.actual
        tolerance, unknown = actual.tolerance if actual else 0.0, mqtt.unknown
        if actual is None:
            ledger.excuse(key, Limit.NO_ACTUAL, told)
        if tolerance:
            ledger.excuse(key, Limit.TOLERANCE, max(told, mqtt.bound - tolerance))
        if mqtt.overdraws and not mqtt.noticed:
            obedient = told if mqtt.told is None else mqtt.obedient
            ledger.excuse(key, Limit.OVERDRAW, max(min(told, obedient), obedient - tolerance))
        for limit in (Limit.SLOW_RAISE, Limit.MISSED):
            if limit in unknown:
                ledger.excuse(key, limit, told)
        if Limit.WATCHDOG in unknown and not all(host.hampered for host in agent.hosts):
            ledger.excuse(key, Limit.WATCHDOG, told)
        if Limit.LATE in unknown:  # its node has been given up, or goes by its newest command
            ledger.excuse(key, Limit.LATE, min(told, agent.least, mqtt.newest[1]))

    def set_adrift(self, agent: AgentSubject, limit: Limit) -> None:
        for each in agent.family:
            each.troubled_at = self.troubled_at = self._clock.now
            level = each.least
            if self._holding and each.settings:  # what is reserved may be any share that it has had
                level = min(level, each.lowest)
            for ledger in self._ledgers:
                ledger.excuse(each.key, limit, level)

    def rise(self, ledger: Ledger, agent: AgentSubject, limit: Limit = Limit.FALLBACK) -> None:
        """A move up to a fallback cannot wait, and counts only once a hand-over allows for it."""
        agent.risen_at = self._clock.now
        ledger.excuse(agent.key, limit, ledger.counted(agent.key))

    def may_follow_old_plan(self, agent: AgentSubject) -> bool:
        return agent.node in self._outdated

    def is_within(self, agent: AgentSubject, share: float) -> bool:
        """Whether its device counts for no more than this."""
        ledger, key = self._devices, agent.key
        if ledger.counted(key) > share:
            return False
        self.needed |= {
            each for each in ledger.excuses_of(key) if ledger.without(key, each) > share
        }
        return True

    def boot(self, subject: Subject, *, stateless: bool) -> None:
        if stateless:
            subject.in_process = False
            if isinstance(subject, AgentSubject):
                subject.newest_plan = None
                for each in subject.family:
                    self._check_record(each, None)
        if subject is self._orchestrator:
            for agent in self._agents.values():
                agent.witnessed = None
                self._check_record(agent, None)
        self._check_memories([subject])

    def broker_forgot(self) -> None:
        self._old_copy = True
        subjects = [self._orchestrator, *self._agents.values()]
        for subject in subjects:
            subject.in_broker = False
        for agent in self._agents.values():
            self._check_record(agent, agent.witnessed)
            if any(host.stateless and not device.told for host, device in agent.devices.items()):
                self._check_record(agent, None)
        self._check_memories(subjects)

    def memory_cleared(self, subject: Subject) -> None:
        """A guest that is forgotten loses its live changes."""
        subject.in_broker = False
        self._check_memories([subject])

    def settled(self, members: Collection[str], since: float) -> None:
        """The cluster was settled at this time, with these members."""
        calm, broker = since - self._grace, self._broker
        if broker.severed or (broker.wires and not broker.whole) or self._orchestrator.twinned:
            return
        self._old_copy, self._outdated = False, set()
        for key, agent in self._agents.items():
            sound = agent.node in members and len(agent.hosts) == 1 and not agent.hosts[0].hampered
            if agent.risen_at < calm and (sound or (agent.listed and not self._holding)):
                for ledger in self._ledgers:
                    ledger.end_excuses(key, *RISEN)
            prompt = not any(device.sluggish for device in agent.devices.values())
            if sound and prompt and not agent.is_ailing and agent.sluggish_at < calm:
                agent.sluggish_at = -math.inf
            unknown = agent.is_ailing and Limit.LOST_SHARE in self._devices.excuses_of(key)
            if sound and agent.troubled_at < calm and not unknown:
                agent.troubled_at = -math.inf
                for ledger in self._ledgers:
                    ledger.end_excuses(key, Limit.OLD_PLAN, *ADRIFT)

    def _check_memories(self, subjects: Iterable[Subject]) -> None:
        """Without `--state`, live changes last only as long as the broker keeps them."""
        for subject in subjects:
            if not subject.in_process and not (subject.in_broker and len(self._broker.stores) == 1):
                subject.doubt()
                if subject is self._orchestrator and self._holding:
                    for agent in self._agents.values():
                        if not agent.listed:
                            self.set_adrift(agent, Limit.LOST_SHARE)
        if self._old_copy and not self.granting:
            self._outdated |= self._members_of_old_plan()

    def _check_record(self, agent: AgentSubject, witnessed: float | None) -> None:
        """Under `hold`, a share may be forgotten by all who should know it."""
        if self._holding:
            retained = self._broker.retained.get(agent.topic)
            known = [decode_number(retained)] if retained else []
            known += [] if witnessed is None else [witnessed]
            if max(known, default=agent.least) < agent.load:
                self.set_adrift(agent, Limit.LOST_SHARE)

    def _members_of_old_plan(self) -> set[str]:
        """Those of the plan that the broker has, if none of them knows of a later one."""
        retained = self._broker.retained
        try:
            plan = decode(Plan, retained[topics.PLAN])
            roster = decode(Roster, retained[topics.ROSTER])
        except (KeyError, Dropped):
            return set()
        members = [self._agents[key_of(name)] for name in roster.members]
        unaware = all((agent.newest_plan or plan.stamp) <= plan.stamp for agent in members)
        return {agent.key for agent in members if unaware}


def _is_frozen(agent: AgentSubject) -> bool:
    return any(host.processor.shut for host in agent.hosts)
