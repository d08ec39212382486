"""A node's right to keep its share. Nothing else in a node knows which kind of lease it has.

Under `lease: broker`, the echo of a beat is the lease, and `Presence` keeps it. The rest of this
module is for `lease: orchestrator`, which trusts the broker only to deliver some messages.

That lease runs for `grace` from the sending of a beat that the orchestrator has answered. The
orchestrator counts from that beat's arrival, so the lease ends first. A plan that the broker has
retained may be of any age, so only the plan that a grant names, or a later one, is acted on.

Of three orchestrators, a node follows the one that has answered its latest beat. What a deposed one
had sent may arrive at any time and with any stamp, so no other's seat is taken up. Nor
is any other's plan, once that one has named a plan of its own.
"""

import math

from apportion.protocol.presence import Presence
from apportion.protocol.wire.codec import Dropped, Stamp
from apportion.protocol.wire.control import Grant, Plan, Seat

# Under three orchestrators, so that most of a lease is left for a takeover. Each beat reaches every
# orchestrator by way of every server, so a large cluster sends fewer.
BEATS_PER_GRACE, BEATS_IN_A_CROWD, CROWD = 10, 4, 200


class NodeLease:
    def __init__(self, presence: Presence) -> None:
        self._presence = presence
        self.author: str | None = None  # of the latest grant, if it is one of three
        self._answered = 0  # the number of the beat that it answered
        self._needed = False
        self._displaced_until = -math.inf
        self._until: float | None = None
        self._vouched: Stamp | None = None  # the newest plan that a grant has named

    @property
    def deadline(self) -> float:
        """When the lease ends. It is infinite while there is none, or none is needed."""
        return self._until if self._needed and self._until is not None else math.inf

    @property
    def leased(self) -> bool:
        return self._until is not None

    @staticmethod
    def trusts_broker(plan: Plan | None) -> bool:
        """Whether the broker is taken to keep one order, and all retained messages in step."""
        return plan is not None and plan.lease == "broker"

    def expire(self, now: float) -> str | None:
        """End a lease that has run out, with its connection, and say what it lacked."""
        if self._presence.lapsed(now):
            lack = "no proof of reaching the broker"
        elif now >= self.deadline:
            self._presence.start_over()
            lack = "no answer from the orchestrator"
        else:
            return None
        self._until = self._vouched = self.author = None
        return lack

    def is_displaced(self, now: float) -> bool:
        """Whether another node of our name has the lease. A split broker may hide its beats."""
        return now < self._displaced_until and not self.leased

    def follow(self, plan: Plan, now: float, *, holding: bool) -> None:
        """A share that is held when grants become needed lasts for what is left of its lease."""
        if self._vouched is not None and plan.stamp < self._vouched:
            return
        if plan.redundant:
            few = plan.members <= CROWD
            self._presence.beats_per_grace = BEATS_PER_GRACE if few else BEATS_IN_A_CROWD
        self._needed = not self.trusts_broker(plan)
        if not self._needed:
            self._until = None
        elif self._until is not None:
            self._until = min(self._until, now + plan.grace)
        elif holding:
            self._until = min(self._presence.lease, now + plan.grace)

    def take(self, grant: Grant, now: float) -> None:
        presence = self._presence
        sent = presence.sent_at(grant.granted)
        if grant.incarnation != presence.incarnation:
            self._displaced_until = now + presence.grace / 2  # it gets a grant for each beat
            raise Dropped("stale")
        if sent is None:
            raise Dropped("stale")
        if sent + presence.grace <= now:
            raise Dropped("stale")
        if grant.by is not None and grant.granted < self._answered:
            raise Dropped("stale")
        self.author, self._answered = grant.by, grant.granted
        self._needed = True  # whatever a retained plan says
        self._until = max(self._until or -math.inf, sent + presence.grace)
        if grant.plan is not None:
            last = self._vouched if self._is_of_its_author(grant.plan) else None
            self._vouched = max(last or grant.plan, grant.plan)

    def allow(self, plan: Plan) -> bool:
        vouched = self._vouched is not None and plan.stamp >= self._vouched
        return not self._needed or (vouched and self._is_of_its_author(plan.stamp))

    def check(self, seat: Seat) -> None:
        if self.author not in (None, seat.layout.author):
            raise Dropped("stale")

    def _is_of_its_author(self, stamp: Stamp) -> bool:
        """Whether the vouched plan has the same author. That matters only among three."""
        return self.author is None or self._vouched is None or self._vouched.author == stamp.author
