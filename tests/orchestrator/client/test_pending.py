"""What a waiting request makes of the messages that it hears."""

import json

import pytest

from apportion.model.errors import ClusterError, InputError
from apportion.model.names import key_of
from apportion.protocol.inbox import REPLACED
from apportion.protocol.machine import Received
from apportion.protocol.wire.requests import (
    AgentRequest,
    GroupRequest,
    GuestsRequest,
    Reply,
    TotalRequest,
)
from apportion_orchestrator.client.pending import PendingRequest
from tests.simulated import equals, settled


@pytest.fixture(scope="module")
def retained():
    return settled(equals(1, 5, lease="orchestrator")).broker.retained


class Waiting:
    def __init__(self, retained, change, state="offline", *, echo=True):
        target = {AgentRequest: "a1", GroupRequest: "Row 1"}.get(type(change))
        self.pending = PendingRequest(target, change, "ours")
        self.first = self.pending.first()
        self._reply_topic, self._presence_topic = self.pending.needed
        self._presence = json.loads(retained[self._presence_topic])
        self.presence(state, retained=True)
        if echo:
            self.hear(self.first.payload.decode())

    def hear(self, text, retained=False):
        self.pending.receive(Received(self.first.topic, text.encode(), retained))

    def presence(self, state, *, retained=False, released=False):
        """What is sent again for it, if anything."""
        beat = {**self._presence, "state": state}
        if released:
            beat["terms"] = {k: v for k, v in beat["terms"].items() if k != "can"}
        message = Received(self._presence_topic, json.dumps(beat).encode(), retained)
        again = self.pending.receive(message)
        return again and json.loads(again.payload)

    def reply(self, request, error=None, **more):
        reply = Reply(request=request, ok=error is None, error=error, **more)
        self.pending.receive(Received(self._reply_topic, reply.encode()))

    def outcome(self):
        return self.pending.outcome("default", 10)


@pytest.mark.parametrize("later", ["15", '{"total": 15, "request": "theirs"}'])
def test_a_later_request_ends_the_wait(retained, later):
    waiting = Waiting(retained, TotalRequest(total=60))
    waiting.hear(later)
    assert waiting.pending.over
    assert waiting.presence("online") is None
    with pytest.raises(ClusterError, match=REPLACED):
        waiting.outcome()


def test_earlier_repeated_retained_and_unreadable_requests_replace_nothing(retained):
    waiting = Waiting(retained, TotalRequest(total=60), echo=False)
    waiting.hear("1")
    waiting.hear(waiting.first.payload.decode())
    waiting.hear('{"total": 2, "again": true}')
    waiting.hear("3", retained=True)
    for nonsense in ("", "many", '{"max": 4}'):
        waiting.hear(nonsense)
    assert not waiting.pending.over
    assert waiting.presence("online") == {"total": 60, "request": "ours", "again": True}


def test_only_the_fields_that_were_set_again_are_dropped(retained):
    waiting = Waiting(retained, AgentRequest(min=1, max=9))
    waiting.hear('{"max": 4}')
    assert waiting.presence("online") == {"min": 1, "request": "ours", "again": True}
    assert waiting.presence("online", released=True) == {"min": 1, "request": "ours"}
    waiting.reply("ours", ignored=["colour"])
    assert waiting.outcome() == (["colour"], ["max"])


@pytest.mark.parametrize("answered", ["ours", "theirs"])
def test_beside_a_running_part_a_replaced_request_waits_for_the_next_answer(retained, answered):
    waiting = Waiting(retained, TotalRequest(total=60), "online")
    waiting.hear('{"total": 15, "request": "theirs"}')
    assert not waiting.pending.over
    waiting.reply(answered)
    assert waiting.pending.over
    if answered == "ours":
        assert waiting.outcome().replaced == ["total"]
    else:
        with pytest.raises(ClusterError, match=REPLACED):
            waiting.outcome()


@pytest.mark.parametrize(("error", "kind"), [(REPLACED, ClusterError), ("no", InputError)])
def test_being_replaced_is_no_bad_input(retained, error, kind):
    waiting = Waiting(retained, TotalRequest(total=60), "online", echo=False)
    waiting.reply("ours", error)
    with pytest.raises(kind, match=error):
        waiting.outcome()


def test_a_pause_repeats_a_request_only_where_the_broker_may_lose_it(retained):
    waiting = Waiting(retained, TotalRequest(total=60), "online")
    assert waiting.pending.after_a_pause() is None
    waiting.pending.receive(Received("plan", retained["plan"], True))
    assert json.loads(waiting.pending.after_a_pause().payload)["again"]
    waiting.reply("ours", REPLACED)
    with pytest.raises(ClusterError, match="or the broker lost it"):
        waiting.outcome()


@pytest.mark.parametrize(("echo", "cause"), [(True, "upgrade it"), (False, "deploy again")])
def test_an_unanswered_forget_tells_an_old_orchestrator_from_old_rules(retained, echo, cause):
    waiting = Waiting(retained, GuestsRequest(forget="g"), "online", echo=echo)
    waiting.hear('{"forget": "h"}')
    assert not waiting.pending.over
    with pytest.raises(ClusterError, match=cause):
        waiting.outcome()


def test_a_later_request_replaces_a_group_field_by_field(retained):
    waiting = Waiting(retained, GroupRequest(min=2, max=16))
    assert waiting.first.topic == f"group/{key_of('Row 1')}/set"
    waiting.hear("10")
    assert waiting.presence("online") == {"min": 2, "request": "ours", "again": True}
    waiting.hear('{"min": 3}')
    with pytest.raises(ClusterError, match=REPLACED):
        waiting.outcome()


@pytest.mark.parametrize(("lacking", "cause"), [((), "frozen"), (("spare", "gap"), "no groups")])
def test_an_orchestrator_from_before_groups_is_known_by_its_status(retained, lacking, cause):
    waiting = Waiting(retained, GroupRequest(max=16), "online")
    status = {k: v for k, v in json.loads(retained["status"]).items() if k not in lacking}
    waiting.pending.receive(Received("status", json.dumps(status).encode(), True))
    with pytest.raises(ClusterError, match=cause):
        waiting.outcome()
