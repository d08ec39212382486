"""Decides which revision a node works on, and reports how far it has come.

A negotiation is named by (plan stamp, revision). A new plan starts one at all members. A node
starts one by itself, with the next revision number, when its agent changes or a neighbour has
restarted; the number then spreads along the tree. A node's own change waits for the running
negotiation to end, so that a stream of changes cannot starve the agents of shares. A device that
sticks does not wait, because the running negotiation may be waiting for it. Nor does a
car that is plugged in at a fair site.

A revision starts from the tables of the last one only at a node where that one has ended. Any node
that cannot, or that finds its neighbour going another way, begins the next revision in full.
"""

import math
from collections import deque
from enum import Enum, auto

from pydantic import ValidationError

from apportion.model.errors import CostError, ProtocolError
from apportion.model.shares import within
from apportion.optimum.decimals import tidy
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import MAX_MESSAGE_BYTES, Dropped
from apportion.protocol.wire.control import Plan, Seat
from apportion.protocol.wire.link import AnyTrim, ConsensusMessage, LinkMessage
from apportion_node.envelope import Pin, Reason
from apportion_node.participant import Participant
from apportion_node.round.mailbox import OutOfTurn
from apportion_node.round.round import Round
from apportion_node.round.setup import RevisionId, RoundKind, RoundSetup
from apportion_node.round.tracer import Tracer
from apportion_node.setpoint import Output

RETRY_SECONDS = 1.0
UNPIN_SECONDS = 90.0
LATE_SECONDS = 0.25  # the clocks that a verdict starts are behind the root's by its way there
MAX_EARLY_BYTES = 2 * MAX_MESSAGE_BYTES

# A user's cost and a neighbour's fault. Any other error is ours, and ends the node.
# A ValidationError says that neighbours' numbers add up to more than a message may hold.
_FAILURES = (CostError, ProtocolError, ValidationError)

_Mail = tuple[str, LinkMessage, int]


class Progress(Enum):
    """How the current round stands with this node."""

    OPEN = auto()  # its share is not held yet, or not reported
    CONCLUDED = auto()  # its share is held and reported
    REPEATING = auto()  # it is concluded, and is to say so once more
    OUTDATED = auto()  # it rests on something that has changed, so another follows its verdict


_CONCLUDED = (Progress.CONCLUDED, Progress.REPEATING)


class RoundManager:
    def __init__(
        self, key: str, incarnation: str, node: Participant, output: Output, out: Outbox
    ) -> None:
        self.current: Round | None = None
        self.decided: Round | None = None  # the last one that had its verdict
        self.latest: RevisionId | None = None
        self._progress = Progress.OPEN
        self._last: Round | None = None  # the latest, even if it was abandoned
        self._trimmable: Round | None = None  # the latest whose allocator can trim
        self._trim_basis: object = None  # how far that had come when it last trimmed
        self._lowest: Plan | None = None  # the newest plan, as far as it was lowered
        self._key, self._incarnation, self._out = key, incarnation, out
        self._node, self._output = node, output
        self._early: deque[_Mail] = deque()  # for a revision that has not begun here
        self._due: deque[_Mail] = deque()  # those again, once another has begun
        self._early_bytes = 0
        self._reported = False  # whether the current round's verdict has been told
        self._retry_at, self._rejoined_at = math.inf, -math.inf
        self._hurried: RevisionId | None = None
        self._hurried_at = -math.inf
        self._unpinned_at = -math.inf  # when a round last tried, or will, to do without a pin
        self._now, self._again_at = 0.0, math.inf  # when a least time or a turn ends that matters
        self._tracer = Tracer(key, out)
        self._candidate: tuple[int, float] | None = None  # the replicator's last, and its revision

    @property
    def deadline(self) -> float:
        asking = self.current.deadline if self.current else math.inf
        return min(asking, self._retry_at, self._again_at, self._tracer.deadline)

    @property
    def concluded(self) -> bool:
        """Whether the share that is held was negotiated, and for the agent as it is now."""
        return self.current is not None and self._progress in _CONCLUDED

    @property
    def price(self) -> float | None:
        answer = self.decided and self.decided.handover.answer
        return tidy(answer.price) if answer and answer.price is not None else None

    def take_up(self, now: float, news: Plan | None = None) -> None:
        """Work on the newest plan that this node has a seat in, if there is one.

        `news` is a plan that has just come. A cut in it binds at once, with or without a seat.
        """
        self._lowest = news or self._lowest
        if news is not None and not news.traces:
            self._tracer.cancel()
        self._now = now
        try:
            self._follow_device(now)
            if news is not None and news.lowered is not None:
                self._trim(held_up=True)
            self._begin_plan(now)
            self._advance(now)
        except _FAILURES as error:
            self._start_anew(error, now)

    def receive(self, sender: str, message: LinkMessage, size: int, now: float) -> None:
        self.on_device(now, (sender, message, size))

    def on_device(self, now: float, mail: _Mail | None = None) -> None:
        """The device or its topic may have moved, or have stuck. That comes before any mail."""
        self._now = now
        try:
            self._follow_device(now)
            if mail is not None:
                self._deliver(mail, now)
            self._advance(now)
        except _FAILURES as error:
            self._start_anew(error, now)

    def tick(self, now: float) -> None:
        held_up = self.current is not None and now >= self.current.deadline
        if self.current is not None:
            self.current.tick(now)
        if now >= self._retry_at:
            self._retry_at, self._rejoined_at = math.inf, -math.inf
        if now >= self._again_at:
            self._again_at = math.inf
            self.outdate()
        self._tracer.tick(now, self.current)
        if held_up:  # a trim may have been lost, or tables be held up
            self._now = now
            try:
                self._trim(held_up=True)
            except _FAILURES as error:
                self._start_anew(error, now)

    def abandon(self) -> None:
        self.current = self._trimmable = None

    def outdate(self) -> None:
        self._progress = Progress.OUTDATED

    def hurry(self, now: float) -> None:
        """End a round that waits for devices, where the next may find room for us without them.

        Only once in a `grace`, so that a plug that flaps starves nobody.
        """
        current = self.current
        if current is None or current.decided or current.plan.method != "lots":
            return
        if now >= self._hurried_at + current.plan.grace:
            self._hurried, self._hurried_at = current.id, now

    def repeat(self) -> None:
        """Nothing has changed, so our beats go on saying that we are done."""
        if self._progress is Progress.CONCLUDED:
            self._progress = Progress.REPEATING

    def recover(self, now: float) -> None:
        """Our connection is new, and the broker may have kept nothing."""
        self._reopen()
        if self.current is not None:
            self.current.recover(now)
        self._report(done=False, now=now)

    def _start_anew(self, error: Exception, now: float) -> None:
        if isinstance(error, CostError):  # the next round does without the cost, and need not wait
            self._node.on_cost_error(error, now)
            self._trimmable, self._retry_at = None, now
        else:
            self._out.warn_rarely("failed", f"the negotiation failed, and restarts: {error}", now)
            self._retry_at = now + RETRY_SECONDS
        self._report(done=False, now=now)
        self.current = None

    def _follow_device(self, now: float) -> None:
        """Begin again when the device is pinned, when its pin moves, and when it is free again.

        A device that stays within its pin would let the round run to its end. The round does if the
        device keeps changing its mind, which would otherwise starve the others of raises.
        """
        current, pin = self.current, self._output.pin
        if current is None or current.pin == pin:
            return
        was = current.pin
        if pin is not None or self._is_unchanged:
            self._tell_of_pin(was, pin, now)
        if was is not None:
            inside = within(self._output.bound, was.share)
            if pin is None:
                if self._keeps_shares(current, now):
                    self._reopen()
                    return
                if current.decided or (inside and now < self._rejoined_at + current.plan.grace):
                    self.outdate()
                    return
                self._rejoined_at = now
            elif inside:
                self.outdate()
                return
        self.abandon()
        self._begin_plan(now)

    def _keeps_shares(self, current: Round, now: float) -> bool:
        """Whether a round stands though its pin is gone, because its verdict has passed that.

        Another round might lower the agent under what its device takes, and so pin it again, for
        ever. With convex costs none is needed, since the pin did not bind. Where agents can stop,
        a better choice may have been ruled out, so it is tried now and then.
        """
        if not current.has_passed_pin:
            return False
        if not current.is_convex:
            if current.pin is None or current.pin.reason is not Reason.OVERDRAWN:
                return False  # it does not come back with a lowering
            if now >= self._unpinned_at + UNPIN_SECONDS:
                self._unpinned_at = now
                return False
            self._unpinned_at = now + UNPIN_SECONDS
            self._again_at = min(self._again_at, self._unpinned_at)
        current.drop_pin()
        return True

    def _tell_of_pin(self, was: Pin | None, pin: Pin | None, now: float) -> None:
        if pin is not None and pin.reason is Reason.STUCK:
            text = f"the device does not follow: it counts as fixed at {pin.share:g}"
            self._out.warn_rarely("stuck", text, now)
        elif pin is not None and pin.reason is Reason.OVERDRAWN:
            text = f"the device reports more than its share: it counts as holding {pin.share:g}"
            self._out.warn_rarely("overdrawn", text, now)
        elif pin is None and was is not None and was.is_defiant:
            self._out.info("the device follows again")

    def _trim(self, *, held_up: bool = False) -> None:
        """At the root, lower the shares for the newest limits from what is known already.

        What is known of an earlier layout, or is still being refined, is a rough guide. It serves
        only where the round is `held_up`.
        """
        last, plan = self._trimmable, self._lowest
        if last is None or plan is None or last.seat.parent is not None:
            return
        if abilities.TRIM not in plan.uses or (plan.layout != last.plan.layout and not held_up):
            return
        if plan.is_below(last.plan) or (held_up and last.allocator.rough):
            last.allocator.start_trim(plan.limits)
            self._reopen()

    def _begin_plan(self, now: float) -> None:
        """Begin a round of the newest plan, unless one is running or none may."""
        seated = self._node.seated
        if seated is None or self._retry_at < math.inf or not self._node.may_negotiate:
            return
        plan, seat = seated
        if plan.epoch or (self.current is not None and self.current.plan.stamp == plan.stamp):
            return
        revision, setup, first = plan.stamp.revision, self._full_setup(plan), True
        if self.latest is not None and self.latest[0] == plan.stamp:
            revision = self.latest[1] + 1
        elif self.latest is None and seat.incarnation != self._incarnation:
            revision += 1
        elif not plan.follows or plan.method != "tables":  # no other can pass
            first = False
        elif self.current is not None and self._can_pass(self.current, plan):
            setup, first = RoundSetup(True, self.current.id), False
        else:
            revision += 1
        if setup.base is None and plan.shortcuts:
            self._trim()  # a cut need not wait for the tables to come up
        self._begin(plan, seat, revision, setup, now, first=first)

    def _join(self, current: Round, message: LinkMessage, now: float) -> None:
        """Take up a revision that a neighbour has begun, or if we cannot, the one after it."""
        setup, plan = RoundSetup(message.warm, message.base), current.plan
        if setup.base is None or (
            setup.base == current.id and self._is_unchanged and self._can_resume(plan)
        ):
            self._begin(plan, current.seat, message.revision, setup, now)
        else:
            setup = RoundSetup(message.warm)
            self._begin(plan, current.seat, message.revision + 1, setup, now, first=True)

    def _full_setup(self, plan: Plan) -> RoundSetup:
        """The replicator runs until it has once run to its end."""
        has_run = self.decided is not None and self.decided.plan.stamp == plan.stamp
        return RoundSetup(warm=plan.shortcuts and (has_run or not plan.replicator.rounds))

    def _as_lowered(self, plan: Plan) -> Plan:
        return self._lowest if self._lowest and self._lowest.stamp == plan.stamp else plan

    @property
    def _is_unchanged(self) -> bool:
        return self._progress is not Progress.OUTDATED

    def _can_resume(self, plan: Plan) -> bool:
        """Whether the tables of the current round stand, and are those of the shares.

        At the root, it has ended only once every member is known to be within its share.
        """
        current = self.current
        if current is None or not current.decided or current.outgrown or not plan.shortcuts:
            return False
        if current.envelope.why == "silent":  # only a verdict says whether the others made room
            return False
        outcome = current.handover.outcome
        newest = self._as_lowered(plan)
        alike = (
            current.plan.layout == plan.layout
            and current.plan.limits.groups == newest.limits.groups
        )
        return alike and not (outcome and outcome.candidate_won)

    def _can_pass(self, current: Round, plan: Plan) -> bool:
        ready = self._is_unchanged and self._can_resume(plan)
        return ready and current.allocator.can_pass(plan.limits)

    def _advance(self, now: float) -> None:
        """Go on as far as is possible, into the next round if this one ends or clashes."""
        decided = self.decided
        while True:
            while self._due:
                self._deliver(self._due.popleft(), now)
            if (current := self.current) is None:
                break
            self._advance_round(current, now)
            if self.current is current:
                break
        if self.decided is not decided:
            self._node.on_verdict()

    def _advance_round(self, current: Round, now: float) -> None:
        try:
            current.advance()
        except OutOfTurn:
            if current.kind is not RoundKind.PATH:
                raise
            if self._node.may_negotiate:  # two paths have met
                self._restart(current, now)
            else:
                self.abandon()
            return
        basis = current.allocator.trim_basis
        if basis is not None and (current.id, basis) != self._trim_basis:
            self._trimmable, self._trim_basis = current, (current.id, basis)
            self._trim()
        current.greet()
        if current.decided:
            self._conclude(current, now)
        elif current.id == self._hurried and current.handover.answer and self._node.may_negotiate:
            self._restart(current, now)

    def _conclude(self, current: Round, now: float) -> None:
        """After the verdict: begin the next revision if one is due, or report the held share."""
        if self.decided is not current:
            self.decided, current.decided_at = current, now
            if answer := current.handover.answer:
                self._again_at = now + answer.again + LATE_SECONDS
            if not current.setup.warm:
                self._candidate = (current.revision, current.candidate)
                self._tracer.schedule(current, now)
            if current.handover.needs_more:
                self.outdate()
        if self._progress is Progress.OUTDATED and self._node.may_negotiate:
            on_path = self._can_resume(current.plan) and current.allocator.can_patch
            setup = RoundSetup(True, current.id) if on_path else self._full_setup(current.plan)
            self._begin(current.plan, current.seat, current.revision + 1, setup, now, first=True)
            return
        held = self._output.settled if current.pin is None else self._output.announced
        if current.pin is not None and current.pin.reason is Reason.UNCONFIRMED:
            if not self._reported:  # the next plan need not wait, but this share is not the last
                self._reported = True
                self._report(done=False, now=now)
        elif held and self._progress in (Progress.OPEN, Progress.REPEATING):
            self._progress, self._reported = Progress.CONCLUDED, True
            self._report(done=True, now=now)

    def _restart(self, current: Round, now: float, *, warm: bool = True) -> None:
        """Begin the next revision without waiting for this one to end.

        Where neighbours disagree on the replicator, both choose it, and so come to agree.
        """
        setup = RoundSetup(warm and current.setup.warm)
        self._begin(current.plan, current.seat, current.revision + 1, setup, now, first=True)

    def _deliver(self, mail: _Mail, now: float) -> None:
        sender, message, _ = mail
        current = self.current
        theirs = (message.plan, message.revision)
        try:
            if isinstance(message, ConsensusMessage) and isinstance(message.body, AnyTrim):
                self._take_trim(sender, theirs, message.body)
                return
            if current is not None and message.plan == current.plan.stamp:
                if sender not in current.channels:
                    raise Dropped("stranger", "it is not from a neighbour")
                if theirs < current.id:
                    current.update(sender, message)
                # On the tree a revision follows the last one's verdict, and cannot end it early.
                if theirs > current.id and sender in current.tree and self._node.may_negotiate:
                    self._join(current, message, now)
                    current = self.current
            if current is not None and theirs == current.id:
                same_setup = current.setup == (message.warm, message.base)
                if same_setup and not current.is_between_others(sender, message):
                    current.receive(sender, message, now)
                elif self._node.may_negotiate:
                    self._restart(current, now, warm=message.warm)
            elif self.latest is not None and theirs <= self.latest:
                raise Dropped("stale")
            else:
                self._keep_for_later(mail)
        except Dropped as dropped:
            self._out.drop(topics.link(sender, self._key), dropped, now)

    def _take_trim(self, sender: str, revision: RevisionId, trim: AnyTrim) -> None:
        """A later round's shares take the cut into account, and so end the trims before them."""
        its = self.current if self.current and self.current.id == revision else self._trimmable
        if its is None or its.id != revision or sender != its.seat.parent:
            raise Dropped("stale")
        its.allocator.follow_trim(trim)
        self._reopen()

    def _reopen(self) -> None:
        if self._progress in _CONCLUDED:
            self._progress = Progress.OPEN

    def _keep_for_later(self, mail: _Mail) -> None:
        self._early.append(mail)
        self._early_bytes += mail[2]
        while self._early_bytes > MAX_EARLY_BYTES:
            self._early_bytes -= self._early.popleft()[2]
            self._out.dropped["stale"] += 1

    def _begin(
        self,
        plan: Plan,
        seat: Seat,
        revision: int,
        setup: RoundSetup,
        now: float,
        first: bool = False,
    ) -> None:
        """`first` means that no other node knows of this revision yet."""
        unreported = self.current is not None and self.current.decided and not self._reported
        last = self.decided
        self.latest, self._again_at = (plan.stamp, revision), math.inf
        self.current = self._last = Round(
            key=self._key,
            incarnation=self._incarnation,
            offer=self._node.offer(self._as_lowered(plan), seat),
            revision=revision,
            setup=setup,
            last=last if last and last.plan.layout == plan.layout else None,
            first=first,
            is_heard_by=self._node.is_heard_by,
            clock=lambda: self._now,
            output=self._output,
            out=self._out,
            now=now,
        )
        self._progress, self._reported = Progress.OPEN, False
        if first or unreported:
            self._report(done=False, now=now)
        self._due += self._early
        self._early.clear()
        self._early_bytes = 0

    def _report(self, *, done: bool, now: float) -> None:
        if (last := self._last) is not None:
            decided = self.decided is not None and self.decided.plan.stamp == last.plan.stamp
            share = self._output.applied if last.pin is None else last.pin.share
            if done and share is None:  # a plan that only lowers has left the device untouched
                share = self._output.bound
            report = last.report(share, self._candidate, done=done, decided=decided, now=now)
            if done and self._output.ramping and last.pin is None:
                ahead = {"share": self._output.goal, "why": "ramp", "until": None}
                report = report.model_copy(update=ahead)
            self._out.retain(
                topics.agent(self._key, topics.REPORT),
                report,
                unhurried=done and last.kind is RoundKind.PASS,
            )
