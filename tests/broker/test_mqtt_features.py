"""What Apportion relies on, from both kinds of broker."""

import asyncio
import contextlib
import random
import resource

import pytest

from apportion_broker import Broker
from tests.broker.clients import PATIENCE_S, client, raw_client, retain, retained
from tests.live import wait_for


@pytest.mark.slow
def test_a_late_subscriber_gets_2000_retained_messages_and_then_live_ones(any_broker):
    payloads = {f"kept/{i}": str(i).encode() for i in range(2000)}
    retain(any_broker, payloads)
    assert retained(any_broker) == payloads


def test_a_message_of_four_mebibytes_passes(any_broker):
    payloads = {"kept/large": random.Random(0).randbytes(4 * 1024 * 1024 + 4096)}
    retain(any_broker, payloads)
    assert retained(any_broker) == payloads


def test_a_lost_client_leaves_its_will(any_broker):
    async def observe():
        async with client(any_broker) as observer, asyncio.timeout(PATIENCE_S):
            await observer.subscribe("will")
            raw_client(any_broker, "doomed", will_topic="will").close()
            return (await anext(observer.messages)).payload

    assert asyncio.run(observe()) == b"gone"


def test_a_client_may_hold_31_qos_1_subscriptions(any_broker):
    async def subscribe():
        async with client(any_broker) as reader:
            return await reader.subscribe([(f"topic/{i}", 1) for i in range(31)])

    assert list(asyncio.run(subscribe())) == [1] * 31


@pytest.mark.slow
def test_more_clients_connect_than_the_usual_limit_of_open_files(broker_kind):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= limits[1] < 2048:
        pytest.skip("this user may not open 2,048 files")
    with contextlib.ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
        broker = stack.enter_context(Broker(broker_kind))
        resource.setrlimit(resource.RLIMIT_NOFILE, (2048, limits[1]))
        connections = [stack.enter_context(raw_client(broker, f"c{i}")) for i in range(1100)]
        for connection in connections:
            connection.sendall(b"\xc0\x00")  # PINGREQ
        assert {connection.recv(2) for connection in connections} == {b"\xd0\x00"}


@pytest.mark.parametrize("ending", [Broker.stop, Broker.kill])
def test_without_state_a_restart_keeps_the_port_and_nothing_else(any_broker, ending):
    url, pid = any_broker.url, any_broker.pid
    retain(any_broker, {"kept/a": b"1"})
    ending(any_broker)
    any_broker.start()
    assert any_broker.url == url
    assert any_broker.pid != pid
    assert retained(any_broker) == {}


def test_state_outlasts_a_stop_and_a_kill_whatever_its_folder_is_called(broker_kind, tmp_path):
    state = tmp_path / "a \"b' $HOME #ü\nlistener 1 }"
    with Broker(broker_kind, state=state) as broker:
        retain(broker, {"kept/a": b"before the stop"})
    with Broker(broker_kind, state=state) as broker:
        retain(broker, {"kept/b": b"before the kill"})
        saved = state / "mosquitto.db"
        wait_for(lambda: broker_kind == "nats" or b"before the kill" in saved.read_bytes())
        broker.kill()
        broker.start()
        assert retained(broker) == {"kept/a": b"before the stop", "kept/b": b"before the kill"}
    assert list(tmp_path.iterdir()) == [state]
