"""The ways in which a revision can go, from the paper's whole method down to one pass."""

from enum import Enum, auto
from typing import NamedTuple

from apportion.protocol.wire.codec import Stamp

RevisionId = tuple[Stamp, int]


class RoundKind(Enum):
    FULL = auto()  # every node sends its tables up
    PATH = auto()  # one agent has changed: tables go up only from there to the root
    PASS = auto()  # only the total has changed: the clearing goes down, and is acted on at once


class RoundSetup(NamedTuple):
    """All nodes must agree on it, so every link message names it.

    A `warm` revision leaves out the replicator. One with a `base` starts from that one's tables.
    """

    warm: bool = False
    base: RevisionId | None = None

    def kind(self, revision: RevisionId) -> RoundKind:
        """A plan begins the revision of its own number, and nodes begin the later ones."""
        if self.base is None:
            return RoundKind.FULL
        return RoundKind.PASS if revision[1] == revision[0].revision else RoundKind.PATH
