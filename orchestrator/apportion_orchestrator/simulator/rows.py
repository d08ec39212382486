"""The rows of a scenario, and the requests that change them, read as a user writes them.

Nothing here comes from model/constraints.py, or a fault in that would go unseen.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from apportion.model.names import key_of
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.settings import Setting


class Rows:
    """Their keys are `garage`, `garage/L2`, a weighted limit's, and `/haul` for a kind's total."""

    def __init__(self, scenario: Scenario) -> None:
        self.bounds: dict[str, dict[str, Setting[float]]] = {}
        self._phased = scenario.has_phases
        self._outer = {key_of(group.id): group.group for group in scenario.groups}
        self._weights = {
            key_of(limit.id): {key_of(name): weight for name, weight in limit.of.items()}
            for limit in scenario.limits
        }
        for group in scenario.groups:
            for phase in PHASES if self._phased else (None,):
                high = group.max[phase or "L1"] if isinstance(group.max, dict) else group.max
                self._add(on_phase(key_of(group.id), phase), group.min, high, group.hard_max)
        for limit in scenario.limits:
            self._add(key_of(limit.id), limit.min, limit.max, limit.hard_max)
        for kind, total in (scenario.totals or {}).items():
            self._add(of_kind(EVERYBODY, kind), None, total, None)

    def _add(self, row: str, low: float | None, high: float, highest: float | None) -> None:
        low = -math.inf if low is None else low
        self.bounds[row] = {"max": Setting(high, highest), "min": Setting(low)}

    def weights_of(
        self, key: str, group: str | None, phases: Sequence[str] | None
    ) -> dict[str, float]:
        """Of an agent's share, in each row that it counts in. The total's comes first."""
        on: Sequence[str | None] = (phases or PHASES) if self._phased else (None,)
        around: list[str] = []
        while group is not None and key_of(group) in self._outer:
            around.append(key_of(group))
            group = self._outer[key_of(group)]
        fuses = {on_phase(name, phase) for name in around for phase in on}
        weights = {row: 1.0 for row in self.bounds if row in fuses}
        weights |= {row: of[key] for row, of in self._weights.items() if key in of}
        return {EVERYBODY: float(len(on)), **weights}

    def at(self, topic: str) -> list[str]:
        """The rows that the requests on a topic change."""
        branch, key, *rest = topic.split("/")
        if branch == "total":
            keys = [f"/{key}"] if rest else []
        elif branch == "group" and key in self._outer:
            keys = [key, *(on_phase(key, phase) for phase in PHASES)]
        else:
            keys = [key] if branch == "limit" and key in self._weights else []
        return [row for row in keys if row in self.bounds]

    def asked(self, topic: str, fields: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each row that a request concerns, with the bounds that it asks for."""
        for row in self.at(topic):
            high = fields.get("total" if row.startswith("/") else "max")
            if isinstance(high, dict):
                high = high.get(row.rpartition("/")[2])
            yield row, {"min": fields.get("min"), "max": high}

    def request(self, row: str, high: float) -> tuple[str, dict[str, Any]]:
        """The topic and the fields that give one row a new max, and leave the other phases be."""
        key, _, rest = row.partition("/")
        if not key:
            return topics.total(rest, topics.SET) if rest else topics.TOTAL_SET, {"total": high}
        if key in self._weights:
            return topics.limit(key, topics.SET), {"max": high}
        return topics.group(key, topics.SET), {"max": {rest: high} if rest else high}


def on_phase(group: str, phase: str | None) -> str:
    return group if phase is None else f"{group}/{phase}"


def of_kind(key: str, kind: str) -> str:
    """The key of one kind's part of an agent, or of the total."""
    return f"{key}/{key_of(kind)}"


def capacity_row(key: str) -> str:
    return f"the capacity of {key}"
