"""One request while it waits for its answer: when to send it again, and what is left of it.

The latest request wins. The broker hands all who listen on a `set` topic the same order, so a
request that follows our own there is later than ours, and no clock is asked. There is no I/O here.
"""

import contextlib
from typing import NamedTuple

from apportion.model.errors import ClusterError, InputError
from apportion.model.names import key_of
from apportion.model.phases import PHASES
from apportion.model.wording import quote
from apportion.protocol.inbox import NO_AGENT_YET, REPLACED
from apportion.protocol.machine import Publish, Received
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import Dropped, decode, decode_number
from apportion.protocol.wire.control import Beat, Plan, Status
from apportion.protocol.wire.election import ReplicaBeat, decode_replica_beat
from apportion.protocol.wire.requests import (
    AgentRequest,
    GroupRequest,
    GuestsRequest,
    LimitRequest,
    ReloadRequest,
    Reply,
    Request,
    TotalRequest,
)

Change = AgentRequest | GroupRequest | TotalRequest | GuestsRequest | ReloadRequest

EARLY_TRIES = 3  # at a node that has just started, and is about to be told of its agent


class Accepted(NamedTuple):
    """`ignored` are the keys that were of no use, and `replaced` the fields set again since."""

    ignored: list[str]
    replaced: list[str]


class PendingRequest:
    def __init__(self, target: str | None, change: Change, request: str) -> None:
        """`target` is the agent, the group, the limit or the kind, if the change is for one."""
        self._target = target
        self._who, branch = "the orchestrator", topics.ORCHESTRATOR
        if isinstance(change, ReloadRequest):
            self.topic = topics.RELOAD
        elif target is None:
            forgets = isinstance(change, GuestsRequest)
            self.topic = topics.GUESTS_SET if forgets else topics.TOTAL_SET
        elif isinstance(change, TotalRequest):
            self.topic = topics.total(key_of(target), topics.SET)
        elif isinstance(change, LimitRequest):
            self.topic = topics.limit(key_of(target), topics.SET)
        elif isinstance(change, GroupRequest):
            self.topic = topics.group(key_of(target), topics.SET)
        else:
            self._who, branch = f"the node of {target}", topics.branch(key_of(target))
            self.topic = f"{branch}/{topics.SET}"
        self._reply_topic = topics.reply_to(self.topic)
        self._presence_topic = f"{branch}/{topics.PRESENCE}"
        self.needed = [self._reply_topic, self._presence_topic]
        self.wanted = [topics.PLAN, self.topic, topics.REPLICA_BEATS]  # access rules may deny these
        if isinstance(change, GroupRequest):
            self.wanted.append(topics.STATUS)
        self._change, self._request = change.model_copy(update={"request": request}), request
        self._fields = _fields_of(change)
        self._replaced: list[str] = []
        self._later: set[str] = set()  # the ids of the requests that replaced them
        self._presence: Beat | None = None
        self._reply: Reply | None = None
        self._early: list[Reply] = []  # refusals for which it is sent again
        self._unit: str | None = None
        self._rowless: str | None = None  # the author of a plan in which no rows overlap
        self._after: tuple[int, int] | None = None
        self.sent = self._redundant = False
        self.echoed = False  # whether the broker has handed our request back to us
        self._lossy = self._passed_over = self._before_groups = self._alone = False

    @property
    def over(self) -> bool:
        """One that is replaced still waits for its answer, as long as that can be on its way."""
        if self._reply is not None or self._has_no_such_row:
            return True
        return self._void and (self._passed_over or not self._online)

    @property
    def dated(self) -> bool:
        """Whether there is no more to hear before it is first sent."""
        return self._after is not None or isinstance(self._change, AgentRequest) or self._alone

    @property
    def is_early(self) -> bool:
        """Whether it was refused by a node that has yet to be told of its agent."""
        return bool(self._early)

    def first(self) -> Publish:
        self.sent = True
        return self._publish(self._change)

    def receive(self, message: Received) -> Publish | None:
        """Returns the request if it is to be sent again."""
        with contextlib.suppress(Dropped):
            if message.topic == self._reply_topic:
                reply = decode(Reply, message.payload)
                # The first release's refusal of an unknown key names no request.
                nameless = reply.request is None and not reply.ok and self._is_too_new
                early = reply.error == NO_AGENT_YET and len(self._early) + 1 < EARLY_TRIES
                if reply.request == self._request and early:
                    self._early.append(reply)
                elif reply.request == self._request or nameless:
                    self._reply = reply
                self._passed_over |= reply.request in self._later
            elif message.topic == self._presence_topic:
                self._presence = decode(Beat, message.payload)
                if self._online and not message.retained:  # it has come back
                    return self.again()
            elif message.topic.startswith(topics.REPLICA):
                self._on_replica_beat(
                    decode_replica_beat(message.payload), retained=message.retained
                )
            elif message.topic == topics.PLAN:
                plan = decode(Plan, message.payload)
                self._lossy, self._unit = plan.lease == "orchestrator", plan.unit
                self._alone = not plan.redundant
                self._rowless = None if plan.site and plan.site.overlap else plan.stamp.author
            elif message.topic == topics.STATUS:  # `spare` came with groups
                status = decode(Status, message.payload)
                self._before_groups = "spare" not in status.model_fields_set
            elif not message.retained:
                self._on_request(message.payload)
        return None

    def again(self) -> Publish | None:
        if self._void or not self.sent:
            return None
        change, update = self._change, dict[str, object](dict.fromkeys(self._replaced))
        if isinstance(change, GroupRequest):
            left = GroupRequest.of({k: v for k, v in change.given().items() if k not in update})
            update = {"min": left.min, "max": left.max}
        update |= {"again": self._knows_again or None, "after": self._after}
        return self._publish(change.model_copy(update=update))

    def after_a_pause(self) -> Publish | None:
        """A broker of several servers may lose a message, and tell nobody."""
        return self.again() if self._early or (self._lossy and self._knows_again) else None

    def outcome(self, cluster: str, waited: float) -> Accepted:
        """Raises InputError if it was refused, and ClusterError if replaced or not answered."""
        reply = self._reply or next(iter(self._early), None)
        if reply is not None and reply.ok:
            return Accepted(reply.ignored, self._replaced)
        if reply is None and self._has_no_such_row:
            raise InputError(f"the scenario of cluster {cluster!r} has no `limits` and no `totals`")
        if reply is not None and reply.error != REPLACED:
            error = reply.error or ""
            if isinstance(self._change, ReloadRequest):
                raise InputError(f"{error}\nThe orchestrator goes on with its old scenario.")
            if self._is_too_new:
                error = "it is too old for `hears`; upgrade it"
            if self._target is not None:  # an unknown group is known only by its topic's key
                error = error.replace(quote(key_of(self._target)), quote(self._target), 1)
            raise InputError(f"{self._who} refused the change: {error}")
        if reply is not None and self._lossy and not self._replaced:
            raise ClusterError(
                f"{REPLACED}, or the broker lost it and {self._who} cannot tell which came first; "
                "send it again if it should hold"
            )
        if reply is not None or self._void:
            raise ClusterError(REPLACED)
        raise ClusterError(f"no answer from {self._who} in {waited:g} s: {self._why_mute(cluster)}")

    @property
    def _online(self) -> bool:
        return self._presence is not None and self._presence.state == "online"

    @property
    def _needs_rows(self) -> bool:
        return self._target is not None and isinstance(self._change, LimitRequest | TotalRequest)

    @property
    def _has_no_such_row(self) -> bool:
        """The orchestrator that runs does not listen on our topic."""
        running = self._presence.incarnation if self._presence and self._online else ""
        return self._needs_rows and running == self._rowless

    @property
    def _void(self) -> bool:
        return bool(self._replaced) and len(self._replaced) == len(self._fields)

    @property
    def _knows_again(self) -> bool:
        """The first release's nodes refuse a key that they do not know."""
        return not isinstance(self._change, AgentRequest) or self._can(abilities.AGAIN)

    @property
    def _is_too_new(self) -> bool:
        return "hears" in self._fields and self._online and not self._can(abilities.FLEET)

    def _can(self, ability: str) -> bool:
        terms = self._presence.terms if self._presence else None
        return terms is not None and ability in terms.can

    def _on_replica_beat(self, beat: ReplicaBeat, *, retained: bool) -> None:
        self._lossy, self._redundant = True, not isinstance(self._change, AgentRequest)
        if not (self.sent or retained or isinstance(self._change, AgentRequest)):
            self._after = max(self._after or beat.version, beat.version)

    def _publish(self, change: Change) -> Publish:
        return Publish(self.topic, change.model_dump_json(exclude_none=True).encode(), qos=1)

    def _on_request(self, payload: bytes) -> None:
        """Raises Dropped for one that cannot be read, which replaces nothing."""
        other: Request
        bare = not payload.lstrip().startswith(b"{")
        if bare and isinstance(self._change, TotalRequest):
            other = TotalRequest(total=decode_number(payload))
        elif bare and isinstance(self._change, GroupRequest):
            other = GroupRequest(max=decode_number(payload))
        else:
            other = decode(type(self._change), payload)
        unit = getattr(other, "unit", None)
        if unit is not None and self._unit is not None and unit.strip() != self._unit.strip():
            return  # it will be refused
        if other.request == self._request:
            self.echoed = True
        elif self.echoed and not other.again:
            gone = {*self._replaced, *_fields_of(other)}
            gone.update(PHASES if "max" in gone else ())
            self._replaced = [name for name in self._fields if name in gone]
            if self._void and other.request is not None:
                self._later.add(other.request)

    def _why_mute(self, cluster: str) -> str:
        if self._redundant and not self._online:
            return "none may be acting, and the change may or may not have been taken"
        if self._presence is None:
            return (
                f"it has not been seen in cluster {cluster!r}, or the broker's access rules (ACL) "
                "deny us its topics; nothing was changed"
            )
        if not self._online:
            return "it is not running; nothing was changed"
        if self._before_groups:
            return "it is of a release that knows no groups (upgrade it); nothing was changed"
        if self._needs_rows:
            return (
                "either it is of a release that knows no limits or kinds (upgrade it), or the "
                f"broker's access rules (ACL) deny {self.topic} (deploy again), or it is frozen "
                "or cut off, and may yet take the change"
            )
        if isinstance(self._change, GroupRequest) and self.echoed:
            return (
                f"either the broker's access rules (ACL) deny it {self.topic} (deploy again), or "
                "it is frozen or cut off, and may yet take the change"
            )
        if not isinstance(self._change, GuestsRequest | GroupRequest | ReloadRequest):
            return (
                "either the broker's access rules (ACL) deny us the request, or it is frozen or "
                "cut off, and may yet take the change"
            )
        if self.echoed:
            what = "reload" if isinstance(self._change, ReloadRequest) else "forget guests"
            return (
                f"either it is of a release that cannot {what} (upgrade it), or it is frozen "
                "or cut off, and may yet take the change"
            )
        return (
            f"the broker does not pass on {self.topic}. Its access rules (ACL) deny us that "
            "topic, or are older than it: deploy again, and restart the broker"
        )


def _fields_of(change: Request) -> list[str]:
    """What a later request can set again. No request undoes a `forget`."""
    if isinstance(change, AgentRequest | GroupRequest):
        return list(change.given())
    return ["total"] if isinstance(change, TotalRequest) else []
