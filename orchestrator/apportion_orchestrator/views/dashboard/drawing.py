"""The graph as it is drawn. A roster links only members, so this remembers where the lost were."""

from collections.abc import Iterable
from typing import Any

from apportion.model.graph import Link, neighbours_of
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.views.dashboard.placement import is_connected, place

MAX_DRAWN_LINKS = 6000
STRAYS_PER_ROW = 40
STRAY_ROWS_HEIGHT = 0.6

NamedLink = tuple[str, str]


class GraphDrawing:
    """Agents keep their places through losses and returns. Only what is new moves them.

    Once links are seen to come and go, no arrangement would suit them for long. All agents then
    stand on a circle, where any link can be drawn without passing through a third.
    """

    def __init__(self) -> None:
        self._places: dict[str, tuple[float, float]] = {}
        self._placed_links: set[NamedLink] = set()
        self._names: list[str] = []
        self._links: set[NamedLink] = set()
        self._repairs: set[NamedLink] = set()
        self._severed: set[NamedLink] = set()
        self._one_way: set[NamedLink] = set()
        self._dead: set[NamedLink] = set()
        self._roster: Roster | None = None
        self._moving = False

    def take(self, roster: Roster) -> None:
        members = set(roster.members)
        self._names = _named(roster)
        named = set(self._names)
        self._severed = {
            pair
            for pair in self._links | self._severed | self._dead
            if named.issuperset(pair) and not members.issuperset(pair)
        }
        self._repairs = _undirected(_by_name(roster.members, roster.repairs))
        self._links = _undirected(_by_name(roster.members, roster.links)) - self._repairs
        self._one_way = _by_name(roster.members, roster.one_way)
        self._dead = _undirected(filter(named.issuperset, roster.dead_links))
        self._severed -= self._dead
        if not self._moving and self._shows_movement(roster):
            self._moving, self._places = True, {}
        if self._moving:
            self._severed = set()
            if not named <= self._places.keys():
                names = sorted(named, key=lambda name: (len(name), name))
                self._places = dict(zip(names, place(len(names), []), strict=True))
        elif not (members <= self._places.keys() and self._links <= self._placed_links):
            self._rearrange(members)
        self._roster = roster

    def to_dict(self) -> dict[str, Any]:
        """Links are pairs of places in `names`. `severed` ones led to an agent that is lost.

        `one_way` gives the direction of some of the links and repairs.
        """
        number = {name: k for k, name in enumerate(self._names)}
        places = self._places | self._stray_places()

        def drawn(pairs: set[NamedLink]) -> list[Link]:
            links = sorted((number[a], number[b]) for a, b in pairs)
            return links[:: len(links) // MAX_DRAWN_LINKS + 1]

        return {
            "names": self._names,
            "places": [places[name] for name in self._names],
            "links": drawn(self._links),
            "repairs": drawn(self._repairs),
            "severed": drawn(self._severed),
            "one_way": drawn(self._one_way),
            "dead": drawn(self._dead),
            "moving": self._moving,
            "link_count": len(self._links) + len(self._repairs),
        }

    def _shows_movement(self, roster: Roster) -> bool:
        """Whether the members trade, or have a new link that no join, loss or restart explains."""
        last = self._roster
        if roster.members and roster.root is None:
            return True
        if last is None or last.layout.author != roster.layout.author:
            return False
        running = {*last.members, *last.unreachable}
        new = self._links - self._placed_links
        return {*_named(last)} == {*self._names} and any(map(running.issuperset, new))

    def _rearrange(self, members: set[str]) -> None:
        self._placed_links = self._links | self._severed | self._dead
        linked = members.union(*self._placed_links)
        former = {name: k for k, name in enumerate(self._places)}
        names = [name for name in self._names if name in linked]
        if linked <= former.keys():
            names.sort(key=former.__getitem__)
        number = {name: k for k, name in enumerate(names)}
        links = [(number[a], number[b]) for a, b in self._placed_links]
        if not is_connected(neighbours_of(len(names), links)):
            links += [(number[a], number[b]) for a, b in self._repairs]
        self._places = dict(zip(names, place(len(names), links), strict=True))

    def _stray_places(self) -> dict[str, tuple[float, float]]:
        """Rows below the graph, for agents that were lost before we saw their links."""
        strays = [name for name in self._names if name not in self._places]
        top = min((y for _, y in self._places.values()), default=0.0) - 0.35
        across = min(len(strays), STRAYS_PER_ROW)
        pitch = min(0.1, STRAY_ROWS_HEIGHT / (len(strays) // STRAYS_PER_ROW + 1))
        return {
            name: (round((2 * (k % across) + 1) / across - 1, 4), top - pitch * (k // across))
            for k, name in enumerate(strays)
        }


def _named(roster: Roster) -> list[str]:
    return list(dict.fromkeys([*roster.members, *roster.missing, *roster.unreachable]))


def _by_name(members: list[str], links: list[Link]) -> set[NamedLink]:
    return {(members[i], members[j]) for i, j in links if max(i, j) < len(members)}


def _undirected(pairs: Iterable[NamedLink]) -> set[NamedLink]:
    return {(min(pair), max(pair)) for pair in pairs}
