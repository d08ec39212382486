"""The total, and each row's min and max, as they stand now. They are worked out only here."""

from collections.abc import Mapping

from apportion.model.constraints import constraints_of, kind_row
from apportion.model.groups import Group
from apportion.model.limits import WeightedLimit
from apportion.model.scenario import Scenario
from apportion_orchestrator.control.meters import Meters

Rows = Mapping[str, tuple[float | None, float]]
Owner = Group | WeightedLimit  # of rows


class CurrentBounds:
    def __init__(self, scenario: Scenario, meters: Meters) -> None:
        self.meters = meters
        self.set_total = scenario.numeric_total  # the file's, or the last that was set
        self.owners: Mapping[str, Owner] = {}  # by key
        self.totals: Mapping[str, float] = {}  # by kind
        self.rows: Rows = {}
        self._set_rows: Rows = {}  # before the meters
        self._phased, self._exact = scenario.has_phases, scenario.total_is == "exact"
        self._unbounded = scenario.total is None

    @property
    def total(self) -> float:
        """Where there is none, it is too far to bind."""
        return self.set_total if self.meters.feed is None else self.meters.feed.total

    @property
    def shown_total(self) -> float | None:
        return None if self._unbounded else self.total

    def take(self, owners: Mapping[str, Owner], totals: Mapping[str, float]) -> None:
        """The groups, the weighted limits and the kinds' totals, with their live changes."""
        self.owners, self.totals = owners, totals
        groups = [owner for owner in owners.values() if isinstance(owner, Group)]
        limits = [owner for owner in owners.values() if isinstance(owner, WeightedLimit)]
        rows = constraints_of(groups, (), limits, {} if self._phased else None)
        self._set_rows = {key: (row.min, row.max) for key, row in rows.items()} | {
            kind_row(kind): (total if self._exact else None, total)
            for kind, total in totals.items()
        }
        self.meters.set_fuses({key: row.max for key, row in rows.items()})
        self.follow_meters()

    def follow_meters(self) -> bool:
        """Returns whether a row has changed. A min gives way to what a meter leaves."""
        before, rows = self.rows, dict(self._set_rows)
        for key, meter in self.meters.rows.items():
            low = rows[key][0]
            rows[key] = (None if low is None else min(low, meter.total), meter.total)
        self.rows = rows
        return rows != before
