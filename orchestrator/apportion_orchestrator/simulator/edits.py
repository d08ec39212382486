"""What an edit of the scenario's file changes for the checker, and from when."""

from collections.abc import Callable, Iterator

from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.state_store import digest_of
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.control import Seat
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.checker import Origin, SafetyChecker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.limits import Limit
from apportion_orchestrator.simulator.rows import Rows
from apportion_orchestrator.simulator.settings import Setting


class Edits:
    def __init__(self, checker: SafetyChecker, clock: Clock, broker: VirtualBroker) -> None:
        self._checker, self._clock = checker, clock
        # For each reload that has yet to show: the files that would show it, and what then follows.
        self._pending: list[tuple[set[str], list[Callable[[float], None]]]] = []
        broker.taps.append(self._on_message)

    def restart(self, old: Scenario, new: Scenario) -> None:
        """The orchestrator reads the new file when it next starts."""
        for setting, value in self._changed_limits(old, new):
            setting.overrule(value, self._clock.now)
        self._follow_agents(old, new)

    def reload(self, old: Scenario, new: Scenario) -> None:
        """It runs on with the old file until a seat names the new one, or a later one."""
        due = [setting.announce(value) for setting, value in self._changed_limits(old, new)]
        groups = {entry.id: entry.group for entry in old.agents}
        for entry in new.agents:
            if groups.get(entry.id, entry.group) != entry.group:
                due.append(self._checker.move(key_of(entry.id), entry.group))
        if due:
            self._pending.append((set(), due))
        self._follow_agents(old, new)

    def _changed_limits(
        self, old: Scenario, new: Scenario
    ) -> Iterator[tuple[Setting[float], float]]:
        if new.numeric_total != old.numeric_total:
            yield self._checker.total, new.numeric_total
        before, after = Rows(old).bounds, Rows(new).bounds
        for row, settings in self._checker.rows.bounds.items():
            if row in before and row in after and before[row]["max"].ever != after[row]["max"].ever:
                yield settings["max"], after[row]["max"].ever[0]

    def _follow_agents(self, before: Scenario, after: Scenario) -> None:
        checker, entries = self._checker, {key_of(entry.id): entry for entry in after.agents}
        for digests, _ in self._pending:
            digests.add(digest_of(after))
        for old in before.agents:
            subject, new = checker.agents[key_of(old.id)], entries.get(key_of(old.id))
            if new is None:
                for each in subject.family:
                    each.listed = False
                checker.excuses.set_adrift(subject, Limit.DISMISSED)
            elif new != old and not subject.own:
                # Nobody outside can tell when the node learns of it, or what no longer fits then.
                for name in subject.settings.keys() & {"min", "max", "cost"}:
                    setting, values = subject.settings[name], [getattr(e, name) for e in (old, new)]
                    if name != "cost" or values[0] != values[1]:
                        for value in (*setting.possible, *values):
                            setting.allow(value)

    def _on_message(self, message: m.Publish, origin: object) -> None:
        seated = self._pending and message.topic.endswith("/" + topics.SEAT)
        if seated and b'"digest"' in message.payload and isinstance(origin, Origin):  # no grant
            digest = decode(Seat, message.payload).digest
            while self._pending and digest in self._pending[0][0]:
                self._checker.outdate_statuses(origin.time)
                for take_up in self._pending.pop(0)[1]:
                    take_up(origin.time)
