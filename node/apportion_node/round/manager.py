"""Decides which revision a node works on, and reports how far it has come.

A negotiation is named by (plan stamp, revision). A new plan starts one at all members. A node
starts one by itself, with the next revision number, when its agent changes or a neighbour has
restarted; the number then spreads along the tree. A node's own change waits for the running
negotiation to end, so that a stream of changes cannot starve the agents of shares. A device that
sticks does not wait, because the running negotiation may be waiting for it.

A revision starts from the tables of the last one only at a node where that one has ended. Any node
that cannot, or that finds its neighbour going another way, begins the next revision in full.
"""

import math
from collections import deque
from enum import Enum, auto

from apportion.model.agent import Agent
from apportion.optimum.messages import Trim
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import MAX_MESSAGE_BYTES, Dropped
from apportion.protocol.wire.control import Plan, Seat
from apportion.protocol.wire.link import ConsensusMessage, LinkMessage, decode_link
from apportion_node.device.actuator import Actuator
from apportion_node.round.mailbox import OutOfTurn
from apportion_node.round.round import Round
from apportion_node.round.setup import RevisionId, RoundKind, RoundSetup
from apportion_node.round.tracer import Tracer

RETRY_SECONDS = 1.0
MAX_EARLY_BYTES = 2 * MAX_MESSAGE_BYTES

_Mail = tuple[str, LinkMessage, int]


class Progress(Enum):
    """How the current negotiation stands with this node."""

    OPEN = auto()  # its share is not held yet, or not reported
    CONCLUDED = auto()  # its share is held and reported
    REPEATING = auto()  # it is concluded, and is to say so once more
    OUTDATED = auto()  # it rests on something that has changed, so another follows its verdict


_CONCLUDED = (Progress.CONCLUDED, Progress.REPEATING)


class RoundManager:
    def __init__(self, key: str, incarnation: str, actuator: Actuator, out: Outbox) -> None:
        self.current: Round | None = None
        self.decided: Round | None = None  # the last one that had its verdict
        self.latest: RevisionId | None = None
        self._progress = Progress.OPEN
        self._last: Round | None = None  # the latest, even if it was abandoned
        self._cut: Round | None = None  # the latest that had its cut, and so can be trimmed
        self._trim_due = False
        self._tables: object = None  # how far its search had come when it was last trimmed
        self._lowest: Plan | None = None  # the newest plan, as far as it was lowered
        self._key, self._incarnation, self._actuator, self._out = key, incarnation, actuator, out
        self._mail: deque[_Mail] = deque()
        self._early: deque[_Mail] = deque()
        self._early_bytes = 0
        self._reported = False  # whether the current negotiation's verdict has been told
        self._retry_at, self._rejoined_at = math.inf, -math.inf
        self._tracer = Tracer(key, out)
        self._candidate: tuple[int, float] | None = None  # the replicator's last, and its revision

    @property
    def deadline(self) -> float:
        asking = self.current.deadline if self.current else math.inf
        return min(asking, self._retry_at, self._tracer.deadline)

    @property
    def concluded(self) -> bool:
        """Whether the share that is held was negotiated, and for the agent as it is now."""
        return self.current is not None and self._progress in _CONCLUDED

    def receive(self, sender: str, payload: bytes) -> None:
        self._mail.append((sender, decode_link(payload), len(payload)))

    def abandon(self) -> None:
        self.current = self._cut = None

    def outdate(self) -> None:
        self._progress = Progress.OUTDATED

    def repeat(self) -> None:
        """Nothing has changed, so our beats go on saying that we are done."""
        if self._progress is Progress.CONCLUDED:
            self._progress = Progress.REPEATING

    def lower(self, plan: Plan) -> None:
        """Take note of the newest plan, whose limits may have been lowered."""
        self._lowest = plan
        self._trim_due = plan.lowered is not None

    def recover(self, now: float) -> None:
        """Our connection is new, and the broker may have kept nothing."""
        self._reopen()
        if self.current is not None:
            self.current.recover(now)
        self._report(done=False, now=now)

    def tick(self, now: float) -> None:
        if self.current is not None:
            if now >= self.current.deadline:  # a trim may be lost, or tables be held up
                self._trim_due = True
            self.current.tick(now)
        if now >= self._retry_at:
            self._retry_at, self._rejoined_at = math.inf, -math.inf
        self._tracer.tick(now, self.current)

    def work(self, agent: Agent | None, offer: tuple[Plan, Seat] | None, now: float) -> bool:
        """Do all that can be done, and return whether a verdict came.

        `offer` is the newest plan that this node has a seat in. Without an `agent`, nothing new
        is begun.
        """
        decided = self.decided
        self._follow_device(now)
        try:
            if self._trim_due:
                self._trim_due = False
                self._trim(held_up=True)
            if agent is not None and offer is not None and self._retry_at == math.inf:
                self._take_up(agent, *offer, now)
            while True:
                while self._mail:
                    self._deliver(self._mail.popleft(), agent, now)
                if not self._advance(agent, now):
                    break
        except (ValueError, ArithmeticError) as error:
            self._out.warn_rarely("failed", f"the negotiation failed, and restarts: {error}", now)
            self._report(done=False, now=now)
            self.current, self._retry_at = None, now + RETRY_SECONDS
        return self.decided is not decided

    def _follow_device(self, now: float) -> None:
        """Begin again when the device sticks, and when it moves again.

        One that moves again stays below its pin, so the negotiation could run to its end. It does
        if the device keeps changing its mind, which would otherwise starve the others of raises.
        """
        current, pin = self.current, self._actuator.pin
        if current is None or current.pin == pin:
            return
        if pin is not None:
            self._out.warn(f"the device does not follow: it counts as fixed at {pin:g}")
        elif current.pin is not None and self._actuator.bound <= current.pin:
            if self._is_unchanged:
                self._out.info("the device follows again")
            if current.decided or now < self._rejoined_at + current.plan.grace:
                self.outdate()
                return
            self._rejoined_at = now
        self.abandon()

    def _trim(self, *, held_up: bool = False) -> None:
        """At the root, lower the shares for the newest limits from the tables that are in.

        Those of an earlier layout, or a cut that still waits for probes, are a rough guide. They
        serve only where the negotiation is `held_up`.
        """
        cut, plan = self._cut, self._lowest
        if cut is None or plan is None or cut.consensus.root is None:
            return
        if abilities.TRIM not in plan.uses or (plan.layout != cut.plan.layout and not held_up):
            return
        branch = cut.consensus.branch
        probing = not branch.committed and branch.standing and not branch.standing.ladders[0].exact
        if plan.is_below(cut.plan) or (held_up and probing):
            cut.consensus.root.trim(plan.limits)
            self._reopen()

    def _take_up(self, agent: Agent, plan: Plan, seat: Seat, now: float) -> None:
        if self.current is not None and self.current.plan.stamp == plan.stamp:
            return
        revision, setup, first = plan.stamp.revision, self._full_setup(plan), True
        if self.latest is not None and self.latest[0] == plan.stamp:
            revision = self.latest[1] + 1
        elif self.latest is None and seat.incarnation != self._incarnation:
            revision += 1
        elif not plan.follows:
            first = False
        elif self.current is not None and self._can_pass(self.current, plan):
            setup, first = RoundSetup(True, self.current.id), False
        else:
            revision += 1
        if setup.base is None and plan.shortcuts:
            self._trim()  # a cut need not wait for the tables to come up
        self._begin(agent, plan, seat, revision, setup, now, first=first)

    def _join(self, agent: Agent, current: Round, message: LinkMessage, now: float) -> None:
        """Take up a revision that a neighbour has begun, or if we cannot, the one after it."""
        setup, plan = RoundSetup(message.warm, message.base), current.plan
        if setup.base is None or (
            setup.base == current.id and self._is_unchanged and self._can_resume(plan)
        ):
            self._begin(agent, plan, current.seat, message.revision, setup, now)
        else:
            setup = RoundSetup(message.warm)
            self._begin(agent, plan, current.seat, message.revision + 1, setup, now, first=True)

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
        """Whether the tables of the current negotiation stand, and are those of the shares.

        At the root, it has ended only once every member is known to be within its share.
        """
        current = self.current
        if current is None or not current.decided or not plan.shortcuts:
            return False
        outcome = current.consensus.outcome
        newest = self._as_lowered(plan)
        alike = (
            current.plan.layout == plan.layout
            and current.plan.limits.groups == newest.limits.groups
        )
        return alike and not (outcome and outcome.candidate_won)

    def _can_pass(self, current: Round, plan: Plan) -> bool:
        root = current.consensus.root
        ready = self._is_unchanged and self._can_resume(plan)
        return ready and (root is None or root.can_pass(plan.limits))

    def _advance(self, agent: Agent | None, now: float) -> bool:
        """Returns whether another negotiation began."""
        current = self.current
        if current is None:
            return False
        try:
            current.advance()
        except OutOfTurn:
            if current.kind is not RoundKind.PATH:
                raise
            # Two paths have met.
            if agent is None:
                self.abandon()
                return False
            self._restart(agent, now)
            return True
        branch = current.consensus.branch
        tables = (current.id, branch.relaxed is None, branch.committed)
        if (
            branch.standing
            and (branch.committed or current.consensus.root)
            and tables != self._tables
        ):
            self._cut, self._tables = current, tables
            self._trim()
        current.greet()
        if not current.decided:
            return False
        if self.decided is not current:
            self.decided = current
            if not current.setup.warm:
                self._candidate = (current.revision, current.candidate)
                self._tracer.schedule(current, now)
            if current.consensus.needs_more:
                self.outdate()
        if self._progress is Progress.OUTDATED and agent is not None:
            on_path = self._can_resume(current.plan) and not current.consensus.branch.searched
            setup = RoundSetup(True, current.id) if on_path else self._full_setup(current.plan)
            self._begin(
                agent, current.plan, current.seat, current.revision + 1, setup, now, first=True
            )
            return True
        held = self._actuator.settled if current.pin is None else self._actuator.announced
        if held and self._progress in (Progress.OPEN, Progress.REPEATING):
            self._progress, self._reported = Progress.CONCLUDED, True
            self._report(done=True, now=now)
        return False

    def _restart(self, agent: Agent, now: float, *, warm: bool = True) -> None:
        """Begin the next revision without waiting for this one to end.

        Where neighbours disagree on the replicator, both choose it, and so come to agree.
        """
        if (current := self.current) is not None:
            plan, setup = current.plan, RoundSetup(warm and current.setup.warm)
            self._begin(agent, plan, current.seat, current.revision + 1, setup, now, first=True)

    def _deliver(self, mail: _Mail, agent: Agent | None, now: float) -> None:
        sender, message, _ = mail
        current = self.current
        theirs = (message.plan, message.revision)
        try:
            if isinstance(message, ConsensusMessage) and isinstance(message.body, Trim):
                self._take_trim(sender, theirs, message.body)
                return
            if current is not None and message.plan == current.plan.stamp:
                if sender not in current.channels:
                    raise Dropped("stranger", "it is not from a neighbour")
                if theirs < current.id:
                    current.update(sender, message)
                # On the tree a revision follows the last one's verdict, and cannot cut it short.
                if theirs > current.id and sender in current.tree and agent is not None:
                    self._join(agent, current, message, now)
                    current = self.current
            if current is not None and theirs == current.id:
                same_setup = current.setup == (message.warm, message.base)
                if same_setup and not current.is_between_others(sender, message):
                    current.receive(sender, message, now)
                elif agent is not None:
                    self._restart(agent, now, warm=message.warm)
            elif self.latest is not None and theirs <= self.latest:
                raise Dropped("stale")
            else:
                self._keep_for_later(mail)
        except Dropped as dropped:
            self._out.drop(topics.link(sender, self._key), dropped, now)

    def _take_trim(self, sender: str, negotiation: RevisionId, trim: Trim) -> None:
        """A later cut has taken the lower total into account, and ends the trims before it."""
        cut = self.current if self.current and self.current.id == negotiation else self._cut
        if cut is None or cut.id != negotiation or sender != cut.seat.parent:
            raise Dropped("stale")
        cut.consensus.branch.trim(trim)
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
        agent: Agent,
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
        self.latest = (plan.stamp, revision)
        plan = self._as_lowered(plan)
        self.current = self._last = Round(
            key=self._key,
            incarnation=self._incarnation,
            agent=agent,
            plan=plan,
            seat=seat,
            revision=revision,
            setup=setup,
            base=self.current if setup.base else None,
            first=first,
            standing=last.standing if last and last.plan.layout == plan.layout else None,
            pin=self._actuator.pin,
            actuator=self._actuator,
            out=self._out,
            now=now,
        )
        self._progress, self._reported = Progress.OPEN, False
        if first or unreported:
            self._report(done=False, now=now)
        self._mail += self._early
        self._early.clear()
        self._early_bytes = 0

    def _report(self, *, done: bool, now: float) -> None:
        if (last := self._last) is not None:
            decided = self.decided is not None and self.decided.plan.stamp == last.plan.stamp
            share = self._actuator.applied if last.pin is None else last.pin
            report = last.report(share, self._candidate, done=done, decided=decided, now=now)
            self._out.retain(
                topics.agent(self._key, topics.REPORT),
                report,
                unhurried=done and last.kind is RoundKind.PASS,
            )
