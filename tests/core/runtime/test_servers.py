"""A broker with several servers: their list, and the connections that a part keeps to them."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from apportion import InputError
from apportion.runtime.endpoint import endpoint_from
from apportion_broker import Broker
from apportion_orchestrator.cli import main
from tests.devices import Devices
from tests.live import LiveCluster, Proxy, scenario, shares_of, wait_for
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


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_parts_go_on_without_one_of_three_brokers_and_take_it_back(mosquitto, tmp_path, fault):
    with (
        LiveCluster(mosquitto, tmp_path) as cluster,
        Broker("mosquitto") as first,
        Broker("mosquitto") as second,
        contextlib.closing(Proxy(first.port)) as proxy,
    ):
        urls = f"{proxy.url},{second.url},{mosquitto.url}"
        devices = Devices(cluster)
        node = devices.start("a", broker=urls)
        devices.start("b", broker=f"{proxy.url},{second.url}")
        document = scenario(10, [{"id": "a"}, {"id": "b"}], lease="orchestrator", guests=False)
        cluster.orchestrate(document, "--broker", urls)
        devices.hold(a=5, b=5)
        proxy.sever(reset=fault == "kill")
        assert cluster.run("set", "total", 12, "--broker", urls).returncode == 0
        devices.hold(a=6, b=6)
        node.says("lost the connection" if fault == "kill" else f"{proxy.url} lags behind")
        proxy.mend()

        def retained_there():
            seen = json.loads(cluster.run("status", "--json", "--broker", first.url).stdout)
            return seen["state"] == "settled" and shares_of(seen) == {"a": 6, "b": 6}

        wait_for(retained_there, "the first broker to be brought up to date")
        assert devices.history("a") == [0, 5, 6]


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
