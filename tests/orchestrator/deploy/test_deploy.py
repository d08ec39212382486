"""What `apportion deploy` writes, keeps and refuses."""

import fcntl
import json
import os
import shutil
import stat
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import yaml
from cryptography import x509

import apportion
from apportion.files.readers import load_agent
from apportion.model.agent import Placeholder
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion_orchestrator.cli import main
from apportion_orchestrator.deploy.folder import Folder
from tests.conftest import need
from tests.deployments import AWKWARD_IDS, deployed, snapshot
from tests.live import agent, equal_agents, scenario

EXAMPLES = Path(__file__).parents[3] / "examples"
pytestmark = pytest.mark.usefixtures("without_source")


def pair():
    return scenario(20, equal_agents("a", "b"))


def certificate(folder):
    return x509.load_pem_x509_certificate((folder / "cert.pem").read_bytes())


def revoked(out):
    crl = x509.load_pem_x509_crl((out / "broker" / "crl.pem").read_bytes())
    return {entry.serial_number for entry in crl}


def changes(outcome):
    return {each.path: each.change for each in outcome.folders if each.change != "unchanged"}


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_agent_gets_its_own_entry_and_the_orchestrator_gets_no_cost(example, out):
    assert main(["deploy", str(example), "--out", str(out)]) == 0
    source, seeded = apportion.load(example), apportion.load(out / "orchestrator/scenario.yaml")
    assert [load_agent(out / "agents" / key_of(a.id) / "agent.yaml") for a in source.agents] == [
        *source.agents
    ]
    for entry, a in zip(seeded.agents, source.agents, strict=True):
        if kinds := getattr(entry, "kinds", None):  # it must know their fallbacks
            assert {name: (k.uses, k.fallback, k.value(k.max)) for name, k in kinds.items()} == {
                name: (k.uses, k.fallback, 0) for name, k in a.kinds.items()
            }
        else:
            said = {key: getattr(a, key) for key in ("start", "fallback", "group", "device")}
            assert entry == Placeholder(id=a.id, phases=a.phases, **said)
    assert seeded.model_copy(update={"agents": source.agents}) == source


def test_a_cost_or_a_key_is_in_one_file_only_and_for_its_owner_alone(command, out):
    mask = os.umask(0)
    try:
        command(scenario(20, [agent("alpha", c2=0.123456789), agent("beta", high=98.7654321)]))
    finally:
        os.umask(mask)
    files = snapshot(out)
    for secret, name in ((b"0.123456789", "alpha"), (b"98.7654321", "beta")):
        assert [path for path in files if secret in files[path]] == [f"agents/{name}/agent.yaml"]
    assert not [text for text in snapshot(out / "agents/alpha").values() if b"beta" in text]
    keys = [path for path in files if b"PRIVATE KEY" in files[path]]
    assert len({files[path] for path in keys}) == len(keys) == 6
    for path in (*keys, "agents/alpha/agent.yaml"):
        assert stat.S_IMODE((out / path).stat().st_mode) == 0o600
    assert not [path for path in (out, *out.rglob("*")) if path.stat().st_mode & 0o022]


def test_openssl_accepts_each_certificate_for_its_one_purpose(out):
    need(shutil.which("openssl"), "openssl")
    deployed(out, "a", host="hub.example.org")

    def accepted(folder, purpose, *flags, days=0):
        moment = str(int((datetime.now(UTC) + timedelta(days=days)).timestamp()))
        words = ["openssl", "verify", "-x509_strict", "-crl_check", "-CRLfile", "broker/crl.pem"]
        words += ["-CAfile", "observer/ca.pem", "-attime", moment, "-purpose", purpose, *flags]
        return not subprocess.run([*words, f"{folder}/cert.pem"], cwd=out).returncode

    assert accepted("broker", "sslserver", "-verify_hostname", "hub.example.org")
    assert accepted("agents/a", "sslclient", days=-1.5)
    assert accepted("agents/a", "sslclient", days=729)
    assert not accepted("agents/a", "sslclient", days=731)
    assert not accepted("agents/a", "sslserver")
    assert not accepted("broker", "sslclient")


def test_running_it_again_changes_nothing_and_remembers_the_settings(out):
    deployed(out, "a", "b", host="hub", port=9000, listen="192.0.2.1", cluster="plant", days=90)
    before = snapshot(out)
    (out / "agents/a/key.pem").chmod(0o644)
    assert changes(deployed(out, "a", "b", now=datetime.now(UTC) + timedelta(days=9))) == {}
    assert snapshot(out) == before
    assert stat.S_IMODE((out / "agents/a/key.pem").stat().st_mode) == 0o600


def test_adding_an_agent_keeps_every_key(out):
    deployed(out, "a", "b")
    before = snapshot(out)
    outcome = deployed(out, "A", "a", "b")
    new = next(each.path for each in outcome.folders if each.agent == "A")
    assert changes(outcome) == {"broker": "changed", "orchestrator": "changed", new: "new"}
    assert new.lower() != "agents/a"
    after = snapshot(out)
    assert all(after[path] == before[path] for path in before if path.endswith(".pem"))
    assert any("whatever was set live" in warning for warning in outcome.warnings)


def test_editing_a_cost_touches_that_agent_alone(command, out):
    command(pair())
    before = snapshot(out)
    command(scenario(20, [agent("a"), agent("b", c2=3)]))
    assert [path for path, text in snapshot(out).items() if before[path] != text] == [
        "agents/b/agent.yaml"
    ]


def test_removal_revokes_every_certificate_that_the_agent_ever_had_for_good(out):
    serials = set()
    for renew in (False, True):
        deployed(out, "a", "b", renew=renew)
        serials.add(certificate(out / "agents/b").serial_number)
    assert (len(serials), revoked(out)) == (2, set())
    (out / "agents/b/notes.txt").write_text("mine")

    assert deployed(out, "a").revoked == ["agents/b"]
    assert revoked(out) == serials
    assert "agent.b" not in (out / "broker/acl").read_text()
    assert not (out / "agents/b").exists()
    assert (out / "removed/b.1/notes.txt").read_text() == "mine"

    shutil.copytree(out / "removed/b.1", out / "agents/b")
    assert changes(deployed(out, "a", "b"))["agents/b"] == "new"
    assert revoked(out) == serials
    assert certificate(out / "agents/b").serial_number not in serials


def test_replace_revokes_one_part_and_gives_it_a_new_key(out):
    deployed(out, "a", "b")
    old = certificate(out / "observer").serial_number
    outcome = deployed(out, "a", "b", replace=[f"{out}/observer/"])
    assert changes(outcome) == {"broker": "changed", "observer": "new key"}
    assert revoked(out) == {old}


def test_a_new_host_or_a_lost_key_gets_a_new_certificate_for_that_part_alone(out):
    deployed(out, "a", "b")
    (out / "agents/a/key.pem").unlink()
    shutil.copy(out / "agents/b/key.pem", out / "observer")
    shutil.copy(out / "agents/b/cert.pem", out / "observer")
    outcome = deployed(out, "a", "b", host="hub")
    renewed = [path for path, change in changes(outcome).items() if change == "new key"]
    assert renewed == ["broker", "observer", "agents/a"]


def test_expiry_is_stated_and_renewal_moves_it(command, out):
    deployed(out, "a", "b", now=datetime.now(UTC) - timedelta(days=731))
    assert "expired on" in command(pair())[1]
    authority = snapshot(out / "authority")
    status, said = command(pair(), "--renew", "--days", "100")
    expires = certificate(out / "agents/a").not_valid_after_utc
    assert (expires - datetime.now(UTC)).days == 99
    assert (status, snapshot(out / "authority")) == (0, authority)
    assert "warning" not in said
    for text in (said, (out / "README.txt").read_text(), (out / "agents/a/README.txt").read_text()):
        assert f"{expires:%Y-%m-%d}" in text


def test_neither_the_authority_nor_its_list_expires_before_a_certificate(out):
    deployed(out, "a", now=datetime.now(UTC) - timedelta(days=29 * 365))
    old = certificate(out / "authority")
    deployed(out, "a", renew=True)
    crl = x509.load_pem_x509_crl((out / "broker/crl.pem").read_bytes())
    leaf = certificate(out / "agents/a")
    assert crl.next_update_utc == certificate(out / "authority").not_valid_after_utc
    assert crl.next_update_utc > leaf.not_valid_after_utc > old.not_valid_after_utc
    leaf.verify_directly_issued_by(old)


def test_a_total_beyond_the_limits_is_a_warning_where_all_limits_are_known(command):
    status, said = command(scenario(1e6, equal_agents("a", "b")))
    assert status == 0
    assert "the cluster will be short" in said
    status, said = command(scenario(1e6, [agent("a"), {"id": "b"}]))
    assert status == 0
    assert "will be short" not in said


def test_an_agent_that_the_scenario_does_not_describe_keeps_its_own_file(command, out):
    document = scenario(20, [agent("a"), {"id": "r7"}])
    assert "agents/r7/agent.yaml: write that file" in command(document)[1]
    (out / "agents/r7/agent.yaml").write_text("mine")
    assert "warning" not in command(document)[1]
    assert (out / "agents/r7/agent.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "listener", "url"),
    [
        ([], "8883 127.0.0.1", "127.0.0.1:8883"),
        (["--broker-host", "localhost"], "8883 127.0.0.1", "localhost:8883"),
        (
            ["--broker-host", "192.0.2.7", "--broker-port", "9000"],
            "9000 192.0.2.7",
            "192.0.2.7:9000",
        ),
        (["--broker-host", "[2001:db8::1]"], "8883 2001:db8::1", "[2001:db8::1]:8883"),
        (["--broker-host", "Süd.Example."], "8883", "xn--sd-xka.example:8883"),
        (["--broker-host", "hub", "--listen", "192.0.2.7"], "8883 192.0.2.7", "hub:8883"),
    ],
)
def test_the_broker_listens_only_where_it_is_asked_to(command, out, flags, listener, url):
    assert json.loads(command(pair(), "--json", *flags)[1])["broker"] == f"mqtts://{url}"
    lines = (out / "broker/mosquitto.conf").read_text().splitlines()
    assert [line for line in lines if line.startswith("listener")] == [f"listener {listener}"]
    (port,) = yaml.safe_load((out / "compose.yaml").read_text())["services"]["broker"]["ports"]
    assert port.startswith("${APPORTION_BROKER_ADDRESS:-127.0.0.1}:")


def test_awkward_names_reach_no_config_unit_script_or_path(tmp_path, out):
    """With keys masked, each file is the same as for plain names."""
    cluster, plain = "x\"; $(id) '#/../+", tmp_path / "plain"
    odd = deployed(out, *AWKWARD_IDS, cluster=cluster).folders[3:]
    assert [each.agent for each in odd] == list(AWKWARD_IDS)
    assert {path.name for path in tmp_path.iterdir()} == {"out"}
    assert {(out / each.path).parent for each in odd} == {out / "agents"}
    assert len({each.path.lower() for each in odd}) == len(odd)
    subjects = {certificate(path.parent).subject for path in out.rglob("cert.pem")}
    assert len(subjects) == len(odd) + 4
    for each in odd:
        assert load_agent(out / each.path / "agent.yaml").id == each.agent
    seeded = apportion.load(out / "orchestrator/scenario.yaml")
    assert [entry.id for entry in seeded.agents] == list(AWKWARD_IDS)

    def shapes(root):
        """Each file, less all that a key can hold."""
        letters = bytes(c for c in range(128) if chr(c).isalnum() or chr(c) in "_-.")
        data = (".pem", "agent.yaml", "scenario.yaml", "manifest.json")
        files = {path: text for path, text in snapshot(root).items() if not path.endswith(data)}
        del files["README.txt"]  # its table is padded
        return sorted(text.translate(None, letters) for text in files.values())

    deployed(plain, "-n", *(f"n{number}" for number in range(1, len(odd))), cluster="plain")
    assert shapes(out) == shapes(plain)
    assert len(yaml.safe_load((out / "compose.yaml").read_text())["services"]) == len(odd) + 4


BAD_INPUT = [
    (scenario(1, [agent("a\nuser observer")]), [], "control character"),
    (scenario(1, []), [], "the list is empty"),
    (scenario(1, [agent("a", low=2, high=1)]), [], "above max"),
    (pair(), ["--broker-host", "hub\nallow_anonymous true"], "--broker-host"),
    (pair(), ["--broker-host", "$(id)"], "--broker-host"),
    (pair(), ["--broker-host", "fe80::1%$(id)"], "--broker-host"),
    (pair(), ["--broker-host", "mqtts://hub:8883"], "no scheme or port"),
    (pair(), ["--broker-host", "10.0.0.256"], "--broker-host"),
    (pair(), ["--broker-host", "0.0.0.0"], "nobody can connect"),
    (pair(), ["--broker-host", ""], "--broker-host"),
    (pair(), ["--broker-port", "0"], "1024 to 65535"),
    (pair(), ["--listen", "hub"], "not an IP address"),
    (pair(), ["--days", "0"], "--days"),
    (pair(), ["--replace", "agents/z"], "no part's folder"),
    (pair(), ["--replace", "broker"], "new CA"),
]


@pytest.mark.parametrize(("document", "flags", "cause"), BAD_INPUT)
def test_bad_input_writes_nothing_and_loses_nothing(command, out, document, flags, cause):
    status, said = command(document, *flags)
    assert (status, cause in said, out.exists()) == (2, True, False), said
    deployed(out, "a", "b", "c")
    before = snapshot(out)
    assert (command(document, *flags)[0], snapshot(out)) == (2, before)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("manifest.json", '"version": 1', '"version": 4', "Upgrade Apportion"),
        ("manifest.json", "apportion-deploy", "web-app", "was not written by"),
        ("manifest.json", "{", "", "is no manifest"),
        ("manifest.json", '"b": "b"', '"b": "../.."', "is damaged"),
        ("manifest.json", '"127.0.0.1"', '"a b"', "is damaged"),
        ("manifest.json", '"default"', '"other"', "holds the cluster 'other'"),
        ("manifest.json", None, None, "is not empty"),
        ("authority/key.pem", None, None, "missing or damaged"),
        ("authority/cert.pem", "MII", "", "missing or damaged"),
    ],
)
def test_a_folder_that_it_cannot_vouch_for_is_left_alone(command, out, name, old, new, cause):
    deployed(out, "a", "b")
    if old is None:
        (out / name).unlink()
    else:
        (out / name).write_text((out / name).read_text().replace(old, new))
    before = snapshot(out)
    status, said = command(scenario(5, [agent("a")]), "--cluster", "default")
    assert (status, cause in said, snapshot(out)) == (2, True, before), said


def test_two_runs_do_not_write_at_once(out):
    deployed(out, "a")
    handle = os.open(out, os.O_RDONLY)
    fcntl.flock(handle, fcntl.LOCK_EX)
    with pytest.raises(InputError, match="another `apportion deploy`"):
        deployed(out, "a")
    os.close(handle)


@pytest.mark.parametrize("first_run", [True, False])
@pytest.mark.parametrize("writes", [0, 1, 2, 3, 4, 5, 6, 20, 45])
def test_the_next_run_finishes_one_that_a_full_disk_cut_short(out, monkeypatch, first_run, writes):
    gone = set()
    if not first_run:
        deployed(out, "a", "b")
        gone = {certificate(out / "agents/b").serial_number}
    write, left = Folder.write, iter(range(writes))

    def failing(*arguments):
        if next(left, None) is None:
            raise OSError(28, "No space left on device")
        return write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Folder, "write", failing)
        deployed(out, "a", "c", renew=True)
    deployed(out, "a", "c")
    assert (revoked(out), changes(deployed(out, "a", "c"))) == (gone, {})
    for folder in ("broker", "orchestrator", "observer", "agents/a", "agents/c"):
        certificate(out / folder).verify_directly_issued_by(certificate(out / "authority"))


def test_systemd_finds_no_fault_in_the_units(out):
    need(shutil.which("systemd-analyze"), "systemd-analyze")
    deployed(out, "a", "$x %i 'y' ../z", "l" * 100, cluster="Plant 7 " + "c" * 90)
    units = list(out.rglob("*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    complaints = [line for line in done.stderr.splitlines() if "apportion" in line]
    assert (len(units), done.returncode, complaints) == (6, 0, [])


def test_a_node_loads_nothing_of_deploy():
    code = (
        "import sys, apportion_node.api.drivers, apportion_orchestrator.cli as cli;"
        "cli.build_parser();"
        "print([m for m in sys.modules if 'cryptography' in m or 'orchestrator.deploy' in m])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
