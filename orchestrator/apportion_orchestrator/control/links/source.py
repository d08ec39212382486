"""Who hears whom: the topology or the agents' reports, less what is dead, and the repairs."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from apportion.model.errors import InputError
from apportion.model.graph import Arc, Link, both_ways, strong_pieces
from apportion.model.scenario import Scenario
from apportion.model.topology import (
    MAX_ONE_WAY_AGENTS,
    as_graph,
    count_links,
    given_links,
    one_way_ring,
    shape_links,
)
from apportion.protocol.wire.codec import MAX_LINKS, MAX_MEMBERS
from apportion_orchestrator.control.links.bridging import bridge
from apportion_orchestrator.control.links.grouping import Chain, nested_links, repair_groups

KeyArc = tuple[str, str]  # the second agent hears the first


class MemberGraph(NamedTuple):
    """The agents with these `keys`, numbered from 0. `repairs` are among the `arcs`, or ways back.

    Where agents are in groups, it has each one's chain.
    """

    keys: list[str]
    arcs: set[Arc]
    repairs: list[Arc]
    chains: list[Chain] | None

    @property
    def key_arcs(self) -> set[KeyArc]:
        return {(self.keys[i], self.keys[j]) for i, j in self.arcs}

    def main_part(self, favoured: Collection[str]) -> "MemberGraph":
        """The largest part in which all reach all. Of equals, the one with the most `favoured`."""
        parts = strong_pieces(len(self.keys), self.arcs)
        if len(parts) <= 1:
            return self
        main = max(parts, key=lambda p: (len(p), sum(self.keys[i] in favoured for i in p), -p[0]))
        return self.among(main)

    def among(self, agents: list[int]) -> "MemberGraph":
        place = {agent: number for number, agent in enumerate(agents)}

        def kept(arcs: Collection[Arc]) -> list[Arc]:
            return [(place[i], place[j]) for i, j in arcs if i in place and j in place]

        keys, chains = [self.keys[i] for i in agents], self.chains
        chains = chains and [chains[i] for i in agents]
        return MemberGraph(keys, set(kept(self.arcs)), kept(self.repairs), chains)


class LinkSource:
    def __init__(self, scenario: Scenario) -> None:
        self.topology = as_graph(scenario.topology)
        self._listed = [agent.id for agent in scenario.agents]

    @property
    def one_way(self) -> bool:
        """Whether a link may carry messages in one direction only."""
        return self.topology.directed or self.topology.reported

    def check_size(self, count: int) -> None:
        """Raise InputError if the scenario's cluster cannot have so many agents."""
        graph = self.topology
        if count > MAX_MEMBERS:
            raise InputError(f"a cluster has at most {MAX_MEMBERS:,} agents, not {count:,}")
        if self.one_way and count > MAX_ONE_WAY_AGENTS:
            raise InputError(
                f"topology: one-way and reported links serve at most {MAX_ONE_WAY_AGENTS} agents, "
                f"not {count:,}"
            )
        if graph.shape is None:
            links = len(given_links(graph, self._listed))
        else:
            links = count_links(graph.shape, count)
        if links > MAX_LINKS:
            raise InputError(
                f"topology: a cluster has at most {MAX_LINKS:,} links, and this one would have "
                f"{links:,}; `auto` needs about {3 * count // 2:,}"
            )

    def graph(
        self,
        agents: Mapping[str, Chain],
        members: Collection[str],
        hears: Mapping[str, Collection[str]] | None = None,
        dead: Collection[KeyArc] = (),
    ) -> MemberGraph:
        """`agents` has each listed agent's chain by its key, and then each guest's.

        Those in `hears` have just the links that they name, and so may leave the graph in pieces.
        So may the `dead` links. All others are connected, if need be by repairs.
        """
        hears = hears or {}
        keys = [key for key in agents if key not in hears and not self.topology.reported]
        chains, present = [agents[key] for key in keys], [key in members for key in keys]
        place = {key: number for number, key in enumerate(keys)}
        down = {(place[a], place[b]) for a, b in dead if a in place and b in place}
        arcs, repairs = self._declared(chains, present, down)
        keys += [key for key in agents if key not in place]
        place = {key: number for number, key in enumerate(keys)}
        for key, heard in hears.items():
            for other in heard:
                if other not in place or other == key or (other, key) in dead:
                    continue
                if self.topology.reported:
                    arcs.add((place[other], place[key]))
                elif key in hears.get(other, (key,)) and (key, other) not in dead:
                    arcs |= both_ways([(place[other], place[key])])
        chains = [agents[key] for key in keys]
        graph = MemberGraph(keys, arcs, repairs, chains)
        graph = graph.among([place[key] for key in agents if key in members])
        return graph if any(graph.chains or ()) else graph._replace(chains=None)

    def _declared(
        self, chains: list[Chain], present: list[bool], dead: set[Arc]
    ) -> tuple[set[Arc], list[Arc]]:
        """The arcs among those who are present, and the repairs among them."""
        directed, links = self.topology.directed, self._links(chains)
        declared = set(links) if directed else both_ways(links)
        lent = self._links_of_guests(len(chains))
        if directed:
            repairs = sorted(both_ways(lent))
        else:
            dead = both_ways(dead)
            living = [link for link in links + lent if link not in dead]
            repairs = lent + repair_groups(living, present, chains)
        repairs = [(i, j) for i, j in repairs if present[i] and present[j] and (i, j) not in dead]
        arcs = {(i, j) for i, j in declared - dead if present[i] and present[j]}
        arcs |= set(repairs) if directed else both_ways(repairs)
        if directed or dead:
            against = {(j, i) for i, j in declared} - declared
            bridges = bridge(present, arcs, dead | against, dead - declared, two_way=not directed)
            arcs |= set(bridges) if directed else both_ways(bridges)
            repairs += bridges
        return arcs, repairs

    def _links(self, chains: list[Chain]) -> list[Link]:
        """As they would be if nobody were out."""
        shape = self.topology.shape
        if shape is None:
            return given_links(self.topology, self._listed)
        if self.topology.directed:
            return one_way_ring(len(chains))
        if shape == "auto" and any(chains):
            return nested_links(chains)
        return shape_links(shape, len(chains))

    def _links_of_guests(self, count: int) -> list[Link]:
        """A shape has a place for every guest. Given edges have none."""
        guests = range(max(len(self._listed), 1), count if self.topology.shape is None else 0)
        return sorted({(other, k) for k in guests for other in (k - 1, (k - 1) // 2)})
