"""How the members work out their shares, and which nodes can have no part in that."""

from collections.abc import Collection

from apportion.model.overlap import MAX_OVERLAPPING_AGENTS, NEEDS_FAIR
from apportion.model.scenario import Scenario
from apportion.model.wording import did_you_mean, quote
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Method
from apportion_orchestrator.control.record import AgentRecord, MemberState


class MethodChoice:
    def __init__(self, scenario: Scenario) -> None:
        self.overlap, self.phased = scenario.overlaps, scenario.has_phases
        self.kinds = tuple(scenario.totals or ())
        self._stepped = scenario.resolution is not None
        self._fair_only = self._stepped
        self._surplus: set[str] = set()

    def method(self, members: Collection[AgentRecord], uses: Collection[str]) -> Method:
        if self.kinds:
            return "interior"
        if not self.overlap and (abilities.ROWS not in uses or not any(r.stops for r in members)):
            return "tables"
        if len(members) > MAX_OVERLAPPING_AGENTS:  # or one root would miss its beats over the lots
            return "tables"
        if not self.overlap and any(record.is_consumer for record in members):
            return "tables"
        if all(record.fair for record in members):
            return "lots"
        return "interior" if self.overlap else "tables"

    def review(self, heard: Collection[AgentRecord]) -> None:
        """Where rows overlap, no method serves both costs in money and agents that stop.

        The larger side takes part, and of equal ones that which does already.
        """
        new = (r for r in heard if r.terms is None or abilities.ROWS in r.terms.can)
        able = [record for record in new if self._misfit(record) is None]

        def strength(side: list[AgentRecord]) -> tuple[int, int]:
            return len(side), sum(record.state is MemberState.IN for record in side)

        priced = strength([record for record in able if not record.fair])
        discrete = strength([record for record in able if record.discrete])
        self._fair_only = self._stepped or (discrete[0] > 0 and discrete >= priced)
        able.sort(key=lambda record: (record.entry is None, record.state is not MemberState.IN))
        self._surplus = {record.key for record in able[MAX_OVERLAPPING_AGENTS:]}

    def obstacle(self, record: AgentRecord) -> str | None:
        why = self._misfit(record)
        if why or not self.overlap:
            return why
        if record.key in self._surplus:
            return f"where limits overlap, a cluster has at most {MAX_OVERLAPPING_AGENTS:,} members"
        if self._fair_only and not record.fair:
            what = "the resolution" if self._stepped else "the others' stopping or priority"
            return f"its cost is not fair, and {what} {NEEDS_FAIR}"
        if record.discrete and not self._fair_only:
            return f"stopping or a priority {NEEDS_FAIR}, and other members have other costs"
        return None

    def _misfit(self, record: AgentRecord) -> str | None:
        """What keeps it out, whoever else is there."""
        if self.phased and not record.phases:
            return "this site has phases, and it names none; give it `phases`, such as [L1]"
        if record.phases and not self.phased:
            return "it names `phases`, and the scenario has none"
        if record.kinds and not self.kinds:
            return "it has `kinds`, and the scenario has one `total` in place of `totals`"
        if self.kinds and not record.kinds:
            return "the scenario has `totals`, and it has no `kinds`"
        for kind in record.kinds:
            if kind not in self.kinds:
                return f"there is no total for {quote(kind)}{did_you_mean(kind, self.kinds)}"
        if self.overlap and record.discrete and not record.fair:
            return f"stopping {NEEDS_FAIR}"
        return None
