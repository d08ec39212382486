"""Solves a site in one place, by running the nodes' own search with a node for each group."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import TypeVar

from apportion.model.agent import Agent
from apportion.model.constraints import constraints_of
from apportion.model.names import key_of
from apportion.model.result import Allocation, Result, binding_limit, group_result
from apportion.model.scenario import Scenario
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.decimals import add_shares, tidy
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


def solve_site(
    scenario: Scenario,
    agents: Sequence[Agent],
    total: float,
    held: Mapping[str, float] | None = None,
) -> Result:
    """`held` is what agents hold now: between equal choices, those who run keep running."""
    nesting, steps, held = scenario.nesting, scenario.steps, held or {}
    bidders = [Bidder(agent, k, held.get(agent.id, 0.0), steps) for k, agent in enumerate(agents)]
    decision = _negotiate(scenario, bidders, total)
    shares = {key_of(bidder.agent.id): bidder.best for bidder in bidders}
    rows = constraints_of(scenario.groups, ((agent.id, agent.group) for agent in agents))
    groups = {
        row.id: group_result(row, add_shares(row.terms(shares)), steps) for row in rows.values()
    }
    short = decision.missed > 0 or (decision.missed < 0 and scenario.total_is == "exact")
    short = short or any(group.over or group.under for group in groups.values())
    allocations = {}
    for bidder in bidders:
        agent, share = bidder.agent, bidder.best
        limit = binding_limit(share, *steps.within(agent.min, agent.max), can_stop=agent.can_stop)
        marginal = None if limit == "off" else agent.marginal(share)
        bound_by = None if bidder.by is None else nesting.groups[bidder.by].id
        allocation = Allocation(share, limit, agent.min, agent.max, marginal)
        allocations[agent.id] = allocation.placed(agent.group, bound_by)
    return Result(
        state="short" if short else "settled",
        total=total,
        allocated=add_shares([bidder.best for bidder in bidders]),
        cost=tidy(math.fsum(bidder.agent.charge(bidder.best) for bidder in bidders)),
        price=decision.price,
        unit=scenario.unit,
        agents=allocations,
        groups=groups,
        gap=decision.gap,
        site=scenario.is_site,
        ceiling=scenario.total_is == "ceiling",
    )


def _negotiate(scenario: Scenario, bidders: Sequence[Bidder], total: float) -> Decision:
    nesting = scenario.nesting
    limits = Limits(
        total, {key: (group.min, group.max_on(None)) for key, group in nesting.groups.items()}
    )
    members: dict[_Chain, list[Bidder]] = defaultdict(list)
    for bidder in bidders:
        members[nesting.chain(bidder.agent.group)].append(bidder)
    children: dict[_Chain, list[_Chain]] = defaultdict(list)
    transports: dict[_Chain, _LocalTransport] = {}
    _LocalTransport((), transports)
    # As in a cluster, a group without members has no node, and so no say in the others' shares.
    peopled = {key for chain in members for key in chain}
    chains = [
        nesting.chain(nesting.groups[key].id) for key in nesting.inside_out() if key in peopled
    ]
    for chain in chains:
        children[chain[:-1]].append(chain)
        _LocalTransport(chain, transports)

    def node(chain: _Chain) -> TreeNode[_Chain]:
        shared, transport = max(len(chain) - 1, 0), transports[chain]
        return TreeNode(
            members[chain], chain, shared, children[chain], transport, limits, scenario.steps
        )

    for chain in chains:  # the innermost first, so that every node finds its children's bids
        transports[chain].running = node(chain).follow(chain[:-1])
        transports[chain].run()
    try:
        next(Coordinator(node(()), len(bidders)).lead())
    except StopIteration as found:
        decision: Decision = found.value
        return decision
    raise AssertionError("the root waited, though every child answers at once")
