"""A negotiation's consensus messages, as its generators send them and wait for them."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeVar

from apportion.model.errors import ProtocolError
from apportion.optimum.curves.ladder import Ladder, Mark
from apportion.optimum.curves.supply import Clearing
from apportion.optimum.messages import Bid, Bids, Direction, Marks, Waits
from apportion.protocol.wire.link import CutDown, Step, TableUp

_MOST_QUEUED = 4

_T = TypeVar("_T")


class OutOfTurn(ProtocolError):
    """A neighbour has sent what the protocol has no place for at this point."""


class Mailbox:
    """Outside a `site`, it speaks the first release's forms wherever they can say the same."""

    def __init__(self, peers: Sequence[str], send: Callable[[str, Step], None], site: bool) -> None:
        self._inbox: dict[str, deque[Step]] = {peer: deque() for peer in peers}
        self._expected: Sequence[str] = ()
        self._send, self._site = send, site

    @property
    def waiting_for(self) -> list[str]:
        return [peer for peer in self._expected if not self._inbox[peer]]

    def send(self, peer: str, step: Step) -> None:
        self._send(peer, step if self._site else _in_plain_form(step))

    def receive(self, peer: str, step: Step) -> None:
        if len(self._inbox[peer]) >= _MOST_QUEUED:
            raise OutOfTurn(f"{peer} sent {step.step} out of turn")
        if self._site and isinstance(step, TableUp | CutDown):
            raise ProtocolError(f"{peer} does not know that this cluster is a site")
        self._inbox[peer].append(_in_general_form(step))

    def first_of(self, peers: Sequence[str]) -> Waits[list[str]]:
        """Wait until any of these peers has sent something, and return those that have."""
        self._expected = peers
        while not (ready := [peer for peer in peers if self._inbox[peer]]):
            yield
        self._expected = ()
        return ready

    def gather(self, peers: Sequence[str], kind: type[_T]) -> Waits[list[_T]]:
        self._expected = peers
        for peer in peers:
            while not self._inbox[peer]:
                yield
        self._expected = ()
        return [expect(self._inbox[peer].popleft(), kind, peer) for peer in peers]


def expect(step: object, kind: type[_T], peer: str) -> _T:
    if not isinstance(step, kind):
        raise OutOfTurn(f"{peer} sent {getattr(step, 'step', step)} out of turn")
    return step


def _in_plain_form(step: Step) -> Step:
    if type(step) is Bids and len(step.levels) == 1 and not step.stoppers:
        if (ladder := step.levels[0].ladder).rungs.keys() <= {0}:
            rows = ladder.rungs.get(0, [])
            return TableUp(rows=rows, base=ladder.base, size=ladder.size, exact=ladder.exact)
    elif type(step) is Marks and len(step.levels) == 1 and step.final:
        priority, at, by, _ = step.levels[0]
        if priority == 0 and by is None:
            return _cut_down(at, step.direction)
    return step


@lru_cache(maxsize=2)
def _cut_down(at: Clearing, direction: Direction | None) -> CutDown:
    """It is the same for all children, and for all nodes of a process."""
    return CutDown(
        low=at.low, high=at.high, fraction=at.fraction, direction=direction, price=at.price
    )


def _in_general_form(step: Step) -> Step:
    if type(step) is TableUp:
        rungs = {0: step.rows} if step.rows else {}
        return Bids([Bid(Ladder(step.base, step.size, step.exact, rungs))])
    if type(step) is CutDown:
        clearing = Clearing(step.low, step.high, step.fraction, step.price)
        return Marks([Mark(0, clearing)], True, step.direction)
    return step
