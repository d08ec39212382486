"""Every topic of a cluster: who publishes on it, what, and whether the broker retains that.

The manual's reference is made from this, and a test holds simulated clusters to it. No running
part imports it. A level in angle brackets stands for any one level.
"""

from typing import Literal, NamedTuple

from apportion.protocol.wire import topics as t


class Topic(NamedTuple):
    pattern: str
    sender: str
    retained: Literal["yes", "no", "may be"]
    payload: str


def _agent(leaf: str) -> str:
    return t.agent("<id>", leaf)


def _request(pattern: str, payload: str) -> Topic:
    return Topic(pattern, "anyone", "may be", payload)


OUTPUTS = (
    Topic(t.STATUS, "orchestrator", "yes", "JSON: the cluster's status"),
    Topic(
        _agent(t.SHARE),
        "node; orchestrator while that is missing",
        "yes",
        "a number: the share, or with kinds the capacity used",
    ),
    Topic(t.kind_share("<id>", "<kind>"), "likewise", "yes", "a number: the share of one kind"),
    Topic(_agent(t.DRAW), "node", "yes", "a number: what its device takes; cleared when stale"),
    Topic(_agent(t.PRESENCE), "node", "yes", "JSON whose `state` is `online`, `offline` or `left`"),
    Topic(t.orchestrator(t.PRESENCE), "orchestrator", "yes", "likewise"),
)

REQUESTS = (
    _request(t.TOTAL_SET, 'a number, or `{"total": 9}`'),
    _request(t.total("<kind>", t.SET), "likewise"),
    _request(
        _agent(t.SET),
        'JSON with any of `min`, `max`, `cost`, `hears` and `"kinds": {"haul": {"max": 10}}`',
    ),
    _request(
        t.group("<id>", t.SET),
        'a number for the max, or JSON with `min` or `max`, which may be `{"L2": 20}`',
    ),
    _request(t.limit("<id>", t.SET), "likewise, without phases"),
    _request(t.GUESTS_SET, '`{"forget": "r7"}`, as `apportion forget`'),
    Topic(t.RELOAD, "anyone", "no", "`{}`, as `apportion reload`"),
)

REPLIES = tuple(
    Topic(t.reply_to(request.pattern), "who was asked", "no", "a `Reply`") for request in REQUESTS
)

INNER = (
    Topic(t.PLAN, "orchestrator", "yes", "the total and the settings"),
    Topic(
        _agent(t.SEAT),
        "orchestrator",
        "yes",
        "a node's neighbours and scenario entry; also answers to heartbeats",
    ),
    Topic(t.ROSTER, "orchestrator", "yes", "all agents and links"),
    Topic(t.link("<from>", "<to>"), "node", "no", "the method's messages"),
    Topic(_agent(t.REPORT), "node", "yes", "its confirmed share, limits and marginal cost"),
    Topic(_agent(t.TRACE), "node", "yes", "its share and cost, round by round"),
    Topic(_agent(t.BEAT), "node", "no", "heartbeats"),
    Topic(t.orchestrator(t.BEAT), "orchestrator", "no", "heartbeats"),
    Topic(f"{t.REPLICA}<n>/{t.BEAT}", "each of three orchestrators", "no", "heartbeats and votes"),
    Topic(_agent(t.MEMORY), "node", "yes", "its live changes"),
    Topic(t.orchestrator(t.MEMORY), "orchestrator", "yes", "its live changes"),
)

ALL = (*OUTPUTS, *REQUESTS, *REPLIES, *INNER)
