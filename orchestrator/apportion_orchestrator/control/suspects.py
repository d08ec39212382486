"""Who must be planned round, and who cannot be reached at all.

A cut cannot wait for a lease to run out. So a suspect is set aside: it keeps its seat, and plans go
round it. They only lower, which is safe whatever it holds or does.
"""

import math
from collections.abc import Callable, Mapping

from apportion.model.scenario import Scenario
from apportion_orchestrator.control.links.tracker import LinkTracker
from apportion_orchestrator.control.record import AgentRecord, MemberState

UNREACHABLE = "no path of links joins it to the largest part of the fleet"


class Suspects:
    def __init__(
        self, scenario: Scenario, records: Mapping[str, AgentRecord], tracker: LinkTracker
    ) -> None:
        self.unreachable: set[str] = set()
        self._records, self._tracker = records, tracker
        self._named: set[AgentRecord] = set()  # all that may be suspect or aside
        # Among three hosts, two nodes that share no server may soon do so again.
        self._stray_seconds = scenario.grace if scenario.orchestrators > 1 else 0.0

    def add(self, record: AgentRecord) -> None:
        record.suspect = True
        self._named.add(record)

    def review(self, is_able: Callable[[AgentRecord], bool], now: float, *, over: bool) -> bool:
        """Returns whether a member was set aside, or is back. `over`: a cut is not in force yet."""
        aside = {record for record in self._named if record.suspect and (over or record.aside)}
        if self._tracker.moves:
            aside |= self._strays(lambda record: record not in aside and is_able(record), now)
        moved = [
            record
            for record in self._named | aside
            if record.state is MemberState.IN
            and record.aside != (record in aside)
            and record.key not in self.unreachable
        ]
        for record in moved:
            record.aside = not record.aside
            record.reserve(holding=True)
        known = (record for record in self._named | aside if record.key in self._records)
        self._named = {record for record in known if record.suspect or record.aside}
        return bool(moved)

    def _strays(self, is_able: Callable[[AgentRecord], bool], now: float) -> set[AgentRecord]:
        """The members that no path joins to the others, while their links may yet come back."""
        records, tracker, waiting = self._records, self._tracker, set()
        self.unreachable = set()
        members = {k for k, r in records.items() if r.state is MemberState.IN and not r.aside}
        tracker.update(records, [key for key, r in records.items() if is_able(r)], members, now)
        for key, record in records.items():
            record.stray_since = min(record.stray_since, now) if key in tracker.strays else math.inf
            if key not in tracker.strays:
                continue
            waits = record.state is MemberState.IN and bool(tracker.dead)
            if waits and now < record.stray_since + self._stray_seconds:
                waiting.add(record)
            else:
                self.unreachable.add(key)
        return waiting
