import csv
import json
import shutil

import pytest

from apportion_orchestrator.cli import main
from tests.cases import EXAMPLES
from tests.live import LiveCluster

GRID = str(EXAMPLES / "microgrid.yaml")


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("command", ["solve", "simulate"])
@pytest.mark.parametrize(
    ("example", "left_out"), [("robot-fleet.yaml", ("group", "bound_by")), ("chargers.yaml", ())]
)
def test_the_file_holds_the_result(tmp_path, capsys, command, example, left_out):
    out = tmp_path / "out.csv"
    assert main([command, str(EXAMPLES / example), "--json", "--csv", str(out)]) == 0
    agents = json.loads(capsys.readouterr().out)["agents"]
    assert {row.pop("id"): row for row in rows(out)} == {
        name: {
            key: "" if value is None else str(value)
            for key, value in agent.items()
            if key not in (*left_out, "reason", "draw", "wants")
        }
        for name, agent in agents.items()
    }


def test_a_site_without_groups_has_the_columns_of_a_site(tmp_path):
    (table := tmp_path / "t.csv").write_text("id,min,max,can_stop,kind\na,6,16,yes,fair\n")
    assert main(["solve", str(table), "--total=0", "--csv", str(out := tmp_path / "o.csv")]) == 0
    assert [(row["limit"], row["group"], row["bound_by"]) for row in rows(out)] == [("off", "", "")]


def test_the_name_of_a_group_stays_text(tmp_path):
    agents = [{"id": "a", "max": 9, "group": "=1;x", "cost": {"kind": "fair"}}]
    site = {"total": 5, "total_is": "ceiling", "groups": [{"id": "=1;x", "max": 2}]}
    (source := tmp_path / "s.json").write_text(json.dumps({**site, "agents": agents}))
    assert main(["solve", str(source), "--csv", str(out := tmp_path / "out.csv")]) == 0
    assert out.read_text().endswith(""","'=1;x","'=1;x"\n""")


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    risky, safe = ["=1+1", "+x", "-5", "@x", " =x"], ["a;=1", 'a,"b', "Süd"]
    cost = {"kind": "polynomial", "c2": 1}
    agents = [{"id": name, "min": -2, "max": 2, "cost": cost} for name in risky + safe]
    (source := tmp_path / "s.json").write_text(json.dumps({"total": -8, "agents": agents}))
    assert main(["solve", str(source), "--csv", str(out := tmp_path / "out.csv")]) == 0
    assert [row["id"] for row in rows(out)] == [f"'{name}" for name in risky] + safe
    assert [float(row["share"]) for row in rows(out)] == pytest.approx([-1] * 8)
    assert out.read_bytes().startswith(b"\xef\xbb\xbfid,share,")
    assert b'\n"a;=1",-' in out.read_bytes()


@pytest.mark.parametrize("command", ["solve", "simulate", "run"])
def test_the_table_that_a_scenario_names_is_never_replaced(tmp_path, capsys, command):
    scenario = shutil.copy(EXAMPLES / "dispatch.yaml", tmp_path)
    table = shutil.copy(EXAMPLES / "dispatch.csv", tmp_path)
    assert main([command, scenario, "--csv", table, "--force"]) == 2
    assert "is an input of this command" in capsys.readouterr().err
    assert (tmp_path / "dispatch.csv").read_bytes() == (EXAMPLES / "dispatch.csv").read_bytes()


def test_another_file_is_replaced_only_by_force(tmp_path, capsys):
    (out := tmp_path / "out.csv").write_text("mine")
    assert main(["solve", GRID, "--csv", str(out)]) == 2
    assert "add --force" in capsys.readouterr().err
    assert out.read_text() == "mine"
    assert main(["solve", GRID, "--csv", str(out), "--force"]) == 0
    assert len(rows(out)) == 4


def test_what_cannot_give_a_file(tmp_path, capsys):
    assert main(["solve", GRID, "--csv", "-"]) == 2
    assert main(["simulate", "--faults", "--seeds", "2", "--csv", str(tmp_path / "x.csv")]) == 2
    assert capsys.readouterr().err.count("apportion: --csv: ") == 2


@pytest.mark.slow
def test_the_status_of_a_cluster_that_a_table_seeds(mosquitto, tmp_path):
    (table := tmp_path / "units.csv").write_text("name,Pmax,gamma\nx,9,1\ny,9,2\n")
    with LiveCluster(mosquitto, tmp_path) as cluster:
        orchestrator = cluster.start("orchestrate", table, "--total=6", "--column=c2=gamma")
        cluster.node("x", "y")
        cluster.settles(x=4, y=2)
        cluster.status("--csv", str(out := tmp_path / "out.csv"))
        assert "columns id='name', max='Pmax', c2='gamma'" in orchestrator.log
    assert [float(row["share"]) for row in rows(out)] == pytest.approx([4, 2])
