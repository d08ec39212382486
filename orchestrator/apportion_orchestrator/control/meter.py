"""The total that a meter gives, as a state machine: readings and the time in, a total out.

A reading stands until the next one, or until it expires. It then holds the total down for
`raise_after` more. So a cut binds at once, and a raise once it has lasted. With no reading that
stands, the scenario's total is in force, and it holds the total down afterwards as a reading does.
Nothing here is stored: after a restart there is no reading, since nobody could tell how old a
stored one is.

Under a `resolution`, noise around a whole step would still move a device up and down. So after a
reading that just misses a step, readings that only just reach it must last several times as long.
"""

import math
from collections import deque
from itertools import islice
from typing import NamedTuple

from apportion.model.feed import Feed
from apportion.model.fields import MAX_MAGNITUDE
from apportion.model.readings import NoReading
from apportion.model.steps import MAX_STEPS, Steps
from apportion.optimum.decimals import tidy
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.wire import topics
from apportion.protocol.wire.control import FeedState
from apportion.protocol.wire.election import MeterReading

RAISE_PAUSE_SECONDS = 0.5  # between two raises, or a fast meter would make a plan per reading
NEAR_STEPS = 0.25  # a reading this close to a whole step may be on either side of it by chance
NEAR_PATIENCE = 6  # times `raise_after`

_SLOTS = 100  # in `raise_after`. Of the readings that end in one slot, only the lowest is kept
_LEAST_SLOT_SECONDS = 0.01
_RETAINED = "it was retained, so its age is not known"


class _Hold(NamedTuple):
    total: float
    until: float


class Meter:
    def __init__(self, feed: Feed, fallback: float, steps: Steps, out: Outbox) -> None:
        """`fallback` is the total while the feed is stale."""
        self.topic = topics.outside(feed.topic)
        self.total = fallback
        self.deadline = math.inf  # when to `advance` next
        self._feed, self._fallback, self._steps, self._out = feed, fallback, steps, out
        self._latest: float | None = None  # the total that the last reading gave
        self._read_at = self._expiry = self._raised_at = -math.inf
        self._holds: deque[_Hold] = deque()  # of earlier readings: totals and ends both rise
        self._recovery = _Hold(math.inf, -math.inf)  # of the last stale spell
        self._missed = _Hold(math.inf, -math.inf)  # the step that a reading last fell just short of
        self._trouble: str | None = None
        self._following = False  # as of the last `advance`

    def state(self, now: float) -> FeedState:
        age = None if self._latest is None else round(now - self._read_at, 3)
        return FeedState(age=age, stale=now >= self._expiry, trouble=self._trouble)

    def interrupt(self) -> None:
        """Lower readings may go unheard, so a raise that was waiting has not lasted."""
        if self._latest is not None:
            self._latest = min(self._latest, self.total)

    def receive(self, message: Received, now: float) -> None:
        if message.retained:
            if now >= self._expiry:  # otherwise it is no news, and no cause for concern
                self._trouble = _RETAINED
            return
        try:
            total = self._total_of(message.payload)
        except NoReading as error:
            self._trouble = str(error)[:500]
            self._out.warn_rarely("feed", f"no reading on {self._feed.topic}: {error}", now)
            return
        self._take(total, now, now)

    def reading(self, now: float) -> MeterReading | None:
        """For the other two of three orchestrators, which may have missed it."""
        if self._latest is None or now >= self._expiry:
            return None
        return MeterReading(self._latest, now - self._read_at, self.total)

    def learn(self, told: MeterReading, asked_at: float, now: float, *, in_force: bool) -> None:
        """Take what another said after `asked_at`. In doubt, the reading is older, and lower."""
        if self._read_at < asked_at - told.age:
            self._take(told.latest, asked_at - told.age, now)
        elif self._latest is not None and self._read_at <= now - told.age:
            self._latest = min(self._latest, told.latest)
        if not in_force or not self._feed.raise_after:
            return
        if told.total < self.total:
            self._hold(told.total, now + self._feed.raise_after, now)  # we missed a lower one
        # The one that acts has seen its total last, so our own stale spell need not lower that.
        stands = now < asked_at - told.age + (self._feed.expires or math.inf)
        if stands and told.total > self._recovery.total:
            self._recovery = self._recovery._replace(total=told.total)

    def _take(self, total: float, read_at: float, now: float) -> None:
        feed = self._feed
        if now >= self._expiry:
            self._recovery = _Hold(self._fallback, now + feed.raise_after)
        if self._latest is not None and feed.raise_after:
            self._hold(self._latest, min(now, self._expiry) + feed.raise_after, now)
        self._latest, self._read_at, self._trouble = total, read_at, None
        self._expiry = read_at + (feed.expires or math.inf)
        if (size := self._steps.size) is not None:
            step = self._steps.up(total)
            if self._steps.down(total) < step <= total + NEAR_STEPS * size:
                self._missed = _Hold(step, now + NEAR_PATIENCE * feed.raise_after)

    def advance(self, now: float) -> bool:
        """Bring `total` up to date. Returns whether it has changed, or the feed's staleness has."""
        before, following = (self.total, self._following), now < self._expiry
        if following:
            self._follow(now)
        else:
            self.total, self.deadline = self._fallback, math.inf
        if following != self._following:
            self._following = following
            self._tell()
        return (self.total, following) != before

    def _follow(self, now: float) -> None:
        assert self._latest is not None
        self._release(now)
        lowest, due = self._latest, self._expiry
        for hold in (*islice(self._holds, 1), self._recovery):
            if now < hold.until and hold.total < lowest:
                lowest, due = hold.total, min(due, hold.until)
        total, size = self._steps.down(lowest), self._steps.size or 0.0
        marginal = total == self._missed.total and lowest < total + NEAR_STEPS * size
        if marginal and now < self._missed.until:
            total, due = self._steps.down(total - size / 2), min(due, self._missed.until)
        if total > self.total and self._following:
            if now < (allowed_at := self._raised_at + RAISE_PAUSE_SECONDS):
                total, due = self.total, min(due, allowed_at)
            else:
                self._raised_at = now
        self.total, self.deadline = total, due

    def _total_of(self, payload: bytes) -> float:
        feed, size = self._feed, self._steps.size
        total = feed.read(payload)
        total = tidy(total, max(abs(feed.offset), abs(total - feed.offset)))
        if abs(total) > (most := min(MAX_MAGNITUDE, MAX_STEPS * (size or math.inf))):
            raise NoReading(f"it would give a total of {total:g}, beyond ±{most:g}")
        return total

    def _hold(self, total: float, until: float, now: float) -> None:
        holds, slot = self._holds, max(self._feed.raise_after / _SLOTS, _LEAST_SLOT_SECONDS)
        until = math.ceil(until / slot) * slot  # later, which is the safe side
        self._release(now)
        while holds and holds[-1].total >= total:
            holds.pop()
        if not holds or holds[-1].until < until:
            holds.append(_Hold(total, until))

    def _release(self, now: float) -> None:
        while self._holds and self._holds[0].until <= now:
            self._holds.popleft()

    def _tell(self) -> None:
        topic = self._feed.topic
        if self._following:
            self._out.info(f"the total follows the readings on {topic}, and is {self.total:g}")
        else:
            self._out.warn(
                f"the feed is stale: no reading on {topic} for {self._feed.expires:g} s, so the "
                f"total is the scenario's {self.total:g}"
            )
