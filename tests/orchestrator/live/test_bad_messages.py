"""Messages that no part can use, sent through a real broker."""

import json

import pytest

from apportion.protocol.wire.codec import MAX_MESSAGE_BYTES
from tests.live import PATIENCE_S, LiveCluster, equal_agents, scenario, wait_for

pytestmark = pytest.mark.slow

REPEATS = 20


def duplicates(recorder, bad):
    """A node sends a link message again if its peer is slow to answer. The copy is dropped too."""
    ours = {json.dumps(each).encode() if isinstance(each, dict) else each for _, each in bad}
    links = [
        (topic, json.loads(payload))
        for topic, payload, _ in recorder.messages[:]
        if topic.startswith("link/") and payload not in ours and len(payload) <= MAX_MESSAGE_BYTES
    ]
    numbered = [
        (topic, link["seq"])
        for topic, link in links
        if link.get("body", {}).get("step") not in ("hello", "ask", "trim")
    ]
    return len(numbered) - len(set(numbered))


def test_bad_messages_are_dropped_and_counted_and_move_no_share(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(30, equal_agents(*"abc"), topology="path", grace=10), "abc")
        before = cluster.settles(a=10, b=10, c=10)
        recorder, start = cluster.recorder, len(cluster.recorder.messages)
        plan = recorder.json("plan")
        links = [json.loads(payload) for payload in recorder.payloads("link/b/a")]
        real = next(link for link in reversed(links) if link["type"] == "replicator")
        bad = [
            ("link/b/a", b"\xff\x00{"),
            ("link/b/a", b"[" * 5000),
            ("link/b/a", {**real, "w": float("nan")}),
            ("link/b/a", {**real, "v": 2}),
            ("link/b/a", {**real, "revision": 0}),
            ("link/c/a", real),
            ("agent/a/seat", {"member": False}),
            ("plan", {**plan, "to_split": float("inf")}),
            ("agent/a/beat", b"null"),
        ]
        for topic, payload in bad * REPEATS:
            recorder.publish(topic, payload)
        recorder.publish("total/set", b"1e999")  # a request is refused, and so not dropped
        recorder.publish("link/b/a", b" " * (MAX_MESSAGE_BYTES + 1))

        node = cluster.nodes["a"]
        node.says(f"over {MAX_MESSAGE_BYTES}")
        node.says("the peer speaks wire version 2, and we speak 1")
        node.says("it is not from a neighbour")
        # All three nodes get each plan, and the orchestrator too gets a's beats.
        count = (len(bad) + 3) * REPEATS + 1
        wait_for(
            lambda: recorder.json("status")["dropped"] == count + duplicates(recorder, bad),
            lambda: f"{count} + {duplicates(recorder, bad)} drops in {recorder.json('status')}",
        )
        assert "is beyond" in wait_for(lambda: recorder.json("total/reply"))["error"]
        assert node.log.count("dropped a message") < REPEATS
        assert cluster.orchestrator.log.count("dropped a message") < REPEATS / 2

        assert cluster.status("--wait", PATIENCE_S)["revision"] == before["revision"]
        assert [recorder.history(key, start) for key in "abc"] == [[], [], []]
        recorder.publish("total/set", "60")
        cluster.settles(a=20, b=20, c=20)
