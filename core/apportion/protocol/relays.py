"""Learns from a part's own beats which servers pass messages on to each other.

Each copy of a beat names the server that it was given to. One that comes back through another shows
a clustered broker. Servers that pass on none for a while are apart: independent, or cut off.
"""

import math
from collections.abc import Iterable

APART_SECONDS = 3.0  # after which a beat that a server has not passed on never will be


class Relays:
    def __init__(self) -> None:
        self.clustered: bool | None = None
        self._serials: dict[tuple[int, int], bytes] = {}  # the latest echo, from place to place
        self._missed: dict[tuple[int, int], float] = {}  # since when one is missing
        self._apart: set[tuple[int, int]] = set()

    def note(self, source: int, place: int, serial: bytes, now: float) -> bool:
        """A beat for `source` has come through `place`. Returns whether that is news."""
        before = self.clustered, len(self._apart)
        self._serials[source, place] = serial
        if source != place:
            self.clustered = True
            self._missed.pop((source, place), None)
            self._apart.discard((source, place))
        else:
            for other in [one for one, two in self._serials if one == two != place]:
                if now >= self._missed.get((other, place), math.inf) + APART_SECONDS:
                    self._apart.add((other, place))
                    self.clustered = bool(self.clustered)
                elif self._serials.get((other, place), b"") < serial:
                    self._missed.setdefault((other, place), now)
        return before != (self.clustered, len(self._apart))

    def forget(self, place: int) -> None:
        self._serials = {pair: each for pair, each in self._serials.items() if place not in pair}
        self._missed = {pair: at for pair, at in self._missed.items() if place not in pair}
        self._apart = {pair for pair in self._apart if place not in pair}

    def outlets(self, places: Iterable[int]) -> list[int]:
        """The places, less those that get our messages from an earlier one."""
        chosen: list[int] = []
        for place in places:
            if not self.clustered or all((other, place) in self._apart for other in chosen):
                chosen.append(place)
        return chosen
