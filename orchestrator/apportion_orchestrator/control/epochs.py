"""Under `drives_shares`, decides what kind of plan comes next.

    closed epoch  ->  open epoch  ->  negotiation            any of them  ->  closed epoch

An epoch is opened once the members' stakes fit the total. If they do not, the next is closed too,
and has them lower. A negotiation follows once the same links have joined all members for a while.
Like the replicator's seed, a level knows no costs.
"""

import math

from apportion.model.scenario import Scenario
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.epochs import Epoch, Stake
from apportion_orchestrator.control.links.tracker import LinkTracker
from apportion_orchestrator.control.membership import Membership, Replan
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord

_ROUNDING = 1e-13
MOST_DOUBLINGS = 4


class Epochs:
    def __init__(
        self, scenario: Scenario, membership: Membership, monitor: Monitor, tracker: LinkTracker
    ) -> None:
        self.floor = 0.0
        self.ended: Stamp | None = None  # a plan that some member cannot go on with
        self._exact_after = scenario.replicator.exact_after
        self._membership, self._monitor, self._tracker = membership, monitor, tracker
        self._quiet_since = math.inf
        self._doublings = 0  # for each negotiation in a row that a change has cut short

    def on_beat(self, record: AgentRecord) -> None:
        """A node that has restarted needs a seat that names it."""
        plan, terms, seat = self._monitor.plan, record.terms, record.seat
        if plan and terms and terms.ends == plan.stamp and seat and seat.member:
            restarted = seat.incarnation != record.incarnation
            self._membership.require(Replan.LAYOUT_NOW if restarted else Replan.LIMITS)
            self.ended = plan.stamp

    @property
    def may_end(self) -> bool:
        """Whether the plan in force can be replaced at once. Only stakes are worth waiting for."""
        plan = self._monitor.plan
        return plan is None or not plan.is_closing or plan.stamp == self.ended

    def advance(self) -> None:
        """Ask for the plan that follows a closed epoch, once all stakes are in."""
        plan = self._monitor.plan
        if plan is not None and plan.is_closing and plan.members and self._monitor.decided:
            stake = self._stakes() if plan.only_lowers else None
            if not plan.only_lowers or (stake and not _fits(stake, plan.to_split)):
                self._membership.require(Replan.LIMITS)

    def is_ripe(self, total: float, now: float) -> bool:
        """Whether it is time to negotiate. Links that last are likely to outlast that too."""
        plan = self._monitor.plan
        if self._exact_after is None or plan is None or plan.epoch is None or plan.is_closing:
            return False
        if plan.total != total or self._membership.replan is Replan.LAYOUT_NOW:
            return False
        since = max(self._tracker.whole_since(), self._quiet_since)
        return self._monitor.decided and now >= since + self._exact_after * 2**self._doublings

    def next(self, total: float, to_split: float, now: float, *, same_layout: bool) -> Epoch:
        last = self._monitor.plan
        if last is None or last.total != total or not same_layout:
            self._quiet_since = now
        if last is not None and last.epoch is None:
            cut_short = self._monitor.outcome is None and last.total == total
            self._doublings = min(self._doublings + 1, MOST_DOUBLINGS) if cut_short else 0
        stake = self._stakes() if same_layout and last and last.stamp != self.ended else None
        if last is None or stake is None:
            self.floor = math.fsum(record.seed[0] for record in self._membership.members)
            return Epoch()
        self.floor, margin = stake.least, _ROUNDING * abs(to_split)
        return Epoch(
            open=_fits(stake, to_split) and not last.only_lowers,
            after=last.stamp,
            level=stake.level_of(to_split),
            short=not stake.least - margin <= to_split <= stake.most + margin,
        )

    def _stakes(self) -> Stake | None:
        """Their sum, if the plan in force has brought every member's."""
        monitor, plan = self._monitor, self._monitor.plan
        if plan is None or not plan.is_closing or not monitor.decided:
            return None
        reports = [monitor.reports[key] for key in monitor.members]
        stakes = [report.stake for report in reports if report.stake and report.plan == plan.stamp]
        if not stakes or len(stakes) < len(reports):
            return None
        return Stake(*map(math.fsum, zip(*stakes, strict=True)))


def _fits(stake: Stake, to_split: float) -> bool:
    """Or is as low as it can be."""
    margin = _ROUNDING * (abs(stake.held) + abs(stake.least))
    return stake.held <= max(to_split, stake.least) + margin
