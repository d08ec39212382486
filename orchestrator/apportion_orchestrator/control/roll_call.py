"""Finds out why a plan does not end: which members no longer answer, and which links are dead.

At a call, every member pings those who hear it, and answers with those whose pings it has. Whoever
and whatever is missing is asked again, step by step. A step ends only once our own beat has come
back and the answers have stopped coming, so a slow cluster, or a slow orchestrator, blames nobody.

A wrong finding is safe. A suspect's share is reserved, and a dead link is only not used.
"""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from apportion.protocol.presence import Presence
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import Call, Terms
from apportion_orchestrator.control.links.source import KeyArc
from apportion_orchestrator.control.links.tracker import LinkTracker
from apportion_orchestrator.control.membership import Membership

# How long a plan may go unfinished: while more is held than the limits allow, and otherwise.
URGENT_SECONDS, URGENT_SECONDS_PER_MEMBER = 0.4, 0.002
IDLE_SECONDS, IDLE_SECONDS_PER_MEMBER, MOST_DOUBLINGS = 3.0, 0.02, 3
STEP_SECONDS, STEP_SECONDS_PER_MEMBER = 0.15, 0.001
SILENT_STEPS, DEAD_STEPS, MOST_STEPS = 4, 5, 12
MOST_NAMED = 200  # in one call, which every node reads
RETRY_SECONDS = 5.0  # for dead links


class RollCall:
    def __init__(self, presence: Presence, membership: Membership, tracker: LinkTracker) -> None:
        self.deadline = math.inf
        self._presence, self._membership, self._tracker = presence, membership, tracker
        self._stamp = Stamp(0, presence.incarnation)
        self._waiting: tuple[int, float] | None = None  # an unfinished revision, and since when
        self._doublings, self._retry_at = 0, math.inf
        self._steps = 0  # of the call that is under way
        self._asked: set[str] = set()  # in this step
        self._answered: set[str] = set()
        self._absent: set[str] = set()  # not heard at all during this call
        self._links: set[KeyArc] = set()  # on which no ping has come
        self._strikes: Counter[str | KeyArc] = Counter()
        self._beat, self._sent_at, self._pause = 0, 0.0, 0.0

    def restart(self) -> None:
        """Answers may have been lost with our connection."""
        self._steps, self._waiting, self.deadline = 0, None, math.inf

    def on_beat(self, key: str, terms: Terms, now: float) -> None:
        if not self._steps:
            return
        self._strikes.pop(key, None)
        if terms.pinged is not None and terms.pinged[0] == self._stamp:
            arcs = {(sender, key) for sender in terms.pinged[1]}
            self._links -= arcs
            self._tracker.dead -= arcs
            self._absent.discard(key)
            if key not in self._answered and self.deadline < math.inf:
                self.deadline = now + self._pause
            self._answered.add(key)

    def review(self, unfinished: int | None, now: float, *, over: bool, pings: bool) -> None:
        """`unfinished` is a revision that waits for somebody. Without `pings`, not for a link."""
        if unfinished is None or self._waiting is None or self._waiting[0] != unfinished:
            self._waiting, self._doublings = None if unfinished is None else (unfinished, now), 0
        count, dead = len(self._membership.records), self._tracker.dead
        self._retry_at = min(self._retry_at, now + RETRY_SECONDS) if dead else math.inf
        if self._steps:
            self._go_on(count, now)
            return
        patience = URGENT_SECONDS + URGENT_SECONDS_PER_MEMBER * count
        if not over:
            patience = (IDLE_SECONDS + IDLE_SECONDS_PER_MEMBER * count) * 2**self._doublings
        self.deadline = self._waiting[1] + patience if self._waiting else math.inf
        if now >= self.deadline:
            self._doublings = min(self._doublings + (not over), MOST_DOUBLINGS)
            members = {record.key for record in self._membership.members if not record.suspect}
            self._begin(members, self._seated_links(members) if pings else ())
            self._send(None if pings else [], [] if pings else sorted(members), now)
        elif now >= self._retry_at:
            self._retry_at = math.inf
            self._begin(set(), islice(sorted(dead), MOST_NAMED))
            self._send(sorted(self._links), [], now)

    def _seated_links(self, members: set[str]) -> set[KeyArc]:
        seats = ((key, self._membership.records[key].seat) for key in members)
        return {(a, b) for b, seat in seats if seat for a in seat.hears if a in members}

    def _begin(self, agents: set[str], links: Iterable[KeyArc]) -> None:
        self._stamp = self._stamp._replace(revision=self._stamp.revision + 1)
        self._asked, self._absent, self._links = agents, set(agents), set(links)
        self._strikes.clear()

    def _send(self, links: list[KeyArc] | None, agents: list[str], now: float) -> None:
        self._steps, self._answered, self.deadline = self._steps + 1, set(), math.inf
        self._beat = self._presence.call(Call(stamp=self._stamp, links=links, agents=agents), now)
        self._sent_at = now

    def _go_on(self, count: int, now: float) -> None:
        if self.deadline == math.inf and self._presence.echoed >= self._beat:
            least = max(STEP_SECONDS, STEP_SECONDS_PER_MEMBER * count)
            self._pause = max(least, 2 * (now - self._sent_at))
            self.deadline = now + self._pause
        if now < self.deadline:
            return
        self._judge()
        links = sorted(self._links)[:MOST_NAMED]
        self._asked = {*sorted(self._absent)[:MOST_NAMED], *(key for arc in links for key in arc)}
        if self._asked and self._steps < MOST_STEPS:
            self._send(links, sorted(self._asked), now)
            return
        self._steps, self.deadline = 0, math.inf
        self._waiting = self._waiting and (self._waiting[0], now)

    def _judge(self) -> None:
        """A link is blamed only for steps in which both its ends were there to ping and to hear."""
        records, strikes, dead = self._membership.records, self._strikes, self._tracker.dead
        gone = {key for key in self._asked if key not in records}
        for key in sorted(self._asked - self._answered - gone):
            strikes[key] += 1
            if strikes[key] >= SILENT_STEPS:
                self._membership.suspect(records[key])
                gone.add(key)
        self._absent -= gone
        for arc in sorted(self._links):
            strikes[arc] += self._answered.issuperset(arc)
            seat = records[arc[1]].seat if arc[1] in records else None
            if arc in dead:
                if self._steps > 1:
                    self._links.remove(arc)
            elif not gone.isdisjoint(arc) or seat is None or arc[0] not in seat.hears:
                self._links.remove(arc)
            elif strikes[arc] >= DEAD_STEPS:
                self._links.remove(arc)
                dead.add(arc)
                self._tracker.moves = True
