"""The state of a cluster, put together from its plan and its members' reports.

The orchestrator and every observer use this one account, so it does not depend on the
orchestrator being up. Each message costs constant time.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import TypedDict

from apportion.model.constraints import kind_row
from apportion.model.names import key_of
from apportion.model.phases import Phase
from apportion.model.result import (
    Allocation,
    FeedResult,
    GroupResult,
    LimitResult,
    ReplicatorResult,
    Result,
    State,
    Stats,
    binding_limit,
    exceeds,
    row_results,
)
from apportion.optimum.decimals import add_shares, tidy
from apportion.protocol.wire.codec import Dropped, decode_number
from apportion.protocol.wire.control import (
    Beat,
    MeterState,
    Outcome,
    Plan,
    Replicated,
    Report,
    Roster,
)
from apportion_orchestrator.control.outcome import replicated, warnings
from apportion_orchestrator.control.weights import Weights


class CommonFields(TypedDict):
    """What the status and the result both say."""

    state: State
    revision: int
    total: float | None
    allocated: float
    cost: float | None
    price: float | None
    gap: float | None
    shortfall: float
    silent: list[str]
    silent_devices: list[str]
    stuck: list[str]
    overdrawn: list[str]
    dead_links: list[tuple[str, str]]
    unreachable: list[str]
    cost_errors: dict[str, str]
    totals: dict[str, float]
    placed: dict[str, float]
    prices: dict[str, float | None]
    unmet: list[str]
    blocking: list[str]
    converged: bool


class Monitor:
    def __init__(self, *, tidy: bool = True) -> None:
        """A `tidy` one forgets, with each roster, those that are neither on it nor running.

        An observer must: the first release's orchestrator clears no topics of those who left.
        """
        self._tidy = tidy
        self.plan: Plan | None = None
        self.roster: Roster | None = None
        self.members: dict[str, str] = {}  # key: name
        self.revision = 0
        self.reports: dict[str, Report] = {}
        self.presences: dict[str, Beat] = {}
        self.shares: dict[str, float] = {}
        self.kind_shares: dict[str, dict[str, float]] = {}  # by the keys of agent and kind
        self.draws: dict[str, float] = {}
        self.meters: Mapping[str, MeterState] = {}  # by row, as the orchestrator tells of them
        self.weights = Weights(None)
        self.unheard: set[str] = set()  # kept current by whoever listens to the beats
        self._confirmed: set[str] = set()
        self._decided: set[str] = set()
        self._offline: set[str] = set()
        self.replicated: Replicated | None = None
        self._missed: bool | None = None  # whether a row is off its limits

    def take_plan(self, plan: Plan) -> None:
        last, self.plan = self.plan, plan
        if last is None or plan.stamp != last.stamp:
            self._recount()

    def take_roster(self, roster: Roster) -> None:
        self.roster = roster
        self.members = {key_of(name): name for name in roster.members}
        self.weights = Weights(roster)
        if self._tidy:
            running = {key for key, beat in self.presences.items() if beat.state == "online"}
            known = {*self.reports, *self.presences, *self.shares, *self.kind_shares, *self.draws}
            for key in known - running - set(map(key_of, roster.missing)):
                self.forget(key)
        self._recount()

    def take_report(self, key: str, report: Report) -> None:
        self.reports[key] = report
        self._count(key)

    def take_presence(self, key: str, presence: Beat) -> None:
        self.presences[key] = presence
        self._count(key)

    def take_kind_share(self, key: str, kind: str, share: float) -> None:
        self.kind_shares.setdefault(key, {})[kind] = share

    def take_draw(self, key: str, payload: bytes) -> float | None:
        """What is no number leaves the draw unknown."""
        self.draws.pop(key, None)
        with contextlib.suppress(Dropped):
            self.draws[key] = decode_number(payload)
        return self.draws.get(key)

    def take_replicated(self, told: Replicated | None) -> None:
        """From the status. The reports tell of the replicator only while its revision stands."""
        if told is not None and (
            self.replicated is None or told.revision > self.replicated.revision
        ):
            self.replicated = told

    def forget(self, key: str) -> None:
        """An agent's retained topics are being cleared."""
        if key not in self.members:
            for known in (self.reports, self.presences, self.shares, self.kind_shares, self.draws):
                known.pop(key, None)

    @property
    def decided(self) -> bool:
        """Whether the plan has brought every member a share."""
        return len(self._decided) == len(self.members)

    @property
    def orphaned(self) -> bool:
        """Whether all nodes that had reached the revision have restarted, and so lost count."""
        if self.plan is None or self.revision == self.plan.stamp.revision:
            return False
        return not any(
            report.revision == self.revision and report.incarnation == presence.incarnation
            for key in self.members
            if (report := self.reports.get(key)) and (presence := self.presences.get(key))
        )

    @property
    def confirmed(self) -> int:
        return len(self._confirmed)

    @property
    def unfinished(self) -> bool:
        """Whether the revision waits for a member."""
        return len(self._confirmed) < len(self.members)

    def is_over(self, total: float) -> bool:
        """Whether more is held than a total, or a row's max, allows."""
        return exceeds(self.allocated, total) or bool(self.over)

    @property
    def silent(self) -> list[str]:
        away, suspects = self._offline | self.unheard, self.roster.suspects if self.roster else []
        members = [name for key, name in self.members.items() if key in away] if away else []
        return members + suspects

    @property
    def state(self) -> State:
        if not self.plan or not self.roster or not self.members or self._offline:
            return "waiting"
        if self.unheard and not self.members.keys().isdisjoint(self.unheard):
            return "waiting"
        if self.plan.only_lowers:
            return "waiting"
        if epoch := self.plan.epoch:
            spare = (
                epoch.level == (2, 1.0) and self.plan.site is not None and self.plan.site.ceiling
            )
            short = epoch.open and epoch.short and not spare
            return "short" if short and not self.unfinished else "trading"
        if self.roster.layout != self.plan.layout or len(self._confirmed) < len(self.members):
            return "negotiating"
        outcome = None if self.plan.lowered else self.outcome
        if outcome is None:
            return "negotiating"
        if self._missed is None:  # this visits every agent, and a settled cluster is asked often
            groups, limits = self._rows(None)
            under = any(row.under for row in (*groups.values(), *limits.values()))
            self._missed = under or bool(self.over or outcome.unmet) or not outcome.converged
            if self.plan.replicator.rounds and outcome.replicated:
                reports = {name: self.reports[key] for key, name in self.members.items()}
                self.replicated = replicated(outcome, self.revision, reports)
        return "short" if outcome.short or self._missed else "settled"

    @property
    def over(self) -> list[str]:
        """The ids of the rows, and the kinds, that hold more than their max."""
        if self.plan is None or not (limits := self.plan.groups):
            return []
        return [
            self._id(key)
            for key, held in self._sums().items()
            if key in limits and exceeds(held, limits[key].max)
        ]

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.plan.site.kinds if self.plan and self.plan.site else ()

    @property
    def outcome(self) -> Outcome | None:
        """The root's account of this revision, once it has confirmed its share."""
        roster = self.roster
        if self.plan is not None and self.plan.epoch is not None:
            return None
        if roster is None or roster.root is None or roster.root >= len(roster.members):
            return None
        root = key_of(roster.members[roster.root])
        return self.reports[root].outcome if root in self._confirmed else None

    @property
    def allocated(self) -> float:
        return add_shares(self.weights.in_total(self._held()))

    def final_outcome(self, state: State) -> Outcome | None:
        """The outcome, unless a cluster in this state may still move."""
        return self.outcome if state in ("settled", "short") else None

    def common_fields(
        self, state: State, total: float | None, totals: Mapping[str, float]
    ) -> CommonFields:
        """The orchestrator may know a `state` and totals that no plan shows yet."""
        outcome, allocated = self.final_outcome(state), self.allocated
        sums, prices = self._sums() if totals else {}, outcome.prices if outcome else {}
        shortfall, blocking = 0.0, outcome.blocking if outcome and state == "short" else ()
        if state == "short" and total is not None:
            shortfall = tidy(total - allocated, abs(total))
        reports = [(name, r) for key, name in self.members.items() if (r := self.reports.get(key))]
        silent = self.silent
        devices = [name for name, r in reports if r.why == "silent" and name not in silent]
        return CommonFields(
            state=state,
            revision=self.revision,
            total=total,
            allocated=allocated,
            cost=tidy(outcome.cost) if outcome else None,
            price=outcome.price if outcome else None,
            gap=outcome.gap if outcome else None,
            shortfall=shortfall,
            silent=silent + devices,
            silent_devices=devices,
            stuck=[name for name, report in reports if report.stuck],
            overdrawn=[name for name, report in reports if report.overdrawn],
            dead_links=self.roster.dead_links if self.roster else [],
            unreachable=self.roster.unreachable if self.roster else [],
            cost_errors={name: r.cost_error for name, r in reports if r.cost_error is not None},
            totals=dict(totals),
            placed={kind: sums.get(kind_row(kind), 0.0) for kind in totals},
            prices={kind: prices.get(kind_row(kind)) for kind in totals},
            unmet=[name for key in outcome.unmet if (name := self._id(key))] if outcome else [],
            blocking=[name for key in blocking if (name := self._id(key))],
            converged=outcome is None or outcome.converged,
        )

    def result(self) -> Result | None:
        """None until there is a plan."""
        plan, roster, state = self.plan, self.roster, self.state
        if plan is None or roster is None:
            return None
        outcome = self.final_outcome(state)
        reports = [self.reports[key] for key in self._confirmed]
        names, bounds, (groups, limits) = roster.members, plan.groups, self._rows(outcome)
        total = None if plan.site and plan.site.unbounded else plan.binding.total
        totals = {kind: bounds[row].max for kind in self.kinds if (row := kind_row(kind)) in bounds}
        return Result(
            **self.common_fields(state, total, totals),
            unit=plan.unit,
            agents={
                name: allocation
                for key, name in self.members.items()
                if (allocation := self._allocation(key))
            },
            groups=groups,
            limits=limits,
            site=plan.site is not None,
            ceiling=plan.site is not None and plan.site.ceiling,
            missing=[n for n in roster.missing if n not in {*roster.suspects, *roster.unreachable}],
            reserved={name: share for name, share in roster.missing.items() if share},
            repairs=[(names[i], names[j]) for i, j in roster.repairs if max(i, j) < len(names)],
            warnings=warnings(outcome, plan) if outcome else [],
            replicator=self._replicator() if outcome else None,
            stats=Stats(
                messages=sum(report.messages for report in reports),
                resent=sum(report.resent for report in reports),
                dropped=sum(report.dropped for report in reports),
                seconds=max((report.seconds for report in reports), default=0.0),
            ),
        )

    def _recount(self) -> None:
        self.revision = self.plan.stamp.revision if self.plan else 0
        self._confirmed, self._decided, self._offline = set(), set(), set()
        for key in self.members:
            self._count(key)

    def _count(self, key: str) -> None:
        self._missed = None
        if key not in self.members:
            return
        presence, report = self.presences.get(key), self.reports.get(key)
        self._confirmed.discard(key)
        self._offline.discard(key)
        if presence is not None and presence.state != "online":
            self._offline.add(key)
        if report is None or self.plan is None or report.plan != self.plan.stamp:
            return
        if report.decided:
            self._decided.add(key)
        if report.revision > self.revision:
            self.revision = report.revision
            self._confirmed.clear()
        running = presence is not None and presence.incarnation == report.incarnation
        if report.done and report.revision == self.revision and running:
            self._confirmed.add(key)

    def _share(self, key: str) -> float:
        share = self.reports[key].share if key in self._confirmed else None
        return self.shares.get(key, 0.0) if share is None else share

    def _shares(self, key: str) -> dict[str, float]:
        """By kind."""
        if key in self._confirmed and (shares := self.reports[key].shares) is not None:
            return shares
        told = self.kind_shares.get(key, {})
        return {kind: told[key_of(kind)] for kind in self.kinds if key_of(kind) in told}

    def _held(self) -> dict[str, float]:
        """By key, the members' shares and what is reserved for the others."""
        missing = self.roster.missing if self.roster else {}
        reserved = {key_of(name): share for name, share in missing.items()}
        return reserved | {key: self._share(key) for key in self.members}

    def _sums(self) -> dict[str, float]:
        """What is held in each row."""
        by_kind = []
        if self.kinds and self.roster:
            by_kind = [*self.roster.missing_kinds.values(), *map(self._shares, self.members)]
        terms = self.weights.terms(self._held(), by_kind)
        return {key: add_shares(shares) for key, shares in terms.items()}

    def _rows(
        self, outcome: Outcome | None
    ) -> tuple[dict[str, GroupResult], dict[str, LimitResult]]:
        if self.plan is None or not self.weights.rows:
            return {}, {}
        sums, bounds, prices = self._sums(), self.plan.groups, outcome.prices if outcome else {}
        rows = (
            (replace(row, min=bounds[key].min, max=bounds[key].max), sums[key], prices.get(key))
            for key, row in self.weights.rows.items()
            if key in bounds  # the plan may be of another layout
        )
        groups, limits = row_results(rows, self.plan.steps)
        for key, told in self.meters.items():
            if (row := self.weights.rows.get(key)) and row.owner in groups:
                groups[row.owner] = _with_meter(groups[row.owner], row.phase, told)
        return groups, limits

    def _id(self, key: str) -> str:
        """What users call a row, or nothing for one that is not known."""
        if key in self.weights.rows:
            return self.weights.rows[key].id
        return next((kind for kind in self.kinds if kind_row(kind) == key), "")

    def _allocation(self, key: str) -> Allocation | None:
        report, presence = self.reports.get(key), self.presences.get(key)
        if report is not None:
            low, high = report.min, report.max
        elif presence and presence.terms and presence.terms.limits:
            low, high = presence.terms.limits
        else:
            return None
        share = self._share(key)
        marginal = report.marginal if report and key in self._confirmed else None
        assert self.plan is not None and self.roster is not None
        can_stop = report is not None and report.can_stop
        seen = tidy(share) if self.kinds else share  # a sum, which rounding may keep off its limit
        limit = binding_limit(seen, *self.plan.steps.within(low, high), can_stop=can_stop)
        bound_by = self._id(report.bound_by) if report and report.bound_by else None
        name, phases = self.members[key], self.roster.phases or {}
        allocation = Allocation(share, limit, low, high, marginal).placed(
            self.roster.homes.get(name),
            bound_by or None,
            phases.get(name),
            self._shares(key) if self.kinds else None,
        )
        if key not in self._offline and key not in self.unheard:
            allocation.draw = self.draws.get(key)
            if report is not None:
                allocation.wants = report.wants
                allocation.why, allocation.until = report.why, report.until
        return allocation

    def _replicator(self) -> ReplicatorResult | None:
        if (last := self.replicated) is None:
            return None
        shares = {
            name: report.candidate
            for key, name in self.members.items()
            if (report := self.reports[key]).candidate is not None
            and (report.revision if report.candidate_of is None else report.candidate_of)
            == last.revision
        }
        return ReplicatorResult(**dict(last), shares=shares)


def _with_meter(group: GroupResult, phase: Phase | None, told: MeterState) -> GroupResult:
    """A group's meter does as badly as that of its worst phase."""
    meter = FeedResult(age=told.age, stale=told.stale, trouble=told.trouble)
    meter = max(meter, group.meter or meter, key=lambda m: (m.stale, bool(m.trouble), m.age or 0))
    if phase is None or phase not in group.phases:
        return replace(group, meter=meter, fuse=told.fuse, other=told.other)
    phases = {**group.phases, phase: replace(group.phases[phase], fuse=told.fuse, other=told.other)}
    fullest = max(phases.values(), key=lambda row: row.allocated - row.max)
    return replace(group, meter=meter, phases=phases, fuse=fullest.fuse, other=fullest.other)
