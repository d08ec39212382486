"""The bound that a meter gives, as a state machine: readings and the time in, a `total` out.

That is the feed's total, or the max of a row: its fuse less the other load. Readings are kept
without the fuse, which may change at any time.

A reading stands until the next one, or until it expires. It then holds the total down for
`raise_after` more. So a cut binds at once, and a raise once it has lasted. With no reading that
stands, the fallback is in force, and it holds the total down afterwards as a reading does.
Nothing here is stored: after a restart there is no reading, since nobody could tell how old a
stored one is. A bound that is inherited takes the fallback's place for a while.

Under a `resolution`, noise around a whole step would still move a device up and down. So after a
reading that just misses a step, readings that only just reach it must last several times as long.
"""

import math
from collections import deque
from itertools import islice
from typing import NamedTuple

from apportion.model.constraints import TOTAL_ROW, Constraint
from apportion.model.feed import Feed, GroupMeter
from apportion.model.fields import MAX_MAGNITUDE
from apportion.model.readings import NoReading
from apportion.model.steps import MAX_STEPS, Steps
from apportion.optimum.decimals import tidy
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.wire import topics
from apportion.protocol.wire.control import FeedState
from apportion.protocol.wire.election import MeterReading

RAISE_PAUSE_SECONDS = 0.5  # between two raises, or a fast meter would make a plan per reading
IDLE_PAUSE_SECONDS = 60.0  # the same, for a row whose max holds nobody back
HEIR_SECONDS = 30.0  # for which a meter without `expires` keeps a bound that it inherits
NEAR_STEPS = 0.25  # a reading this close to a whole step may be on either side of it by chance
NEAR_PATIENCE = 6  # times `raise_after`

_SLOTS = 100  # in `raise_after`. Of the readings that end in one slot, only the lowest is kept
_LEAST_SLOT_SECONDS = 0.01
_RETAINED = "it was retained, so its age is not known"


class _Hold(NamedTuple):
    total: float
    until: float


class MeteredRow(NamedTuple):
    """A metered row. No other load takes its max below `least`, which its agents can meet."""

    key: str
    listed: Constraint
    least: float


class Meter:
    def __init__(
        self,
        settings: Feed | GroupMeter,
        fallback: float,
        steps: Steps,
        out: Outbox,
        row: MeteredRow | None = None,
    ) -> None:
        """`fallback` is the total while it is stale. The feed has no `row`."""
        phase = row.listed.phase if row else None
        self._sensor = settings if isinstance(settings, Feed) else settings.sensor(phase)
        self.topic, self.key = topics.outside(self._sensor.topic), row.key if row else TOTAL_ROW
        self.fuse, self._least = (row.listed.max, row.least) if row else (math.inf, -math.inf)
        self.group = row.listed.owner if row else ""
        self.definition = (settings, fallback, steps, self._least)
        self.total = min(fallback, self.fuse)
        self.other: float | None = None  # the load on a row besides its agents'
        self.enough = math.inf  # a total that holds nobody back
        self.out = out
        self.deadline = math.inf  # when to `advance` next
        self._settings, self._fallback, self._steps, self._row = settings, fallback, steps, row
        self._base = self.fuse if row else 0.0
        self._latest: float | None = None  # what the last reading adds to the base
        self._read_at = self._expiry = self._raised_at = -math.inf
        self._holds: deque[_Hold] = deque()  # of earlier readings: totals and ends both rise
        self._recovery = _Hold(math.inf, -math.inf)  # of the last stale spell
        self._inherited = _Hold(math.inf, -math.inf)
        self._heir_seconds = settings.expires / 2 if settings.expires else HEIR_SECONDS
        self._is_heir = False  # that stale spell had an inherited total
        self._missed = _Hold(math.inf, -math.inf)  # the step that a reading last fell just short of
        self._trouble: str | None = None
        self._following = False  # as of the last `advance`

    def state(self, now: float) -> FeedState:
        age = None if self._latest is None else round(now - self._read_at, 3)
        return FeedState(age=age, stale=now >= self._expiry, trouble=self._trouble)

    def set_fuse(self, fuse: float) -> bool:
        """Returns whether that is news."""
        if changed := fuse != self.fuse:
            self.fuse = self._base = fuse
            self.total, self._raised_at = min(self.total, fuse), -math.inf
        return changed

    def is_recent(self, now: float) -> bool:
        """Whether the reading would still stand after as long again as an heir waits for one."""
        return self.other is not None and now < self._expiry - self._heir_seconds

    def inherit(self, total: float, now: float) -> None:
        """An earlier orchestrator had this total in force, and its reading was recent."""
        if self._latest is None:
            self._inherited = _Hold(total, now + self._heir_seconds)
        elif now < self._recovery.until and total > self._recovery.total:
            self._recovery, self._is_heir = _Hold(total, self._recovery.until), True

    def keep_to(self, held: float) -> None:
        """An inherited total keeps what the agents hold, and gives them no more."""
        most = max(held, self._fallback)
        self._inherited = self._inherited._replace(total=min(self._inherited.total, most))
        if self._is_heir:
            self._recovery = self._recovery._replace(total=min(self._recovery.total, most))

    def interrupt(self) -> None:
        """Lower readings may go unheard, so a raise that was waiting has not lasted."""
        if self._latest is not None:
            self._latest = min(self._latest, self.total - self._base)

    def receive(self, message: Received, now: float) -> None:
        if message.retained:
            if now >= self._expiry:  # otherwise it is no news, and no cause for concern
                self._trouble = _RETAINED
            return
        try:
            value = self._value_of(message.payload)
        except NoReading as error:
            self._trouble = str(error)[:500]
            self.out.warn_rarely(self.topic, f"no reading on {self._sensor.topic}: {error}", now)
            return
        self._on_reading(value, now)

    def _on_reading(self, value: float, now: float) -> None:
        self._take(value, now, now)
        self.other, self._trouble = 0.0 - value, None

    def reading(self, now: float) -> MeterReading | None:
        """For the other two of three orchestrators, which may have missed it."""
        if self._latest is None or now >= self._expiry:
            return None
        return MeterReading(self._latest, now - self._read_at, self.total)

    def learn(self, told: MeterReading, asked_at: float, now: float, *, in_force: bool) -> None:
        """Take what another said after `asked_at`. In doubt, the reading is older, and lower."""
        if self._read_at < asked_at - told.age:
            self._take(told.latest, asked_at - told.age, now)
            self.other, self._trouble = 0.0 - told.latest, None
        elif self._latest is not None and self._read_at <= now - told.age:
            self._latest = min(self._latest, told.latest)
        if not in_force or not self._settings.raise_after:
            return
        if told.total < self.total:
            # We missed a lower one.
            self._hold(told.total - self._base, now + self._settings.raise_after, now)
        # The one that acts has seen its total last, so our own stale spell need not lower that.
        stands = now < asked_at - told.age + (self._settings.expires or math.inf)
        if stands and told.total > self._recovery.total:
            self._recovery = self._recovery._replace(total=told.total)

    def _take(self, total: float, read_at: float, now: float) -> None:
        feed = self._settings
        if now >= self._expiry:
            self._recovery = _Hold(self._without_reading(now), now + feed.raise_after)
            self._is_heir = now < self._inherited.until
            self._inherited = _Hold(math.inf, -math.inf)
        if self._latest is not None and feed.raise_after:
            self._hold(self._latest, min(now, self._expiry) + feed.raise_after, now)
        self._latest, self._read_at = total, read_at
        self._expiry = read_at + (feed.expires or math.inf)
        if (size := self._steps.size) is not None:
            total = self._with_base(total)
            step = self._steps.up(total)
            if self._steps.down(total) < step <= total + NEAR_STEPS * size:
                self._missed = _Hold(step, now + NEAR_PATIENCE * feed.raise_after)

    def advance(self, now: float) -> bool:
        """Bring `total` up to date. Returns whether it has changed, or the staleness has."""
        before, following = (self.total, self._following), now < self._expiry
        if following:
            self._follow(now)
        else:
            self.total, self.other = min(self._without_reading(now), self.fuse), None
            self.deadline = self._inherited.until if now < self._inherited.until else math.inf
        if following != self._following:
            self._following = following
            self._tell()
        return (self.total, following) != before

    def _without_reading(self, now: float) -> float:
        return self._inherited.total if now < self._inherited.until else self._fallback

    def _with_base(self, value: float) -> float:
        """Never above the fuse: a source behind it, such as the sun, may fail at any moment."""
        if self._row is None:
            return value
        return min(max(tidy(self._base + value, abs(value)), self._least), self.fuse)

    def _follow(self, now: float) -> None:
        assert self._latest is not None
        self._release(now)
        lowest, due = self._with_base(self._latest), self._expiry
        earlier = (_Hold(self._with_base(total), until) for total, until in islice(self._holds, 1))
        for hold in (*earlier, self._recovery):
            if now < hold.until and hold.total < lowest:
                lowest, due = hold.total, min(due, hold.until)
        total, size = self._steps.down(lowest), self._steps.size or 0.0
        marginal = total == self._missed.total and lowest < total + NEAR_STEPS * size
        if marginal and now < self._missed.until:
            total, due = self._steps.down(total - size / 2), min(due, self._missed.until)
        if total > self.total and self._following:
            pause = IDLE_PAUSE_SECONDS if self.total >= self.enough else RAISE_PAUSE_SECONDS
            if now < (allowed_at := self._raised_at + pause):
                total, due = self.total, min(due, allowed_at)
            else:
                self._raised_at = now
        self.total, self.deadline = total, due

    def _value_of(self, payload: bytes) -> float:
        feed, size = self._sensor, self._steps.size
        total = feed.read(payload)
        total = tidy(total, max(abs(feed.offset), abs(total - feed.offset)))
        if abs(total) > (most := min(MAX_MAGNITUDE, MAX_STEPS * (size or math.inf))):
            raise NoReading(f"it would give a {feed.VALUE} of {total:g}, beyond ±{most:g}")
        return 0.0 - total if self._row else total

    def _hold(self, total: float, until: float, now: float) -> None:
        holds, slot = self._holds, max(self._settings.raise_after / _SLOTS, _LEAST_SLOT_SECONDS)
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
        topic, row = self._sensor.topic, self._row
        bound = f"the max of {row.listed.id}" if row else "the total"
        if self._following:
            self.out.info(f"{bound} follows the readings on {topic}, and is {self.total:g}")
        else:
            name, source = ("a meter", "") if row else ("the feed", "the scenario's ")
            self.out.warn(
                f"{name} is stale: no reading on {topic} for {self._settings.expires:g} s, so "
                f"{bound} is {source}{self.total:g}"
            )
