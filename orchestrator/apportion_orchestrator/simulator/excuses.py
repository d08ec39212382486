"""The limits of the guarantees, as docs/guarantees.md states them, and when each applies.

Every one follows from the faults that were injected. It ends once the cluster has settled with the
agent in it, a whole `grace` after the last such fault.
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
from apportion_orchestrator.simulator.subjects import AgentSubject, Subject

ADRIFT, RISEN = "adrift", "risen"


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
        self.void = False  # nobody remembers that the plan on the broker has been replaced
        self._holding = scenario.on_loss == "hold"
        self.granting = scenario.lease == "orchestrator"
        self._grace = scenario.grace
        self._clock, self._broker = clock, broker
        self._orchestrator, self._agents = orchestrator, agents
        self._devices, self._topics = self._ledgers = ledgers
        self._old_copy = False

    def trouble(self, subjects: Iterable[Subject]) -> None:
        """These parts may be out of touch. If one grants the leases, so may every agent."""
        for subject in subjects:
            subject.troubled_at = self._clock.now
            if isinstance(subject, AgentSubject):
                self._topics.excuse(subject.key, ADRIFT, subject.least)
                self.reconsider(subject)
            elif self.granting:
                self.trouble(self._agents.values())

    def reconsider(self, agent: AgentSubject) -> None:
        """A frozen process, or a device that is slow or broken, may not reach its fallback.

        Under the broker's lease, twins that do not both reach the broker do not know of each other.
        """
        frozen = any(host.processor.shut for host in agent.hosts)
        helpless = (frozen or agent.sluggish) and not self._holding
        if agent.troubled and (helpless or (len(agent.hosts) > 1 and not self.granting)):
            self.set_adrift(agent)

    def set_adrift(self, agent: AgentSubject) -> None:
        agent.troubled_at = self._clock.now
        level = agent.least
        if self._holding and agent.settings:  # what is reserved may be any share that it has had
            level = min(level, *agent.settings["min"].ever, *[0.0] * agent.can_stop)
        for ledger in self._ledgers:
            ledger.excuse(agent.key, ADRIFT, level)

    def rise(self, ledger: Ledger, agent: AgentSubject) -> None:
        """A move up to a fallback cannot wait, and counts only once a hand-over allows for it."""
        agent.risen_at = self._clock.now
        ledger.excuse(agent.key, RISEN, ledger.counted(agent.key))

    def boot(self, subject: Subject, *, stateless: bool) -> None:
        if stateless:
            subject.in_process = False
            if isinstance(subject, AgentSubject):
                subject.newest_plan = None
                self._check_record(subject, None)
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
        if broker.severed or self._orchestrator.twinned:
            return
        self.void = self._old_copy = False
        for key, agent in self._agents.items():
            sound = key in members and len(agent.hosts) == 1 and not agent.hosts[0].hampered
            if agent.risen_at < calm and (sound or (agent.listed and not self._holding)):
                for ledger in self._ledgers:
                    ledger.end_excuse(key, RISEN)
            prompt = not any(device.sluggish for device in agent.devices.values())
            if sound and prompt and agent.sluggish_at < calm:
                agent.sluggish_at = -math.inf
            if sound and agent.troubled_at < calm:
                agent.troubled_at = -math.inf
                for ledger in self._ledgers:
                    ledger.end_excuse(key, ADRIFT)

    def _check_memories(self, subjects: Iterable[Subject]) -> None:
        """Without `--state`, live changes last only as long as the broker keeps them."""
        for subject in subjects:
            if not subject.in_process and not (subject.in_broker and len(self._broker.stores) == 1):
                subject.doubt()
                if subject is self._orchestrator and self._holding:
                    for agent in self._agents.values():
                        if not agent.listed:
                            self.set_adrift(agent)
        if self._old_copy and not self.granting:
            self.void |= self._old_plan_may_run()

    def _check_record(self, agent: AgentSubject, witnessed: float | None) -> None:
        """Under `hold`, a share may be forgotten by all who should know it."""
        if self._holding:
            retained = self._broker.retained.get(topics.agent(agent.key, topics.SHARE))
            known = [decode_number(retained)] if retained else []
            known += [] if witnessed is None else [witnessed]
            if max(known, default=agent.least) < agent.load:
                self.set_adrift(agent)

    def _old_plan_may_run(self) -> bool:
        retained = self._broker.retained
        try:
            plan = decode(Plan, retained[topics.PLAN])
            roster = decode(Roster, retained[topics.ROSTER])
        except (KeyError, Dropped):
            return False
        members = [self._agents[key_of(name)] for name in roster.members]
        return all((agent.newest_plan or plan.stamp) <= plan.stamp for agent in members)
