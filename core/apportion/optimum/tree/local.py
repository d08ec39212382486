"""Runs the nodes' own search in one place, with a node for each group."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import TypeVar

from apportion.model.steps import Steps
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.messages import Decision, Limits, TreeMessage, Trim, Waits
from apportion.optimum.tree.coordinator import Coordinator
from apportion.optimum.tree.node import TreeNode

_T = TypeVar("_T")
_Chain = tuple[str, ...]


class _LocalTransport:
    """One node's end of its links. A child runs as soon as it is waited for."""

    def __init__(self, chain: _Chain, transports: dict[_Chain, "_LocalTransport"]) -> None:
        self.inbox: dict[_Chain, deque[TreeMessage]] = defaultdict(deque)
        self.running: Waits[None] | None = None
        self._chain, self._transports = chain, transports
        transports[chain] = self

    def send(self, peer: _Chain, message: TreeMessage) -> None:
        if isinstance(message, Trim):  # there is no device to lower meanwhile
            return
        other = self._transports[peer]
        other.inbox[self._chain].append(message)
        if len(peer) > len(self._chain):
            other.run()

    def gather(self, peers: Sequence[_Chain], kind: type[_T]) -> Waits[list[_T]]:
        answers: list[_T] = []
        for peer in peers:
            while not self.inbox[peer]:
                yield
            answer = self.inbox[peer].popleft()
            assert isinstance(answer, kind)
            answers.append(answer)
        return answers

    def run(self) -> None:
        assert self.running is not None
        next(self.running, None)


def negotiate(
    bidders: Sequence[Bidder], homes: Sequence[_Chain], limits: Limits, steps: Steps
) -> Decision:
    """`homes` has the keys of each bidder's groups, outermost first. Each is left its `best`."""
    members: dict[_Chain, list[Bidder]] = defaultdict(list)
    for bidder, home in zip(bidders, homes, strict=True):
        members[home].append(bidder)
    children: dict[_Chain, list[_Chain]] = defaultdict(list)
    transports: dict[_Chain, _LocalTransport] = {}
    _LocalTransport((), transports)
    # As in a cluster, a group without members has no node, and so no say in the others' shares.
    peopled = {key: home[: depth + 1] for home in members for depth, key in enumerate(home)}
    chains = sorted(
        (peopled[key] for key in limits.groups if key in peopled), key=len, reverse=True
    )
    for chain in chains:
        children[chain[:-1]].append(chain)
        _LocalTransport(chain, transports)

    def node(chain: _Chain) -> TreeNode[_Chain]:
        shared, transport = max(len(chain) - 1, 0), transports[chain]
        return TreeNode(members[chain], chain, shared, children[chain], transport, limits, steps)

    for chain in chains:  # the innermost first, so that every node finds its children's bids
        transports[chain].running = node(chain).follow(chain[:-1])
        transports[chain].run()
    try:
        next(Coordinator(node(()), len(bidders)).lead())
    except StopIteration as found:
        decision: Decision = found.value
        return decision
    raise AssertionError("the root waited, though every child answers at once")
