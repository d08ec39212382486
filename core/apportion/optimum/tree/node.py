"""One place on the spanning tree, while the shares are worked out.

    up     bids: each place adds its own tables to its children's
    down   marks, from which each agent reads its share

That is all, unless agents can stop or shares are in whole steps. Then the root goes on with trials
(`trials.py`), each of them the same two waves, and commits to the best.

In a cluster, each agent is one tree node. The central solver runs the same code with one for each
group. The methods that talk are generators, which yield wherever they must wait for an answer.
"""

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Generic, Protocol, TypeVar

from apportion.model.errors import ProtocolError
from apportion.model.steps import Steps
from apportion.optimum import messages as m
from apportion.optimum.commitment.bidder import Bidder, add_findings
from apportion.optimum.commitment.reach import Reach, running_sums, split
from apportion.optimum.curves.clearing import ALL_AT_MIN, Load, add_loads, find_clearing
from apportion.optimum.curves.ladder import Ladder, Mark
from apportion.optimum.curves.supply import mix
from apportion.optimum.decimals import SPREAD
from apportion.optimum.messages import Waits
from apportion.optimum.tree.levels import UNBOUND, Head, Levels, exceeds, read_mark

Peer = TypeVar("Peer", bound=Hashable)
_To = TypeVar("_To", contravariant=True)
_T = TypeVar("_T")


class Transport(Protocol[_To]):
    def send(self, peer: _To, message: m.TreeMessage) -> None: ...

    def gather(self, peers: Sequence[_To], kind: type[_T]) -> Waits[list[_T]]:
        """The next message from each. Raises ProtocolError if one is of another kind."""


class TreeNode(Generic[Peer]):
    def __init__(
        self,
        bidders: Sequence[Bidder],
        groups: Sequence[str],
        shared: int,
        children: Sequence[Peer],
        transport: Transport[Peer],
        limits: m.Limits,
        steps: Steps,
        lower: Callable[[float], None] = lambda _: None,
        *,
        is_root: bool = False,
    ) -> None:
        """The bidders are in `groups`, the outermost first. The parent is in the first `shared`.

        `lower` is told the most that a bidder may hold, after each trim.
        """
        self.bidders, self.limits, self.steps = bidders, limits, steps
        self.committed = False
        self.yielding = False  # the groups' minimums are set aside, since they break a max
        self.staying = False  # some agent at or below it is within its `min_on`
        self.searched = False  # the shares came from trials, and not from the first bids alone
        self.direction: m.Direction | None = None  # of shares that may move at once
        self.incumbent: Levels | None = None  # of the best trial, or until there is one, the first
        self.relaxed: Levels | None = None  # of the trial in which nobody is fixed
        self.final: Levels | None = None  # that gave the shares
        self.reaches: list[Reach] = []  # of the levels that go on to the parent
        self._groups, self._shared, self._children = groups, shared, children
        self._peers, self._lower, self._is_root = transport, lower, is_root
        self._bounds: list[tuple[str, float, float]] = []  # of the groups that it heads
        self._first: list[m.Bids] = []  # the children's first bids
        self._parts: list[list[Reach]] = []  # for each level: children's, then inner group's, own
        self._sums: dict[int, list[Reach]] = {}  # and their running sums
        self._marked = False  # the latest trial has had its marks
        self._levels = Levels([[]], (), 0.0)
        self._trial = m.Trial("running")
        self._relaxed_marks: list[Mark] = []
        self._relaxed_bids: list[m.Bids] = []
        # By level, for those that it heads: the load in the latest trial and in the best, and the
        # most that the members hold or may be raised to.
        self._tried: dict[int, float] = {}
        self._kept: dict[int, float] = {}
        self._held: dict[int, float] = {}

    def resumed(
        self,
        bidder: Bidder,
        transport: Transport[Peer],
        limits: m.Limits,
        lower: Callable[[float], None],
    ) -> "TreeNode[Peer]":
        """A node for the next revision, which starts from the tables that gave these shares."""
        assert self.final is not None
        node = copy.copy(self)
        node.bidders, node.limits, node._peers, node._lower = [bidder], limits, transport, lower
        node.committed, node.direction, node._levels = False, None, self.final
        node._marked, node._tried = False, {}
        return node

    def rebid(self, changed: Mapping[Peer, m.Bids]) -> m.Bids:
        """The first bids again, for a bidder or for children that have changed."""
        below = [changed.get(c, bids) for c, bids in zip(self._children, self._first, strict=True)]
        self._check(below)
        return self._first_bids(below)

    def follow(self, parent: Peer, *, bidding: bool = True) -> Waits[None]:
        """Do as the parent says, until the shares stand. It may have our bids already."""
        transport = self._peers
        if bidding:
            transport.send(parent, (yield from self.bid()))
        while not self.committed:
            [order] = yield from transport.gather([parent], object)
            match order:
                case m.Trial() | m.Floor():
                    transport.send(parent, (yield from self.bid(order)))
                case m.Probe():
                    if not 0 <= order.level <= self._shared:
                        raise ProtocolError("the parent probes a group that it is not in")
                    loads, *inner = yield from self._probe(order, self._shared)
                    transport.send(parent, m.Loads(loads, inner))
                case m.Marks():
                    if (finding := (yield from self.descend(order))) is not None:
                        transport.send(parent, finding)
                case m.Split():
                    self.split(order.loads)
                case m.Commit():
                    self.commit(order)
                case _:
                    raise ProtocolError(f"the parent sent {type(order).__name__} out of turn")

    def bid(self, trial: m.Trial | m.Floor | None = None) -> Waits[m.Bids]:
        """With no `trial`, the first bids, which every node makes unasked."""
        if isinstance(trial, m.Floor) or (trial and trial.kind in ("loose", "firm")):
            self._send_down(trial)
            for bidder in self.bidders:
                if isinstance(trial, m.Floor):
                    bidder.start_from(trial.share)
                else:
                    bidder.loosen(loose=trial.kind == "loose")
            self.searched, self.relaxed, self._trial, trial = True, None, m.Trial("running"), None
        elif trial is not None and trial.kind == "yielding":
            self._send_down(trial)
            self.yielding, self.searched, trial = True, True, None
        elif trial is not None:
            self._send_down(trial)
            if trial.keep:
                self._keep()
            self._trial, self._marked = trial, False
            for bidder in self.bidders:
                bidder.begin(trial)
        below = yield from self._peers.gather(self._children, m.Bids)
        self._check(below)
        if trial is None:
            return self._first_bids(below)
        self._add_up(below)
        if trial.kind == "relaxed" and self.relaxed is None:
            self.relaxed, self._relaxed_bids = self._levels, below
        fits = self._levels.fits and all(bids.fits for bids in below)
        return m.Bids([m.Bid(ladder) for ladder in self._levels.ladders], fits)

    def find_mark(self, level: int, ladder: Ladder, load: float) -> Waits[Mark]:
        """The mark at which the group at a level takes a load. This node must be its head."""
        self._tried[level] = min(max(load, ladder.base), ladder.top)
        priority = ladder.priority_at(load)
        search = find_clearing(ladder.rung(priority), load)
        try:
            points = next(search)
            while True:
                loads, *_ = yield from self._probe(m.Probe(points, level, priority), level)
                points = search.send(loads)
        except StopIteration as found:
            return Mark(priority, found.value)

    def descend(self, order: m.Marks) -> Waits[m.Finding | None]:
        marks = self._fitting(order.levels)
        for level in range(len(marks), len(self._groups) + 1):
            marks.append((yield from self._inner_mark(level, marks[-1])))
        for child, bids in zip(self._children, self._first, strict=True):
            self._peers.send(
                child, m.Marks(marks[: len(bids.levels)], order.final, order.direction)
            )
        self._marked = True
        for bidder in self.bidders:
            bidder.take(marks[-1], self._scale)
        if self._levels is self.relaxed:
            self._relaxed_marks = marks
        if order.final:
            if order.direction is None:
                self._keep()
            else:
                for bidder in self.bidders:
                    bidder.confirm(marks[-1])
            self.committed, self.direction, self._held = True, order.direction, self._tried
            return None
        own = [bidder.finding() for bidder in self.bidders]
        return add_findings([*own, *(yield from self._peers.gather(self._children, m.Finding))])

    def split(self, loads: Sequence[float]) -> None:
        """Share loads out within everybody's reach, as near to the relaxed optimum as it allows."""
        loads, marks, relaxed = self._fitting(loads), self._relaxed_marks, self.relaxed
        if relaxed is None or not marks:
            raise ProtocolError("the parent splits before the relaxed trial")
        given: list[list[float]] = [[] for _ in self._children]
        for level, mark in enumerate(marks):
            takers = [k for k, bids in enumerate(self._first) if level < len(bids.levels)]
            wishes = [self._relaxed_bids[k].levels[level].ladder.load(mark) for k in takers]
            if inner := relaxed.heads.get(level + 1):
                wishes.append(inner.outside.load(mark))
            elif level == len(self._groups):
                wishes += [bidder.relaxed.share(mark, 0.0) for bidder in self.bidders]
            wishes = [self.steps.down(wish) for wish in wishes]
            parts = split(loads[level], self._parts[level], self._sums[level], wishes)
            for k, load in zip(takers, parts, strict=False):
                given[k].append(load)
            if inner:
                loads.append(parts[-1])
            elif level == len(self._groups):
                for bidder, load in zip(self.bidders, parts[len(takers) :], strict=True):
                    bidder.lean(load)
        for child, its in zip(self._children, given, strict=True):
            self._peers.send(child, m.Split(its))

    def commit(self, order: m.Commit) -> None:
        self._send_down(order)
        if order.keep:
            self._keep()
        if self.final is None:
            raise ProtocolError("the parent commits before any trial is kept")
        self.committed = self.searched = True
        self._held = self._kept

    def trim(self, order: m.Trim) -> None:
        """Lower at once, by the tables at hand. This waits for nothing, and asks nothing."""
        if self.incumbent is None or (order.early and self.committed):
            return
        marks = self._fitting(order.levels)
        for level in range(len(marks), len(self._groups) + 1):
            outer = marks[-1]
            head = ((outer.relaxed and self.relaxed) or self.incumbent).heads[level]
            load = self.steps.down(order.groups.get(head.key, self._limits_of(head.key)[2]))
            if outer != UNBOUND:
                load = min(load, head.outside.load(outer))
                if outer.clearing.short and outer.clearing.low == ALL_AT_MIN:
                    load = min(load, head.inside.base)  # a max comes before the group's min
            relaxed = self.relaxed.heads[level].inside if self.relaxed else None
            marks.append(self.trim_mark(level, head.inside, relaxed, load, outer.relaxed))
        for child, bids in zip(self._children, self._first, strict=True):
            self._peers.send(child, m.Trim(marks[: len(bids.levels)], order.groups, order.early))
        for bidder in self.bidders if marks[-1] != UNBOUND else ():
            self._lower(bidder.trimmed(marks[-1], self._scale))

    def trim_mark(
        self, level: int, ladder: Ladder, relaxed: Ladder | None, load: float, is_relaxed: bool
    ) -> Mark:
        """Nobody moves while what is held fits, and nobody stops while the minimums do.

        Tables give other shares than are held, even for the same load: they know no whole steps,
        and may be sketches. Until a commit nothing rises, and after it the root trims again.
        """
        if not exceeds(self._held.get(level, math.inf), load):
            return UNBOUND
        if relaxed is not None and exceeds(ladder.base, load, ladder.size):
            return read_mark(relaxed, load, relaxed=True)
        return read_mark(ladder, load, relaxed=is_relaxed)

    @property
    def _scale(self) -> float:
        """The total, as far as its rounding can reach the bidders through their groups."""
        highs = (max(abs(self._limits_of(key)[2]), 1.0) for key in self._groups)
        return min(abs(self.limits.total), SPREAD * min(highs, default=math.inf))

    def _check(self, below: Sequence[m.Bids]) -> None:
        depths = [len(bids.levels) for bids in below]
        if any(not 0 < depth <= len(self._groups) + 1 for depth in depths):
            raise ProtocolError("a child bids for groups that it does not share with us")
        if self._first and depths != [len(bids.levels) for bids in self._first]:
            raise ProtocolError("a child has changed its groups")

    def _first_bids(self, below: list[m.Bids]) -> m.Bids:
        self._first = below
        stoppers = sum(b.stops for b in self.bidders) + sum(b.stoppers for b in below)
        over = any(bids.over for bids in below)
        broken = any(bids.broken for bids in below)
        self.staying = any(b.stays for b in self.bidders) or any(bids.staying for bids in below)
        depth, self.final, self._sums = len(self._groups), None, {}
        self._parts = [[] for _ in range(depth + 1)]
        held = [0.0] * (depth + 1)
        for bids in below:
            for level, bid in enumerate(bids.levels):
                self._parts[level].append(bid.reach or Reach([(bid.ladder.base, bid.ladder.top)]))
                held[level] += bid.held
        self._parts[depth] += [bidder.reach for bidder in self.bidders]
        held[depth] += math.fsum(bidder.held for bidder in self.bidders)
        self._bounds = []
        for level in range(depth, self._shared, -1):
            key, low, high = self._limits_of(self._groups[level - 1])
            reach = self._sum_up(level).clipped(low, high)
            broken = broken or exceeds(reach.least, high)
            over = over or exceeds(held[level], high)
            if stoppers:  # limits that nothing can meet exactly would only weaken the relaxation
                # A trim must still be able to take a relaxed table below those that stay.
                low, high = low if self.staying else reach.least, reach.most
            # A limit that cannot be kept in any trial must not count against each of them.
            self._bounds.insert(0, (key, min(low, reach.most), max(high, reach.least)))
            self._parts[level - 1].append(reach)
            held[level - 1] += held[level]
        self.reaches = [self._sum_up(level) for level in range(self._shared + 1)]
        # Outside a site, bids do not tell what is held. Along a path, the others' bids are old.
        if not self._held and all(bid.reach for bids in below for bid in bids.levels):
            self._held = dict(enumerate(held))
        self._add_up(below)
        self.incumbent = levels = self._levels
        own = [m.Bid(*bid) for bid in zip(levels.ladders, self.reaches, held, strict=False)]
        fits = levels.fits and all(bids.fits for bids in below)
        return m.Bids(own, fits, stoppers, over, broken, self.staying)

    def _sum_up(self, level: int) -> Reach:
        useful = min(
            [self.limits.total, *(self._limits_of(key)[2] for key in self._groups[:level])]
        )
        self._sums[level] = running_sums(self._parts[level], self.steps.size or 0.0, useful)
        return self._sums[level][-1]

    def _add_up(self, below: Sequence[m.Bids]) -> None:
        parts: list[list[Ladder]] = [[] for _ in range(len(self._groups) + 1)]
        parts[-1] += [bidder.curve.ladder for bidder in self.bidders]
        for bids in below:
            for level, bid in enumerate(bids.levels):
                parts[level].append(bid.ladder)
        self._levels = Levels(parts, self._bounds, self.limits.total, sent=not self._is_root)

    def _inner_mark(self, level: int, outer: Mark) -> Waits[Mark]:
        head, clearing = self._levels.heads[level], outer.clearing
        if head.outside.exact:
            load, free = head.outside.load(outer), head.inside.load(outer)
        else:
            ends, *_ = yield from self._probe(
                m.Probe([clearing.low, clearing.high], level, outer.priority), level
            )
            free = mix(ends[0][0], ends[1][0], clearing.fraction)
            load = mix(_clip(head, ends[0])[0], _clip(head, ends[1])[0], clearing.fraction)
        self._tried[level] = load
        by = head.key if head.binds(load) else outer.by
        if abs(free - load) <= 1e-14 * abs(load):
            return outer._replace(by=by)
        return (yield from self.find_mark(level, head.inside, load))._replace(by=by)

    def _probe(self, probe: m.Probe, deepest: int) -> Waits[list[list[Load]]]:
        """The true loads from the probe's level to `deepest`, with deeper groups in them."""
        asked = [
            c
            for c, b in zip(self._children, self._first, strict=True)
            if probe.level < len(b.levels)
        ]
        for child in asked:
            self._peers.send(child, probe)
        parts: list[list[list[Load]]] = [
            [[(0.0, 0.0)] * len(probe.points)] for _ in range(len(self._groups) + 1)
        ]
        for bidder in self.bidders:
            loads = [bidder.curve.load(probe.priority, point) for point in probe.points]
            parts[-1].append([(load, abs(load)) for load in loads])
        for answer in (yield from self._peers.gather(asked, m.Loads)):
            columns = [answer.loads, *answer.inner]
            for part, column in zip(parts[probe.level :], columns, strict=False):
                if len(column) != len(probe.points):
                    raise ProtocolError("a child answers for other points than were probed")
                part.append(column)
        for level in range(len(self._groups), deepest, -1):
            parts[level - 1].append(self._group_loads(level, probe, add_loads(parts[level])))
        return [add_loads(part) for part in parts[probe.level : deepest + 1]]

    def _group_loads(self, level: int, probe: m.Probe, loads: list[Load]) -> list[Load]:
        """A probe must see the very loads that `_inner_mark` will give the group."""
        head = self._levels.heads[level]
        if head.outside.exact:
            return [(load, abs(load)) for load in head.outside.loads(probe.priority, probe.points)]
        return [_clip(head, load) for load in loads]

    def _keep(self) -> None:
        if not self._marked:
            raise ProtocolError("the parent keeps a trial that gave no shares")
        self.final, self._kept = self._levels, dict(self._tried)
        if self._trial.kind != "steps":
            self.incumbent = self._levels
        for bidder in self.bidders:
            bidder.keep()

    def _limits_of(self, key: str) -> tuple[str, float, float]:
        if key not in self.limits.groups:
            raise ProtocolError(f"the plan has no group {key}")
        low, high = self.limits.groups[key]
        high = self.steps.down(high)
        return (
            key,
            -math.inf if low is None or self.yielding else min(self.steps.up(low), high),
            high,
        )

    def _fitting(self, levels: Sequence[_T]) -> list[_T]:
        if len(levels) != self._shared + 1:
            raise ProtocolError("the parent speaks of groups that it does not share with us")
        return list(levels)

    def _send_down(self, message: m.TreeMessage) -> None:
        for child in self._children:
            self._peers.send(child, message)


def _clip(head: Head, load: Load) -> Load:
    clipped = min(max(load[0], head.outside.base), head.outside.top)
    return load if abs(clipped - load[0]) <= 1e-15 * head.outside.size else (clipped, abs(clipped))
