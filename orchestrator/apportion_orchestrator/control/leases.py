"""The two lease modes. `leases_of` chooses one, and nothing else in `control/` asks which it is.

Under `lease: broker` a node's lease is the echo of its own beat, and the broker is trusted to keep
all messages in one order. Under `lease: orchestrator` it is our grant, and any message may be lost.
"""

from abc import ABC, abstractmethod

from apportion.model.scenario import Scenario
from apportion.protocol.machine import Outbox, Publish
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import Dropped
from apportion.protocol.wire.control import Beat, Grant
from apportion_orchestrator.control.leadership import Leadership
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord

RESEND_SECONDS = 3.0
RESEND_SECONDS_PER_MEMBER = 0.005  # a plan that is sent again goes to them all


class LeaseMode(ABC):
    trusts_broker: bool  # to have kept all its retained messages as of one moment

    def __init__(self, grace: float, monitor: Monitor, leadership: Leadership, out: Outbox) -> None:
        self.independent = False  # we have several servers, which pass nothing on to each other
        self.grace, self._monitor, self._leadership, self._out = grace, monitor, leadership, out

    @abstractmethod
    def resend_seconds(self, agents: int) -> float:
        """How long a node may lack its seat or the plan before that is sent again."""

    @abstractmethod
    def on_beat(self, record: AgentRecord, beat: Beat, now: float, *, live: bool) -> None:
        """Take what a beat says of its node, and answer it if we are `live`."""

    def admit(self, record: AgentRecord, beat: Beat, *, leased: bool) -> None:
        """Raise Dropped if a beat must not count. `leased`: the last one's lease may still run."""
        return

    def grant(self, record: AgentRecord, *, report: bool = False) -> None:
        """Answer an agent's latest beat, and perhaps ask for its `report` again."""
        return


class BrokerLeases(LeaseMode):
    trusts_broker = True

    def resend_seconds(self, agents: int) -> float:
        """A missing message is rare, and a late one is not."""
        return max(RESEND_SECONDS, RESEND_SECONDS_PER_MEMBER * agents)

    def on_beat(self, record: AgentRecord, beat: Beat, now: float, *, live: bool) -> None:
        if record.key not in self._monitor.presences:  # some brokers hold back what is retained
            self._monitor.take_presence(record.key, beat)


class GrantedLeases(LeaseMode):
    trusts_broker = False

    def resend_seconds(self, agents: int) -> float:
        return self.grace / 8

    def on_beat(self, record: AgentRecord, beat: Beat, now: float, *, live: bool) -> None:
        """Any presence or report may have been lost, so the beat has the last word on both."""
        assert beat.terms is not None
        monitor, done = self._monitor, beat.terms.done
        monitor.take_presence(record.key, beat)
        report = monitor.reports.get(record.key)
        confirmed = (report.plan, report.revision) if report and report.done else None
        if report and confirmed and confirmed != done:
            monitor.take_report(record.key, report.model_copy(update={"done": False}))
        lacking = done not in (None, confirmed)
        wanted = self._leadership.wants_report(record, monitor, now, lacking=lacking)
        if live:
            self.grant(record, report=wanted)

    def admit(self, record: AgentRecord, beat: Beat, *, leased: bool) -> None:
        """A twin beyond a split may still be running, so one lease ends before the next."""
        if leased and record.incarnation not in (None, beat.incarnation) and not record.left:
            raise Dropped("stale")

    def grant(self, record: AgentRecord, *, report: bool = False) -> None:
        beat, seat, plan = record.beat, record.seat, self._monitor.plan
        if beat and beat.terms and abilities.LEASE in beat.terms.can:
            grant = Grant(
                granted=beat.number,
                incarnation=beat.incarnation,
                plan=plan.stamp if plan and seat and seat.member else None,
                report=report,
                by=self._leadership.name,
            )
            self._out.add(Publish(topics.agent(record.key, topics.SEAT), grant.encode()))


def leases_of(
    scenario: Scenario, monitor: Monitor, leadership: Leadership, out: Outbox
) -> LeaseMode:
    mode = BrokerLeases if scenario.lease == "broker" else GrantedLeases
    return mode(scenario.grace, monitor, leadership, out)
