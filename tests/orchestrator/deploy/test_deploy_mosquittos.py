"""Deployed Mosquittos as they run: the files that they open, and certificates that expire."""

import json
import re
import shutil
import signal
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from apportion.runtime.mqtt import BrokerError
from tests.deployments import admits, connect, deployed, endpoint, ports_for_three
from tests.live import wait_for
from tests.ports import reserved_port

pytestmark = pytest.mark.usefixtures("without_source")


def test_mosquitto_opens_no_link_and_a_reload_takes_up_a_new_deployment(machines, tmp_path):
    out, port = machines.out, reserved_port()
    deployed(out, "a", "gone", port=port)
    gone = endpoint(port, shutil.copytree(out / "agents/gone", tmp_path / "gone"))
    (state := out / "broker/state").mkdir()
    (state / "acl").symlink_to(out / "broker/acl")  # as a released script left it
    broker = machines.start("broker")
    process = Path(f"/proc/{broker.process.pid}")
    config = Path((process / "cmdline").read_text().split("\0")[2])
    named = re.findall(r"^\w+file (.+)$", config.read_text(), re.MULTILINE)
    files = [config, *(process / "cwd" / name for name in named)]
    assert [file.is_file() and not file.is_symlink() for file in files] == [True] * 6
    connect(gone)

    deployed(out, "a", "new")
    assert "agent.new" in (process / "cwd/acl").read_text()
    broker.process.send_signal(signal.SIGHUP)
    wait_for(lambda: not admits(gone), "the revocation to bind")
    assert (broker.stop(), (state / "mosquitto.db").exists()) == (0, True)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.soak)])
def test_certificates_are_warned_of_and_an_expired_one_is_named(machines, count):
    """Those of `soon`, the last server and the last orchestrator end soon, and `late`'s has."""
    out, port = machines.out, ports_for_three("mosquitto")["port"]
    ends = ["-1", "-2", "-3"] if count == 3 else [""]

    def reissue(*folders, **options):
        for folder in folders:
            (out / folder / "cert.pem").unlink()
        deployed(out, "well", "soon", "late", orchestrators=count, port=port, **options)

    reissue(days=40, now=datetime.now(UTC) - timedelta(days=5))
    reissue("agents/late", days=1, now=datetime.now(UTC) - timedelta(days=2))
    reissue("agents/soon", f"broker{ends[-1]}", f"orchestrator{ends[-1]}", days=29)
    for folder in (role + end for role in ("broker", "orchestrator") for end in ends):
        machines.start(folder)
    *_, late = (machines.start(f"agents/{name}") for name in ("well", "soon", "late"))

    broker = f"the broker at mqtts://127.0.0.1:{port + count - 1}"
    whose = ("agent soon", broker, "replica 3" if count == 3 else "the orchestrator")

    def names_all(text):
        return all(each in text for each in (*whose, "--renew")) and "agent well" not in text

    def warnings():
        return json.loads(machines.ctl("observer", "status", "--json").stdout or "{}").get(
            "warnings"
        )

    wait_for(lambda: names_all(str(warnings())), lambda: f"a warning: {warnings()}")
    done = machines.ctl("observer", "health")
    assert (done.returncode, names_all(done.stderr)) == (0, True), done.stderr
    assert "agent soon" in machines.ctl("agents/soon", "health", "soon").stderr

    late.says("cert.pem has expired, on ")
    for words in (["status"], ["set", "agent", "late", "max=1"], ["health", "late"])[: 4 - count]:
        done = machines.ctl("agents/late", *words)
        assert (done.returncode, "cert.pem has expired, on " in done.stderr) == (1, True)
    with pytest.raises(BrokerError, match="--renew"):
        connect(endpoint(port, out / "agents/late"))
