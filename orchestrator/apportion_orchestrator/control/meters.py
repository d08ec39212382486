"""All of a scenario's meters: the feed's, and one for each row of a group that has a `meter`.

They may outlive an orchestrator: a replica keeps them from term to term, and a reload hands over
those that its edit leaves alone. After a restart they `inherit` what the last plan allowed.
"""

import math
from collections.abc import Collection, Mapping

from apportion.model.agent import Agent
from apportion.model.constraints import TOTAL_ROW
from apportion.model.metering import undrawn_warning
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.wire.control import MeterState, Plan
from apportion.protocol.wire.election import MeterReading
from apportion_orchestrator.control.draws import Draws
from apportion_orchestrator.control.meter import Meter, MeteredRow
from apportion_orchestrator.control.net_meter import NetMeter


class Meters:
    def __init__(
        self,
        scenario: Scenario,
        out: Outbox,
        earlier: "Meters | None" = None,
        *,
        disk: bool = False,
    ) -> None:
        """Those of the `earlier` whose settings are the same go on as they were.

        A plain feed inherits only where a `disk` or the list of agents spares the wait for leases.
        """
        self.deadline = math.inf
        self.all: dict[str, Meter] = {}  # by the row's key
        steps, groups = scenario.steps, scenario.nesting.groups
        if feed := scenario.feed:
            kind = NetMeter if feed.includes_agents else Meter
            self.all[TOTAL_ROW] = kind(feed, scenario.numeric_total, steps, out)
        feeding = {key_of(e.id) for e in scenario.agents if not isinstance(e, Agent) or e.min < 0}
        for key, row in scenario.rows.items() if any(g.meter for g in groups.values()) else ():
            if not row.weighted and (meter := groups[key_of(row.owner)].meter):
                least = min(meter.stale_max, 0.0) if feeding.isdisjoint(row.weights) else -math.inf
                kind = NetMeter if meter.includes_agents else Meter
                self.all[key] = kind(
                    meter, meter.stale_max, steps, out, MeteredRow(key, row, least)
                )
        for key, old in earlier.all.items() if earlier else ():
            if key in self.all and self.all[key].definition == old.definition:
                self.all[key], old.out = old, out
        if warning := undrawn_warning(scenario):
            out.warn(warning)
        self.feed = self.all.get(TOTAL_ROW)
        self.rows = {key: meter for key, meter in self.all.items() if key != TOTAL_ROW}
        self.topics: dict[str, list[Meter]] = {}
        for each in self.all.values():
            self.topics.setdefault(each.topic, []).append(each)
        inherits = feed is None or feed.includes_agents or disk or not scenario.guests
        self._heirs = self.all if inherits else self.rows
        self._draws: Draws | None = None
        self._due = True

    def listen(self, draws: Draws | None) -> None:
        """An orchestrator is live, and hears these draws. Or with None, it no longer does."""
        self._draws = draws
        self.review()
        for meter in self.all.values():
            if isinstance(meter, NetMeter):
                meter.listen(draws)

    def review(self) -> None:
        """Agents may have come, moved or changed."""
        if self._draws is not None and self._heirs:
            self._draws.place(self._heirs)
            for key, meter in self.rows.items():
                meter.enough = self._draws.enough(key)
            self._due = True

    def set_fuses(self, fuses: Mapping[str, float]) -> None:
        for key in self.rows.keys() & fuses.keys():
            self._due |= self.rows[key].set_fuse(fuses[key])

    def receive(self, message: Received, now: float) -> None:
        for meter in self.topics[message.topic]:
            meter.receive(message, now)
        self._due = True

    def interrupt(self) -> None:
        for meter in self.all.values():
            meter.interrupt()
        self._due = True

    def advance(self, now: float) -> bool:
        """Returns whether a bound has changed, or a meter's staleness has."""
        if not self._due and now < self.deadline:
            return False
        changes = [meter.advance(now) for meter in self.all.values()]
        self._due = False
        self.deadline = min((meter.deadline for meter in self.all.values()), default=math.inf)
        return any(changes)

    def states(self, now: float) -> dict[str, MeterState]:
        return {
            key: MeterState(**dict(meter.state(now)), fuse=meter.fuse, other=meter.other)
            for key, meter in self.rows.items()
        }

    def beat_fields(self, now: float) -> dict[str, object]:
        return {"feed": self.feed and self.feed.state(now), "meters": self.states(now)}

    def heard(self, now: float) -> list[str]:
        """The rows whose bounds a successor may inherit. Inherited ones are not among them."""
        return [key for key, meter in self._heirs.items() if meter.is_recent(now)]

    def inherit(self, plan: Plan, heard: Collection[str], now: float) -> None:
        bounds = {key: row.max for key, row in plan.groups.items()} | {
            TOTAL_ROW: plan.binding.total
        }
        for key in self._heirs.keys() & bounds.keys() & set(heard):
            self._heirs[key].inherit(bounds[key], now)
        self._due = True

    def keep_to_what_is_held(self) -> None:
        """Before the first plan. The agents may have fallen back since the one that we found."""
        if self._draws is not None:
            for key, meter in self._heirs.items():
                meter.keep_to(self._draws.held(key))
            self._due = True

    def readings(self, now: float) -> dict[str, MeterReading]:
        return {key: told for key, meter in self.all.items() if (told := meter.reading(now))}

    def learn(
        self, told: Mapping[str, MeterReading], asked_at: float, now: float, *, in_force: bool
    ) -> None:
        for key in self.all.keys() & told.keys():
            self.all[key].learn(told[key], asked_at, now, in_force=in_force)
            self._due = True
