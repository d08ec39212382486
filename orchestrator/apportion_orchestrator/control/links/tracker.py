"""The members' graph as it stands now: with the agents' latest reports, and without dead links."""

import math
from collections.abc import Collection, Mapping

from apportion.model.graph import strong_pieces
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion_orchestrator.control.links.grouping import Chain
from apportion_orchestrator.control.links.source import KeyArc, LinkSource, MemberGraph
from apportion_orchestrator.control.record import AgentRecord


class LinkTracker:
    """While links only ever change with the members, there is nothing to follow, and no `graph`."""

    def __init__(self, scenario: Scenario) -> None:
        self.source = LinkSource(scenario)
        self.dead: set[KeyArc] = set()
        self.graph: MemberGraph | None = None
        self.strays: set[str] = set()  # they could take part, but no path joins them to the others
        self._nesting, self._trading = scenario.nesting, scenario.replicator.drives_shares
        self.moves = self.source.one_way or self._trading  # once true, it stays so
        self._basis: object = None
        self._born: dict[KeyArc, float] = {}
        self._whole_since: float | None = None

    def reports(self, record: AgentRecord) -> bool:
        """Whether it counts whom the agent says that it hears."""
        return self.source.topology.reported or record.entry is None

    def chains(self, records: Mapping[str, AgentRecord]) -> dict[str, Chain]:
        return {key: self._nesting.chain(record.group) for key, record in records.items()}

    def update(
        self, records: Mapping[str, AgentRecord], able: list[str], old: Collection[str], now: float
    ) -> None:
        """Of those who are `able`, the largest connected part can be members, or for trades all.

        Of equal parts, that with the most `old` members goes on.
        """
        said = {k: r.hears for k in able if (r := records[k]).hears is not None and self.reports(r)}
        chains = self.chains(records)
        if (chains, able, said, self.dead) == self._basis:
            return
        hears = {key: set(map(key_of, names)) for key, names in said.items()}
        there = set(able)  # of any other, we cannot know whether it still has the link
        self.dead = {
            (a, b) for a, b in self.dead if a in there and b in there and a in hears.get(b, (a,))
        }
        self._basis, self._whole_since = (chains, able, said, set(self.dead)), None
        graph = self.source.graph(chains, set(able), hears, self.dead)
        if self._trading:
            self._born = {arc: self._born.get(arc, now) for arc in graph.key_arcs}
        else:
            graph = graph.main_part(old)
        self.graph, self.strays = graph, set(able) - set(graph.keys)

    def whole_since(self) -> float:
        """Under `drives_shares`, since when the same links have joined all members, or infinity."""
        if self._whole_since is None and (graph := self.graph) is not None:
            times = [*sorted(set(self._born.values())), math.inf]
            low, high = 0, len(times) - 1
            if len(strong_pieces(len(graph.keys), graph.arcs)) > 1:
                low = high
            while low < high:
                middle = (low + high) // 2
                if len(strong_pieces(len(graph.keys), self._older_than(times[middle]).arcs)) > 1:
                    low = middle + 1
                else:
                    high = middle
            self._whole_since = times[low] if len(graph.keys) > 1 else -math.inf
        return math.inf if self._whole_since is None else self._whole_since

    def lasting(self, graph: MemberGraph) -> MemberGraph:
        """Under `drives_shares`, just enough of the oldest links to join all, if any do."""
        since = self.whole_since() if self._trading else math.inf
        return graph if math.isinf(since) else self._older_than(since)

    def _older_than(self, time: float) -> MemberGraph:
        graph = self.graph
        assert graph is not None
        arcs = {(i, j) for i, j in graph.arcs if self._born[graph.keys[i], graph.keys[j]] <= time}
        return graph._replace(arcs=arcs)
