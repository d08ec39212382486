"""Who hears whom: the scenario's topology, and the links that repair it where agents are out."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from apportion.model.errors import InputError
from apportion.model.graph import Link
from apportion.model.scenario import Scenario
from apportion.model.topology import Graph, count_links, given_links, shape_links
from apportion.protocol.wire.codec import MAX_LINKS, MAX_MEMBERS
from apportion_orchestrator.control.links.grouping import Chain, nested_links, repair_groups


class MemberGraph(NamedTuple):
    """A connected graph of members, numbered from 0. `repairs` are among the `links`.

    Where agents are in groups, it has each member's chain, and every group is connected by itself.
    """

    size: int
    links: list[Link]
    repairs: list[Link]
    chains: list[Chain] | None


class LinkSource:
    def __init__(self, scenario: Scenario) -> None:
        self._topology, self._listed = scenario.topology, [agent.id for agent in scenario.agents]

    def check_size(self, count: int) -> None:
        """Raise InputError if the scenario's cluster cannot have so many agents."""
        if count > MAX_MEMBERS:
            raise InputError(f"a cluster has at most {MAX_MEMBERS:,} agents, not {count:,}")
        shape = self._topology
        if isinstance(shape, Graph):
            links = len(given_links(shape, self._listed))
        else:
            links = count_links(shape, count)
        if links > MAX_LINKS:
            raise InputError(
                f"topology: a cluster has at most {MAX_LINKS:,} links, and this one would have "
                f"{links:,}; `auto` needs about {3 * count // 2:,}"
            )

    def graph(self, agents: Mapping[str, Chain], members: Collection[str]) -> MemberGraph:
        """`agents` has each listed agent's chain by its key, and then each guest's."""
        chains, present = list(agents.values()), [key in members for key in agents]
        links = self._links(chains)
        alive = [index for index, here in enumerate(present) if here]
        if not alive:
            return MemberGraph(0, [], [], None)
        place = {index: number for number, index in enumerate(alive)}
        repairs = [(place[i], place[j]) for i, j in repair_groups(links, present, chains)]
        kept = [(place[i], place[j]) for i, j in links if present[i] and present[j]]
        groups = [chains[index] for index in alive] if any(chains) else None
        return MemberGraph(len(alive), kept + repairs, repairs, groups)

    def _links(self, chains: list[Chain]) -> list[Link]:
        """As they would be if nobody were out."""
        if isinstance(self._topology, Graph):
            links = given_links(self._topology, self._listed)
            for guest in range(max(len(self._listed), 1), len(chains)):
                links += {(guest - 1, guest), ((guest - 1) // 2, guest)}
            return links
        if self._topology == "auto" and any(chains):
            return nested_links(chains)
        return shape_links(self._topology, len(chains))
