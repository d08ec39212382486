"""The newest plan and seat that a node has been given. An older one never takes their place."""

from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.codec import Dropped, Stamp
from apportion.protocol.wire.control import Plan, Seat
from apportion.protocol.wire.stored import NodeMemory


class PlanCache:
    def __init__(self, key: str, store: StateStore[NodeMemory]) -> None:
        self.plan: Plan | None = None
        self.seat: Seat | None = None
        self.newest_plan: Stamp | None = None
        self._newest_seat: Stamp | None = None
        self.layout_saved_by = 0  # the token of the save that rules older layouts out
        self.occupant: str | None = None  # the incarnation that the last seat was made for
        self._key, self._store = key, store

    @property
    def seated(self) -> tuple[Plan, Seat] | None:
        """The plan, if this node has a seat in it."""
        plan, seat = self.plan, self.seat
        return (
            (plan, seat) if plan and seat and seat.member and seat.layout == plan.layout else None
        )

    @property
    def stamp_to_pass(self) -> Stamp | None:
        """What an orchestrator that remembers nothing must pass for its word to be taken here."""
        saved = self._store.latest.plan if self.newest_plan is None else None
        return max(filter(None, (self._newest_seat, saved)), default=None)

    def take_plan(self, plan: Plan) -> Plan:
        """Returns the plan as it now stands. Raises Dropped for an old one."""
        floor, last = self.newest_plan or self._store.latest.plan, self.plan
        if floor is not None and plan.stamp < floor:
            raise Dropped("stale")
        if last and last.stamp == plan.stamp and last.is_below(plan):
            plan = last
        # After a restart, the broker may offer an older plan. That is harmless only if it has the
        # same members and no higher limit, so the stamp is saved whenever that ceases to be so.
        if last is None or last.layout != plan.layout or _is_tighter(plan, last):
            self._store.note(plan=plan.stamp)
            if last is None or last.layout != plan.layout:
                self.layout_saved_by = self._store.saves
        self.plan, self.newest_plan = plan, plan.stamp
        return plan

    def take_seat(self, seat: Seat) -> None:
        if self._newest_seat is not None and seat.layout < self._newest_seat:
            raise Dropped("stale")
        last = self.seat
        if last and seat.member and last.layout == seat.layout and seat.edition < last.edition:
            raise Dropped("stale")
        tree = seat.tree
        if len(set(tree)) < len(tree) or not set(tree) <= set(seat.neighbours) - {self._key}:
            raise Dropped("malformed", "its tree is not made of its links")
        if seat.shared > len(seat.groups) or (seat.shared and seat.parent is None):
            raise Dropped("malformed", "it shares groups that it does not have")
        self.seat, self._newest_seat = seat, seat.layout
        self.occupant = seat.incarnation or self.occupant

    def forget(self) -> None:
        self.plan = self.seat = None


def _is_tighter(plan: Plan, last: Plan) -> bool:
    issued = last.model_copy(update={"lowered": None}) if last.lowered else last
    return plan.stamp != last.stamp and plan.is_below(issued)
