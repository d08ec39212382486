"""What keeps a node that is heard from being a member, in words for its operator."""

from apportion.model.scenario import CANNOT_TRADE, Scenario
from apportion.model.wording import did_you_mean
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Terms
from apportion_orchestrator.control.leases import LeaseMode
from apportion_orchestrator.control.method import MethodChoice
from apportion_orchestrator.control.record import AgentRecord

_MAX_NAMES_COMPARED = 1000


class Obstacles:
    def __init__(
        self, scenario: Scenario, leases: LeaseMode, choice: MethodChoice, *, one_way: bool
    ) -> None:
        self.old_members = False  # some node lacks the ability `site`, and may take part
        self._scenario, self._leases, self._choice = scenario, leases, choice
        self._nesting, self._needs = scenario.nesting, _needs_of(scenario, one_way=one_way)

    def of(self, record: AgentRecord, terms: Terms) -> str | None:
        scenario = self._scenario
        if record.entry is None and not (record.described and scenario.guests):
            return self._unlisted(record)
        if not record.described:
            return "the scenario gives this id no limits or cost; its node needs --agent FILE"
        if why := self._too_old(terms):
            return why
        if why := self._choice.obstacle(record):
            return why
        if scenario.replicator.drives_shares and not terms.plain:
            return f"a group, a priority or can_stop {CANNOT_TRADE}"
        if record.entry and (why := abilities.too_old_for(record.entry, terms.can)):
            return why
        if record.group is not None and record.group not in self._nesting:
            return self._nesting.unknown(record.group)[:500]
        return abilities.SITE_NEEDED if self.old_members and not terms.plain else None

    def _too_old(self, terms: Terms) -> str | None:
        needs = self._needs
        if self._leases.independent and not self._leases.trusts_broker:
            # It is on one server at a time, where its device and its neighbours may not be.
            needs = [*needs[:1], (abilities.FANOUT, "brokers that are not clustered"), *needs[1:]]
        lacking = (what for ability, what in needs if ability not in terms.can)
        return next((f"its node is too old for {what}; upgrade it" for what in lacking), None)

    def _unlisted(self, record: AgentRecord) -> str:
        if record.seat is not None and record.seat.why is not None:
            return record.seat.why
        listed = [entry.id for entry in self._scenario.agents[:_MAX_NAMES_COMPARED]]
        start = f"the scenario has no agent with this id{did_you_mean(record.name, listed) or '.'}"
        if self._scenario.guests:
            return f"{start} To join as a guest, its node needs --agent FILE"
        return f"{start} It says `guests: false`, so add the agent there"


def _needs_of(scenario: Scenario, *, one_way: bool) -> list[tuple[str, str]]:
    """Each ability that the scenario asks of every node, and what asks for it."""
    site = "groups, a ceiling, a resolution, fair costs or agents that can stop"
    fleet = one_way or scenario.replicator.drives_shares
    needs = [
        (scenario.lease != "broker", abilities.LEASE, "`lease: orchestrator`"),
        (scenario.orchestrators > 1, abilities.FAILOVER, "several orchestrators"),
        (not scenario.traces, abilities.QUIET, "`traces: false`, and would publish them"),
        (scenario.is_site, abilities.SITE, site),
        (scenario.overlaps, abilities.ROWS, "phases, `limits` or `totals`"),
        (scenario.deadband > 0, abilities.ROWS, "`deadband`"),
        (fleet, abilities.FLEET, "one-way or reported links, or for trading"),
    ]
    return [(ability, what) for is_needed, ability, what in needs if is_needed]
