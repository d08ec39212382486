"""What an orchestrator is made of, and how its pieces take up an edit of the scenario.

A reload keeps all that was learnt by listening: the connection, the agents' records, the plan in
force and the live changes. So it leaves no lease unaccounted for, and is only a new layout.
"""

from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.presence import Presence
from apportion.protocol.state_store import digest_of
from apportion.protocol.wire import topics
from apportion.protocol.wire.control import Status
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.draws import Draws
from apportion_orchestrator.control.epochs import Epochs
from apportion_orchestrator.control.forerunner import Forerunner
from apportion_orchestrator.control.leadership import Holders, Leadership
from apportion_orchestrator.control.leases import leases_of
from apportion_orchestrator.control.links.tracker import LinkTracker
from apportion_orchestrator.control.live_changes import LiveChanges, filters_of
from apportion_orchestrator.control.membership import (
    Membership,
    MembershipPhase,
)
from apportion_orchestrator.control.meters import Meters
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.planner import Planner
from apportion_orchestrator.control.reloads import check_edit
from apportion_orchestrator.control.roll_call import RollCall
from apportion_orchestrator.control.schedule import Schedule
from apportion_orchestrator.control.seating import Seating
from apportion_orchestrator.control.status import StatusPublisher

BEAT_SECONDS = 0.25


def subscriptions_of(scenario: Scenario) -> list[str]:
    """All but the memory's topic."""
    leaves = (topics.BEAT, topics.PRESENCE, topics.REPORT, topics.SHARE)
    unwanted = () if scenario.traces else (topics.TRACE,)  # to clear whichever the broker has
    return [
        topics.ROSTER,
        topics.PLAN,
        topics.RELOAD,
        *filters_of(scenario),
        *(topics.agent(topics.ANY, leaf) for leaf in (*leaves, *unwanted)),
        *([topics.KIND_SHARES] if scenario.totals else []),
        *map(topics.orchestrator, (topics.BEAT, topics.PRESENCE)),
        *map(topics.outside, scenario.meter_topics),
        *([topics.DRAWS] if any(meter.includes_agents for meter in scenario.meters) else []),
    ]


class Assembly:
    def __init__(
        self,
        scenario: Scenario,
        incarnation: str,
        saved: OrchestratorMemory | None,
        leadership: Leadership,
        meters: Meters | None,
        *,
        disk: bool,
        one_off: bool,
    ) -> None:
        tracker = LinkTracker(scenario)
        tracker.source.check_size(len(scenario.agents))
        self.out = out = m.Outbox()
        self.monitor = monitor = Monitor(tidy=False)
        self.presence = presence = Presence(
            topics.ORCHESTRATOR, incarnation, out, scenario.grace, longest_interval=BEAT_SECONDS
        )
        self._leadership = leadership
        self._leases = leases = leases_of(scenario, monitor, leadership, out)
        digest = digest_of(scenario)
        self.membership = membership = Membership(scenario, digest, presence, leases, tracker, out)
        if one_off:
            membership.phase = MembershipPhase.GATHERING
        if meters is None or not leadership.redundant:  # a replica goes on using its own
            meters = Meters(scenario, out, meters, disk=disk)
        self.meters = meters
        self._draws = Draws(scenario, membership.records, monitor)
        self._live_changes = live_changes = LiveChanges(
            scenario,
            digest,
            membership,
            presence,
            leases,
            leadership,
            meters,
            out,
            saved,
            remember=not one_off,
            disk=disk,
        )
        # Where the broker's word is not taken, any start may follow a plan that we do not find.
        holders = Holders.KNOWN if leases.trusts_broker or one_off else Holders.UNKNOWN
        self._forerunner = Forerunner(incarnation, membership, leadership, disk=disk)
        if saved is not None and saved.seated is not None and self._forerunner.consulted:
            self._forerunner.note_layout(*saved.seated)
        self._schedule = Schedule(
            holders, self._forerunner, presence, membership, monitor, live_changes, leadership
        )
        self._memory_topics = [] if one_off else [live_changes.store.topic]
        self._assemble(scenario, digest, tracker)

    @property
    def will(self) -> m.Publish:
        return self.presence.will

    @property
    def total(self) -> float:
        return self.bounds.total

    @property
    def memory(self) -> OrchestratorMemory:
        return self._live_changes.store.latest

    @property
    def status(self) -> Status | None:
        return self._publisher.status

    def _assemble(self, scenario: Scenario, digest: str, tracker: LinkTracker) -> None:
        """The pieces that are made anew for each scenario."""
        membership, monitor, out = self.membership, self.monitor, self.out
        self.scenario, self.bounds = scenario, self._live_changes.bounds
        trading = scenario.replicator.drives_shares
        epochs = Epochs(scenario, membership, monitor, tracker) if trading else None
        self._epochs = self._schedule.epochs = epochs
        self._seating = seating = Seating(scenario, digest, membership, monitor, tracker, out)
        self._roll_call = RollCall(self.presence, membership, tracker)
        self._planner = Planner(
            scenario, membership, monitor, self._leases, seating, epochs, self._leadership, out
        )
        self.presence.meters = self.meters.beat_fields if self.meters.all else None
        self._publisher = StatusPublisher(
            monitor, membership, self.bounds, self._leadership, self.presence, out
        )
        self.subscriptions = [*self._memory_topics, *subscriptions_of(scenario)]

    def _reassemble(self, scenario: Scenario, now: float) -> None:
        """Only while live. Raises InputError, and then changes nothing."""
        check_edit(self.scenario, scenario)
        tracker, digest = LinkTracker(scenario), digest_of(scenario)
        listed = {key_of(entry.id) for entry in scenario.agents}
        tracker.source.check_size(len(listed | self.membership.records.keys()))
        planner, meters, subscribed = self._planner, self.meters, self.subscriptions
        self._live_changes.remember(planned=planner.plan is not None)
        self._leases.grace = scenario.grace
        self.presence.set_grace(scenario.grace, now)
        self.membership.follow(scenario, digest, tracker, planned=planner.plan is not None)
        self.meters = Meters(scenario, self.out, meters, disk=self._live_changes.store.disk)
        self._live_changes.follow(scenario, digest, self.meters)
        self._draws.follow(scenario)
        self.meters.listen(self._draws)
        if plan := planner.plan or planner.earlier:  # a meter that was edited has no reading yet
            edited = [k for k in meters.heard(now) if self.meters.all.get(k) is not meters.all[k]]
            self.meters.inherit(plan, edited, now)
        self._live_changes.advance(now)
        self._assemble(scenario, digest, tracker)
        self._planner.plan, self._planner.earlier = planner.plan, planner.earlier
        self._publisher.restart(now)
        for topic in sorted({*subscribed} ^ {*self.subscriptions}):
            self.out.add(m.Unsubscribe(topic) if topic in subscribed else m.Subscribe(topic))
