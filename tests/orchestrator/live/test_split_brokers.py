"""Brokers of several servers, one of which is cut off and goes on serving its own clients."""

import contextlib
import socket
from functools import partial
from types import SimpleNamespace

import pytest

from apportion.runtime.endpoint import Endpoint
from apportion_broker import find_mosquitto, find_nats
from tests.conftest import need
from tests.deployments import admits
from tests.devices import Devices
from tests.live import LiveCluster, Part, Proxy, equal_agents, scenario, wait_for
from tests.ports import reserved_port
from tests.releases import having

pytestmark = pytest.mark.slow

THREE = [{"id": name} for name in "abc"]


def start(cluster, lease, urls):
    devices = Devices(cluster)
    for name, url in zip("abc", urls, strict=True):
        devices.start(name, broker=url)
    cluster.orchestrate(scenario(30, THREE, lease=lease))
    devices.hold(a=10, b=10, c=10)
    cluster.reaches(state="settled", missing=[])
    return devices


@pytest.mark.parametrize(("lease", "peak"), [("broker", 40), ("orchestrator", 30)])
def test_a_bridge_that_goes_silent(mosquitto, tmp_path, lease, peak):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        bridge, port = cluster.proxy(), reserved_port()
        (tmp_path / "far.conf").write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\nset_tcp_nodelay true\n"
            f"connection near\naddress 127.0.0.1:{bridge.port}\ntopic apportion/# both 1\n"
        )
        cluster.spawn("far", find_mosquitto(), "-c", "far.conf").says(" running")
        devices = start(cluster, lease, [mosquitto.url] * 2 + [f"mqtt://127.0.0.1:{port}"])
        bridge.sever()
        devices.hold(a=15, b=15)
        cluster.reaches(state="settled", missing=["c"])
        assert devices.peak() == pytest.approx(peak)
        bridge.mend()
        devices.hold(a=10, b=10, c=10)
        assert devices.peak() == pytest.approx(peak)
        cluster.recorder.overshoots.clear()  # the topics of one server tell only its side


@contextlib.contextmanager
def three_nats_servers(folder):
    """Yields their MQTT ports, and the proxies through which all routes of the third pass."""
    mqtt, routes = [reserved_port() for _ in range(3)], [reserved_port() for _ in range(3)]
    with contextlib.ExitStack() as stack:
        proxies = [stack.enter_context(contextlib.closing(Proxy(port))) for port in routes[:2]]
        # Servers tell each other of their peers. What they advertise leads nowhere, so the only
        # routes are the ones listed here.
        nowhere = stack.enter_context(socket.socket())
        nowhere.bind(("127.0.0.1", 0))
        dials, servers = [[routes[1]], [routes[0]], [proxy.port for proxy in proxies]], []
        for k in range(3):
            urls = ", ".join(f'"nats://127.0.0.1:{port}"' for port in dials[k])
            config = folder / f"nats-{k}.conf"
            config.write_text(f"""
                server_name: n{k}
                listen: "127.0.0.1:-1"
                jetstream {{ store_dir: "{folder}/nats-{k}" }}
                cluster {{
                  name: three
                  listen: "127.0.0.1:{routes[k]}"
                  advertise: "127.0.0.1:{nowhere.getsockname()[1]}"
                  routes: [{urls}]
                }}
                mqtt {{ listen: "127.0.0.1:{mqtt[k]}", stream_replicas: 3 }}
            """)
            servers.append(Part([find_nats(), "-c", config], folder / f"nats-{k}.log"))
            stack.callback(servers[-1].kill)
        wait_for(lambda: any("new metadata leader" in s.log for s in servers), "a NATS leader")
        for port in mqtt:  # the first client of a server makes it set up its streams
            wait_for(partial(admits, Endpoint("127.0.0.1", port)), "NATS to admit a client")
        yield mqtt, proxies


@pytest.mark.soak
def test_one_of_three_nats_servers_is_cut_off(tmp_path):
    need(find_nats(), "nats")
    with three_nats_servers(tmp_path) as (ports, routes):
        urls = [f"mqtt://127.0.0.1:{port}" for port in ports]
        first = SimpleNamespace(host="127.0.0.1", port=ports[0], url=urls[0])
        with LiveCluster(first, tmp_path) as cluster:
            devices = start(cluster, "orchestrator", urls)
            for route in routes:
                route.sever()
            devices.hold(a=15, b=15, c=0)
            assert devices.peak() == pytest.approx(30)
            cluster.recorder.overshoots.clear()  # NATS does not keep two topics in order


@contextlib.contextmanager
def beside_a_released_node(ports, release, folder):
    """Three orchestrators and the node `new` of today, and `old`. All are given every server."""
    url = ",".join(f"mqtt://127.0.0.1:{port}" for port in ports)
    with LiveCluster(SimpleNamespace(host="127.0.0.1", port=ports[0], url=url), folder) as cluster:
        document = scenario(20, equal_agents("old", "new"), orchestrators=3, grace=20)
        cluster.node("old", by=release.command)
        cluster.node("new")
        for number in (1, 2, 3):
            cluster.orchestrate(document if number == 1 else None, "--replica", number)
        yield cluster


@pytest.mark.soak
@having("replicas")
def test_a_released_node_is_a_member_on_clustered_nats(release, tmp_path):
    need(find_nats(), "nats")
    with (
        three_nats_servers(tmp_path) as (ports, _),
        beside_a_released_node(ports, release, tmp_path) as cluster,
    ):
        cluster.settles(old=10, new=10)
        assert cluster.run("set", "total", 30, "--timeout", 60).returncode == 0
        cluster.settles(old=15, new=15)
        cluster.recorder.overshoots.clear()  # NATS does not keep two topics in order
