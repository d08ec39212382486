"""Which of three orchestrators acts.

    waiting  ->  free  <->  backing          free  <->  bidding  ->  acting  ->  free

One acts for as long as another backs it, which with its own word is a majority. It counts its
lease from the *sending* of a beat that was backed. The backer is bound for longer, from that
beat's *arrival*, and neither bids nor backs anybody else until then. Any two majorities share a
replica, so two leases never overlap, and no two clocks need agree. A new process may have been
bound before it started, so it waits that out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from apportion.protocol.wire.election import BeatId, ReplicaBeat, Role

LEASE_GRACES = 0.15  # so that a takeover leaves most of the nodes' leases
LONGEST_LEASE_SECONDS = 3.0
BOUND_LEASES = 1.25  # the margin is for clocks that run at different rates
BEATS_PER_LEASE = 4


class Peer(NamedTuple):
    """Its latest beat counts `until` a lease after we sent the one that it had last heard."""

    beat: ReplicaBeat
    until: float


class Election:
    def __init__(
        self, replica: int, incarnation: str, digest: str, grace: float, now: float
    ) -> None:
        self.role: Role = "waiting"
        self.lease_seconds = min(LEASE_GRACES * grace, LONGEST_LEASE_SECONDS)
        self.backs: BeatId | None = None
        self.backer: ReplicaBeat | None = None  # the beat that elected us
        self.peers: dict[int, Peer] = {}
        self._replica, self._incarnation, self._digest = replica, incarnation, digest
        # When the role ends. The last process may have had another `grace`, so this takes the most.
        self.deadline = now + BOUND_LEASES * LONGEST_LEASE_SECONDS
        self._number = self._first_bid = 0
        self._sent: dict[int, float] = {}

    def present(self, now: float) -> Iterator[ReplicaBeat]:
        """The other replicas that we hear, and that hear us."""
        return (
            beat
            for beat, until in self.peers.values()
            if now < until and beat.replica != self._replica
        )

    def next_beat(self, now: float) -> int:
        """Returns the number of a beat that is sent now."""
        self._number += 1
        self._sent[self._number] = now
        while self._sent[oldest := next(iter(self._sent))] + self.lease_seconds <= now:
            del self._sent[oldest]
        return self._number

    def expire(self, now: float) -> None:
        """Call before every event: a process that was frozen must not go on acting."""
        if now >= self.deadline:
            self._become("free")

    def resign(self, until: float | None = None) -> None:
        """Give up a bid or a lease, and perhaps take no part `until` later. A promise stays."""
        if self.role in ("bidding", "acting"):
            self._become("free") if until is None else self._become("waiting", until)

    def hear(self, beat: ReplicaBeat, now: float) -> float | None:
        """Take note of a beat. If it answers a recent one of ours, returns when that was sent."""
        sent = self._sent_at(beat.hears.get(self._replica), now)
        self.peers[beat.replica] = Peer(
            beat, -math.inf if sent is None else sent + self.lease_seconds
        )
        return sent

    def answer(self, beat: ReplicaBeat, version: tuple[int, int], now: float) -> bool:
        """Act on another replica's beat. Returns whether we have backed it.

        `version` is that of our memory. Nobody is elected with an older one than its backer has.
        """
        if beat.digest != self._digest:
            return False
        bound_to_it = self.backs is not None and self.backs.incarnation == beat.incarnation
        if bound_to_it and self.backs is not None and beat.number <= self.backs.number:
            return False  # it is from before the bid that binds us
        if beat.role not in ("bidding", "acting"):
            if bound_to_it:  # it has given up all that it asked for
                self._become("free")
            self._take_backing(beat, version, now)
            return False
        yields = self.role == "bidding" and (beat.role == "acting" or beat.replica < self._replica)
        fit = beat.role == "acting" or beat.version >= version
        if not fit or not (bound_to_it or yields or self.role == "free"):
            return False
        self._become("backing", now + BOUND_LEASES * self.lease_seconds)
        self.backs = BeatId(beat.incarnation, beat.number)
        return True

    def consider(self, version: tuple[int, int], now: float) -> None:
        """Bid while somebody could back us, and no lower number or later memory is at hand."""
        if self.role not in ("free", "bidding"):
            return
        present = list(self.present(now))
        open_ones = [
            beat.replica
            for beat in present
            if beat.digest == self._digest
            and (beat.role in ("free", "bidding") or self._backs_us(beat))
        ]
        behind = any(beat.version > version or beat.role == "acting" for beat in present)
        if behind or min(open_ones, default=0) < self._replica:
            self._become("free")
        elif self.role == "free":
            self._become("bidding")
            self._first_bid = self._number + 1

    def standby(self, now: float) -> tuple[int, ...]:
        return tuple(sorted(v.replica for v in self.present(now) if v.sound and self._backs_us(v)))

    def _take_backing(self, beat: ReplicaBeat, version: tuple[int, int], now: float) -> None:
        """Only beats of this bid count: the backer is released from those of an earlier one."""
        sent = self._sent_at(beat.backs, now)
        if sent is None or beat.backs is None or beat.backs.number < self._first_bid:
            return
        if self.role == "acting":
            self.deadline = max(self.deadline, sent + self.lease_seconds)
        elif self.role == "bidding" and beat.version <= version:
            self._become("acting", sent + self.lease_seconds)
            self.backer = beat

    def _backs_us(self, beat: ReplicaBeat) -> bool:
        return beat.backs is not None and beat.backs.incarnation == self._incarnation

    def _sent_at(self, heard: BeatId | None, now: float) -> float | None:
        if heard is None or heard.incarnation != self._incarnation:
            return None
        sent = self._sent.get(heard.number)
        return sent if sent is not None and now < sent + self.lease_seconds else None

    def _become(self, role: Role, until: float = math.inf) -> None:
        self.role, self.deadline, self.backs = role, until, None
