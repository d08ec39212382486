"""A user's own Mosquitto: each way to be refused by it gets a message that names the cause."""

import asyncio
import socket
import ssl
import subprocess
import threading
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509

from apportion.protocol.machine import Publish
from apportion.runtime import certificates
from apportion.runtime.certificates import certificates_in, expiring
from apportion.runtime.endpoint import endpoint_from
from apportion.runtime.mqtt import BrokerError, Connection
from apportion_broker import find_mosquitto
from apportion_orchestrator.deploy.authority import AUTHORITY_LIFE, Authority
from tests.conftest import need
from tests.live import APPORTION, PATIENCE_S, Part
from tests.namespaces import tool
from tests.ports import reserved_port

PASSWORD, WRONG = "s3cret phrase", "wr0ng phrase"
KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
RECIPE = (  # that of mosquitto-tls(7), with quicker keys. Its CA has no key usage
    f"req -new -x509 -days 9 -extensions v3_ca {KEY} -keyout ca.key -out recipe-ca -subj /CN=CA",
    f"req -new {KEY} -keyout recipe.key -out csr -subj /CN=localhost",
    "x509 -req -in csr -CA recipe-ca -CAkey ca.key -CAcreateserial -out recipe-server -days 9",
)
LISTENERS = {
    "plain": None,
    "tls": "server",
    "mutual": "server",
    "old": "expired-server",
    "early": "future-server",
    "elsewhere": "other-server",
    "outdated": "server",
    "recipe": "recipe-server",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("credentials")
    now, day = datetime.now(UTC), timedelta(days=1)
    past, future = now - 10 * day, now + 10 * day
    ca, foreign = Authority.create(past), Authority.create(past)
    old = ca.prolonged(now - AUTHORITY_LIFE - day)  # the same key and name, and expired
    credentials = {
        "expired-ca": old,
        "ca": ca,
        "foreign-ca": foreign,
        "server": ca.issue("CN=server", now, day, ["127.0.0.1"]),
        "expired-server": ca.issue("CN=server", past, day, ["127.0.0.1"]),
        "future-server": ca.issue("CN=server", future, day, ["127.0.0.1"]),
        "other-server": ca.issue("CN=server", now, day, ["hub.example.org"]),
        "client": ca.issue("CN=client", now, day),
        "expired": ca.issue("CN=client", past, day),
        "future": ca.issue("CN=client", future, day),
        "revoked": ca.issue("CN=client", now, day),
        "foreign": foreign.issue("CN=client", now, day),
    }
    for name, credential in credentials.items():
        (folder / name).write_bytes(credential.cert_pem + credential.key_pem)
    for command in RECIPE:
        subprocess.run([tool("openssl"), *command.split()], cwd=folder, check=True)
    with (folder / "recipe-server").open("ab") as file:
        file.write((folder / "recipe.key").read_bytes())
    (folder / "crl").write_bytes(
        ca.revocation_list({credentials["revoked"].serial: now}, now, None)
    )
    (folder / "passwords").write_text(f"ann:{PASSWORD}\n")
    subprocess.run([tool("mosquitto_passwd"), "-U", folder / "passwords"], check=True)
    (folder / "acl").write_text("user ann\ntopic readwrite apportion/allowed/#\n")
    return folder


@pytest.fixture(scope="module")
def ports(folder):
    need(find_mosquitto(), "mosquitto")
    lines = ["user root", "allow_anonymous false", "password_file passwords", "acl_file acl"]
    ports = {}
    for name, certificate in LISTENERS.items():
        ports[name] = port = reserved_port()
        lines.append(f"listener {port} 127.0.0.1")
        if certificate:
            ca = "expired-ca" if name == "outdated" else "ca"
            lines += [f"cafile {ca}", f"certfile {certificate}", f"keyfile {certificate}"]
        if name == "outdated":
            lines.append("require_certificate true")
        if name == "mutual":
            lines += ["require_certificate true", "crlfile crl"]
    (folder / "config").write_text("\n".join(lines) + "\n")
    broker = Part([find_mosquitto(), "-c", "config"], folder / "broker.log", cwd=folder)
    try:
        broker.says(" running")
        yield ports
    finally:
        broker.kill()


def connect(url, **settings):
    async def attempt():
        connection = Connection(endpoint_from(url, **settings), "allowed", "test")
        await connection.open(["plan"])
        await connection.close()

    asyncio.run(attempt())


@pytest.mark.parametrize(
    ("listener", "changes", "cause"),
    [
        ("plain", {"password": WRONG}, "refuses 'ann': wrong user name or password"),
        ("tls", {"password": WRONG}, "wrong user name or password"),
        ("plain", {"password": None}, "with no password"),
        ("plain", {"username": None, "password": None}, "does not admit anonymous clients"),
        ("old", {}, "its certificate is not accepted: it has expired"),
        ("old", {"cert_file": "expired"}, "it has expired, and our certificate expired has"),
        ("tls", {"ca_file": "expired-ca"}, "the CA's certificate expired-ca has expired, on "),
        ("recipe", {"ca_file": "recipe-ca"}, "not for the host name 127.0.0.1"),
        ("recipe", {}, "the CA in ca has not signed it"),
        ("early", {}, "its certificate is not accepted: it is not valid yet"),
        ("elsewhere", {}, "not for the host name 127.0.0.1"),
        ("tls", {"ca_file": "foreign-ca"}, "the CA in foreign-ca has not signed it"),
        ("tls", {"ca_file": None}, "give --ca-file"),
        ("mutual", {}, "requires a client certificate"),
        ("mutual", {"cert_file": "expired"}, "our certificate expired has expired"),
        ("mutual", {"cert_file": "future"}, "may not be valid yet"),
        ("mutual", {"cert_file": "revoked"}, "our certificate revoked has been revoked"),
        ("mutual", {"cert_file": "foreign"}, "does not trust the CA that signed our certificate"),
        ("mutual", {"cert_file": "server"}, "not meant for a client"),
        ("plain", {"scheme": "mqtts"}, "use mqtt://"),
        ("tls", {"scheme": "mqtt", "ca_file": None}, "expects TLS: use mqtts://"),
        ("mutual", {"scheme": "mqtt", "ca_file": None}, "expects TLS: use mqtts://"),
    ],
)
def test_a_refusal_names_its_cause(folder, ports, monkeypatch, listener, changes, cause):
    monkeypatch.chdir(folder)
    secure = {"scheme": "mqtts", "ca_file": "ca"} if LISTENERS[listener] else {"scheme": "mqtt"}
    settings = {"username": "ann", "password": PASSWORD, **secure, **changes}
    with pytest.raises(BrokerError, match=cause) as refusal:
        connect(f"{settings.pop('scheme')}://127.0.0.1:{ports[listener]}", **settings)
    assert "phrase" not in str(refusal.value)


def test_a_broker_whose_own_copy_of_the_ca_has_expired_is_told_from_our_expiry(folder, ports):
    files = {"ca_file": folder / "ca", "cert_file": folder / "client"}
    with pytest.raises(BrokerError, match=r"broker's copy of the CA's .* expired.*--renew"):
        connect(f"mqtts://127.0.0.1:{ports['outdated']}", **files)


def test_a_ca_with_no_key_usage_is_accepted_as_before_python_3_13(folder, ports, monkeypatch):
    def strict(usual=ssl.create_default_context, **options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    url = f"mqtts://localhost:{ports['recipe']}"
    connect(url, username="ann", password=PASSWORD, ca_file=folder / "recipe-ca")


def test_dates_are_read_as_a_library_reads_them(folder, tmp_path):
    for name in ("ca", "expired", "recipe-server"):  # after 2049, before it, and with no version
        end = x509.load_pem_x509_certificate((folder / name).read_bytes()).not_valid_after_utc
        assert [each.expires for each in certificates_in(folder / name)] == [end.timestamp()]
    (bundle := tmp_path / "bundle").write_bytes(
        b"".join((folder / name).read_bytes() for name in ("ca", "expired-ca", "recipe-ca"))
    )
    for ca_file, whose in ((bundle, {"own"}), (folder / "expired-ca", {"own", "the CA"})):
        endpoint = endpoint_from("mqtts://x", ca_file=ca_file, cert_file=folder / "client")
        assert expiring(endpoint, {"mqtts://x": b"\x30\x82junk"}).keys() == whose


def test_a_connection_that_lasts_gets_its_warning_too(folder, monkeypatch):
    async def told():
        events = asyncio.Queue()
        endpoint = endpoint_from("mqtts://x", cert_file=folder / "client")
        watch = certificates.ExpiryWatch(endpoint, events.put_nowait)
        watch.review({"mqtts://x": b""})
        assert events.empty()
        monkeypatch.setattr(certificates, "WARNING_SECONDS", 2 * 86400)
        return await asyncio.wait_for(events.get(), PATIENCE_S)

    monkeypatch.setattr(certificates, "WARNING_SECONDS", 0)
    monkeypatch.setattr(certificates, "REVIEW_SECONDS", 0.01)
    assert asyncio.run(told()).ends.keys() == {"own"}


@pytest.mark.parametrize("listener", ["plain", "tls"])
def test_more_than_the_socket_takes_at_once_arrives_whole(folder, ports, listener):
    secure = {"ca_file": folder / "ca"} if LISTENERS[listener] else {}
    url = f"{'mqtts' if secure else 'mqtt'}://127.0.0.1:{ports[listener]}"
    payloads = [bytes([k]) * 400_000 for k in range(40)]

    async def echo():
        endpoint = endpoint_from(url, username="ann", password=PASSWORD, **secure)
        connection = Connection(endpoint, "allowed", "test")
        await connection.open(["echo"])
        for payload in payloads:
            connection.publish(Publish("echo", payload, qos=1))
        messages = connection.messages()
        whole = [(await anext(messages)).payload == payload for payload in payloads]
        await connection.close()
        return whole

    assert all(asyncio.run(asyncio.wait_for(echo(), PATIENCE_S)))


def test_a_server_that_hangs_up_is_not_taken_for_a_silent_one():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE_S)

        def hang_up():
            for _ in range(2):  # the client, and its diagnosis
                with server.accept()[0] as peer:
                    peer.recv(4096)

        thread = threading.Thread(target=hang_up)
        thread.start()
        with pytest.raises(BrokerError, match="closes the connection without an answer"):
            connect(f"mqtt://127.0.0.1:{server.getsockname()[1]}")
        thread.join()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cluster", "password", "variable", "expected"),
    [
        ("allowed", PASSWORD, "PASSWORD_FILE", "waiting for the orchestrator's plan"),
        ("allowed", WRONG, "PASSWORD", "wrong user name or password"),
        ("forbidden", PASSWORD, "PASSWORD", "access rules (ACL)"),
    ],
)
def test_a_node_says_how_it_fares_and_logs_no_password(
    folder, ports, tmp_path, monkeypatch, cluster, password, variable, expected
):
    (tmp_path / "password").write_text(f"{password}\n")
    settings = {
        "BROKER": f"mqtts://127.0.0.1:{ports['mutual']}",
        "CLUSTER": cluster,
        "USERNAME": "ann",
        variable: password if variable == "PASSWORD" else tmp_path / "password",
        "CA_FILE": folder / "ca",
        "CERT_FILE": folder / "client",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"APPORTION_{name}", str(value))
    node = Part([*APPORTION, "node", "a"], tmp_path / "node.log")
    try:
        node.says(expected)
    finally:
        node.kill()
    assert "phrase" not in node.log
    assert "Traceback" not in node.log
