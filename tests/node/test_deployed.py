"""`join(folder=...)`: a program takes the place of a deployed agent's `start`."""

import json

import pytest

from apportion import Polynomial, Scenario
from apportion_node import InputError, join
from apportion_node.api.deployed import read_folder
from apportion_orchestrator.deploy.deployment import Options, deploy
from tests.deployments import Machines, deployed
from tests.live import PATIENCE_S, agent, scenario, wait_for
from tests.ports import reserved_port


@pytest.mark.slow
def test_a_program_joins_with_the_folders_agent_and_identity(tmp_path, monkeypatch):
    site = scenario(30, [agent("a1"), agent("a3", fallback=1), {"id": "own"}], grace=10)
    options = Options(cluster="Hall 2", port=reserved_port())
    deploy(Scenario.model_validate(site), tmp_path / "site", options, None)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("APPORTION_BROKER", "mqtt://127.0.0.1:1")  # as for `start`, it has no say
    monkeypatch.setenv("APPORTION_CLUSTER", "other")
    shares = []
    with Machines(tmp_path / "site", tmp_path) as machines:
        for folder in ("broker", "orchestrator", "agents/a1"):
            machines.start(folder)
        with (
            join(folder="site/a3", on_share=shares.append) as a3,
            join(folder="site/agents/own", max=4, cost=Polynomial(c2=1)),
        ):
            wait_for(lambda: a3.share == 13, "a share of 13")
            a3.set(max=5)
            assert a3.wait(PATIENCE_S) == 5
    assert (shares[0], shares[-1]) == (1, 1)
    assert list((tmp_path / "site/agents/a3/state").iterdir())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    out = tmp_path_factory.mktemp("deployed") / "site"
    deployed(out, "a", "-x", "Kessel Süd", port=8899)
    return out


def test_every_id_is_read_back(site):
    found = [read_folder(folder) for folder in (site / "agents").iterdir()]
    assert {each.fields(None)["id"] for each in found} == {"a", "-x", "Kessel Süd"}
    assert {(each.broker, each.cluster) for each in found} == {
        ("mqtts://127.0.0.1:8899", "default")
    }


@pytest.mark.slow
def test_a_released_folder_is_read(release, tmp_path):
    file = tmp_path / "site.json"
    file.write_text(json.dumps(scenario(5, [agent("a", high=7), {"id": "b"}])))
    [(status, _, error)] = release.outputs([["deploy", file, "--out", tmp_path / "site"]])
    assert status == 0, error
    a, b = (read_folder(tmp_path / "site" / "agents" / name) for name in "ab")
    assert (a.broker, a.fields(None)["max"]) == ("mqtts://127.0.0.1:8883", 7)
    assert b.fields(None) == {"id": "b"}


@pytest.mark.parametrize(
    ("folder", "arguments", "message"),
    [
        ("agents/b", {}, "there is no such folder"),
        (".", {}, "is no agent's folder"),
        ("orchestrator", {}, "is no agent's folder"),
        ("agents/a", {"id": "b"}, "is the folder of 'a', not 'b'"),
        ("agents/a", {"min": 200}, "is above max"),
    ],
)
def test_a_wrong_folder(site, folder, arguments, message):
    with pytest.raises(InputError, match=message):
        join(folder=site / folder, **arguments)


def test_without_a_folder_the_agent_must_be_described():
    with pytest.raises(InputError, match="'max' is missing"):
        join("a", cost=Polynomial(c2=1))
