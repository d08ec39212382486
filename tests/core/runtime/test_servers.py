"""A broker with several servers: their list, and the connections that a part keeps to them."""

import asyncio
import contextlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from apportion import InputError
from apportion.protocol.machine import Publish, Received
from apportion.runtime.durable import DurablePublisher
from apportion.runtime.endpoint import Endpoint, endpoint_from
from apportion.runtime.mqtt import BrokerError, Connection
from apportion.runtime.pool import ConnectionPool
from apportion_broker import Broker
from apportion_orchestrator.cli import main
from tests.devices import Devices
from tests.live import PATIENCE_S, LiveCluster, Proxy, scenario, wait_for
from tests.ports import reserved_port


def test_a_list_names_servers_in_their_order():
    endpoint = endpoint_from("mqtts://me:pw@one, mqtts://[::1]:7,mqtts://me:pw@three")
    assert str(endpoint) == "mqtts://one:8883,mqtts://[::1]:7,mqtts://three:8883"
    assert [(s.host, s.password) for s in endpoint.starting_with(2).servers] == [
        ("three", "pw"),
        ("one", "pw"),
        ("::1", "pw"),
    ]


def test_a_comma_in_a_password_parts_nothing():
    endpoint = endpoint_from("mqtt://me:a,b@one")
    assert (endpoint.password, len(endpoint.servers)) == ("a,b", 1)


@pytest.mark.parametrize(
    ("urls", "cause"),
    [
        ("one,,two", "server 2 in the broker's URL must look like"),
        ("mqtt://one,mqtts://two", "mixes mqtt:// and mqtts://"),
        ("one,one:1883", "names mqtt://one:1883 twice"),
        ("mqtt://a:secret@one,mqtt://b:secret@two", "other credentials than the first"),
        (",".join(f"h{k}" for k in range(17)), "the limit is 16"),
    ],
)
def test_a_list_that_makes_no_sense_is_refused(urls, cause):
    with pytest.raises(InputError, match=cause) as caught:
        endpoint_from(urls)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("hangs_up", [False, True])
def test_what_the_broker_cannot_store_is_sent_at_once_and_retained_later(mosquitto, hangs_up):
    async def connect(port, name, subscriptions=()):
        connection = Connection(Endpoint("127.0.0.1", port), "default", name)
        await connection.open(subscriptions)
        return connection

    async def read(connection, payload):
        async for message in connection.messages():
            if message.payload == payload:
                return

    async def check():
        durable = DurablePublisher(lambda *_: connect(proxy.port, "durable"))
        active = await connect(mosquitto.port, "active", ["share"])
        durable.follow(Endpoint(), active)
        durable.publish(Publish("share", b"1", 1, retain=True), None)
        await read(active, b"1")  # the publisher's own connection is not up yet
        await read(active, b"1")
        proxy.sever(reset=hangs_up)
        for payload in (b"2", b"3"):
            delivered = asyncio.Event()
            durable.publish(Publish("share", payload, 1, retain=True), delivered.set)
            await delivered.wait()
            await read(active, payload)
        proxy.mend()
        await read(active, b"3")
        late = await connect(mosquitto.port, "late", ["share"])
        assert (await anext(late.messages())).payload == b"3"
        await durable.end()
        for connection in (active, late):
            await connection.close()

    with contextlib.closing(Proxy(mosquitto.port)) as proxy:
        asyncio.run(asyncio.wait_for(check(), PATIENCE_S))


class _SlowToClose:
    """A connection whose `close` takes some seconds."""

    def __init__(self, seconds):
        self.closed, self._seconds = asyncio.Event(), seconds

    async def deliver(self, take):
        await self.closed.wait()
        raise BrokerError("closed")

    async def close(self):
        await asyncio.sleep(self._seconds)
        self.closed.set()

    def abort(self):
        pass


@pytest.mark.parametrize("slow", ["durable", "two"])
def test_a_part_that_leaves_drops_no_connection_with_its_will(slow, monkeypatch):
    """While one connection is slow to close, another server may admit us."""
    monkeypatch.setattr("apportion.runtime.pool.RETRY_SECONDS", 0.01)
    with_will = []

    async def check():
        leaving = asyncio.Event()

        async def connect(server, is_pooled):
            name = server.host if is_pooled else "durable"
            if (slow, name) == ("durable", "two"):
                await leaving.wait()
            connection = _SlowToClose(0.1 if name == slow else 0)
            if is_pooled:
                with_will.append(connection)
            return connection

        pool = ConnectionPool(endpoint_from("one,two").servers, connect, lambda _: None)
        _, active = await pool.use(0)
        await asyncio.sleep(0)  # for the durable publisher to connect
        leaving.set()
        await active.close()
        await pool.end()

    asyncio.run(asyncio.wait_for(check(), PATIENCE_S))
    assert [connection.closed.is_set() for connection in with_will] == [True, True]


class _Scripted:
    """A connection that hears what the test says."""

    def __init__(self):
        self.hear, self.dropped = None, False

    async def deliver(self, take):
        self.hear = take
        await asyncio.Future()

    def publish(self, message):
        pass

    def abort(self):
        self.dropped = True


@contextlib.asynccontextmanager
async def _using_the_first(*admitting):
    servers = {name: _Scripted() for name in admitting}

    async def connect(server, is_pooled):
        if not is_pooled or server.host not in servers:
            raise BrokerError("refused")
        return servers[server.host]

    pool = ConnectionPool(endpoint_from("one,two,three").servers, connect, lambda _: None)
    try:
        yield (await pool.use(0))[1], *servers.values()
    finally:
        await pool.end()


def test_a_relay_check_is_answered_once_and_only_by_what_another_server_passes_on():
    async def check():
        answers, beat = [], Received("beat", b"1")
        async with _using_the_first("one", "two", "three") as (active, one, two, three):
            active.check_relay("beat", lambda: answers.append("relayed"))
            one.hear(beat)
            two.hear(Received("plan", b"1"))
            two.hear(Received("beat", b"1", retained=True))
            assert answers == []
            three.hear(beat)
            two.hear(beat)
            active.check_relay("beat", lambda: answers.append("after the node has moved"))
            active.abort()
            two.hear(beat)
        async with _using_the_first("one") as (active, one):
            active.check_relay("beat", lambda: answers.append("echoed"))
            one.hear(beat)
        assert answers == ["relayed", "echoed"]

    asyncio.run(asyncio.wait_for(check(), PATIENCE_S))


@pytest.mark.parametrize("answers", [True, False])
def test_a_server_that_is_put_aside_keeps_its_connection_only_if_it_answers(answers, monkeypatch):
    monkeypatch.setattr("apportion.runtime.pool.UNANSWERED_SECONDS", -1)

    async def check():
        async with _using_the_first("one") as (active, one):
            active.publish(Publish("beat", b"1"))
            if answers:
                one.hear(Received("beat", b"1"))
            active.abort()
            assert one.dropped is not answers

    asyncio.run(asyncio.wait_for(check(), PATIENCE_S))


@pytest.mark.slow
def test_parts_pass_over_a_dead_server_and_leave_a_frozen_one(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        proxy = cluster.proxy()
        urls = f"mqtt://127.0.0.1:{reserved_port()},{proxy.url},{mosquitto.url}"
        devices = Devices(cluster)
        devices.start("a", broker=urls)
        cluster.orchestrate(scenario(10, [{"id": "a"}], lease="orchestrator", grace=4))
        devices.hold(a=10)
        proxy.sever()
        assert cluster.run("set", "total", 12, "--broker", urls).returncode == 0
        devices.hold(a=12)
        assert devices.history("a") == [0, 10, 12]


def test_set_says_at_once_that_no_server_runs(capsys):
    urls = [f"mqtt://127.0.0.1:{reserved_port()}" for _ in range(2)]
    assert main(["set", "total", "1", "--broker", ",".join(urls), "--timeout", "1000"]) == 1
    error = capsys.readouterr().err
    assert all(f"cannot connect to {url}" in error for url in urls)


@pytest.mark.slow
def test_set_waits_for_a_server_that_hangs_up_and_stays_on_one_that_is_cut_off(mosquitto, tmp_path):
    """The first server has no way to the orchestrator, and at first neither admits anybody."""
    with LiveCluster(mosquitto, tmp_path) as cluster, Broker("mosquitto") as apart:
        proxies = [Proxy(apart.port), cluster.proxy()]
        devices = Devices(cluster)
        devices.start("a")
        cluster.orchestrate(scenario(10, [{"id": "a"}], lease="orchestrator", grace=4))
        devices.hold(a=10)
        for proxy in proxies:
            proxy.admits = False
        with contextlib.closing(proxies[0]), ThreadPoolExecutor(1) as thread:
            urls = ",".join(proxy.url for proxy in proxies)
            asking = thread.submit(cluster.run, "set", "total", 12, "--broker", urls)
            wait_for(lambda: proxies[1].callers > 2 or asking.done(), "`set` to try again")
            proxies[0].admits = True
            wait_for(lambda: proxies[0].admitted or asking.done(), "`set` to be admitted")
            callers = proxies[1].callers
            wait_for(lambda: proxies[1].callers > callers + 2 or asking.done(), "more tries")
            proxies[1].admits = True
            assert asking.result().returncode == 0, asking.result().stderr
        assert proxies[0].admitted == 1
        devices.hold(a=12)


@pytest.mark.parametrize(
    ("settings", "flags", "cause"),
    [
        ({}, ("--broker", "127.0.0.1:1,127.0.0.1:2"), "several servers need `lease: orchestrator`"),
        ({}, ("--replica", 1), "needs `orchestrators: 3`"),
        ({"orchestrators": 3}, (), "start each with --replica 1, 2 or 3"),
    ],
)
def test_flags_that_do_not_fit_the_scenario_are_refused(settings, flags, cause, tmp_path, capsys):
    file = tmp_path / "site.json"
    file.write_text(json.dumps(scenario(1, [{"id": "a"}], **settings)))
    assert main(["orchestrate", str(file), *map(str, flags)]) == 2
    assert cause in capsys.readouterr().err


def test_a_replica_that_cannot_save_stops(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        document = scenario(10, [{"id": "a"}], orchestrators=3)
        first, second = (
            cluster.orchestrate(document, "--replica", k, "--state", f"state{k}") for k in (1, 2)
        )
        second.says("starting cluster")
        (tmp_path / "state2").rmdir()
        assert second.wait() == 1
        assert "cannot save the state, and stops" in second.log
        assert first.running
