"""Sites in scenarios, agent files and tables: what is read, and what a mistake is told."""

import json

import openpyxl
import pytest

from apportion import Agent, Fair, InputError, load, solve
from apportion.files.readers import load_agent
from apportion.files.writers import scenario_json, scenario_yaml

SITE = """\
total: 40
groups:
  - {id: L1, max: 32}
  - {id: L2, max: 16, group: L1}
agents:
  - {id: a, min: 6, max: 16, can_stop: true, group: L2, cost: {kind: fair, weight: 2, priority: 1}}
  - {id: b, min: 6, max: 16, group: L1, cost: {kind: fair}}
"""
TABLE = """\
id,min,max,can_stop,group,kind,weight,priority
a,6,16,yes,L2,fair,2,1
b,6,16,no,L1,fair,,
"""
AROUND_TABLE = SITE.partition("agents:")[0] + "agents: t.csv\n"
ONE_GROUP = "For a device on several phases, write `phases"


@pytest.fixture
def read(tmp_path):
    def read(text, table=None, name="s.yaml", **options):
        if table is not None:
            (tmp_path / "t.csv").write_text(table, encoding="utf-8")
        (tmp_path / name).write_text(text, encoding="utf-8")
        return load(tmp_path / name, **options)

    return read


def refusal(read, *arguments, **options):
    with pytest.raises(InputError) as caught:
        read(*arguments, **options)
    return str(caught.value)


def test_a_site_is_written_without_defaults_and_reads_back(read):
    site = read(SITE + "total_is: ceiling\nresolution: 0.5\n")
    cost = Fair(weight=2, priority=1)
    assert site.agents[0] == Agent(id="a", min=6, max=16, can_stop=True, group="L2", cost=cost)
    assert read(scenario_yaml(site)) == read(scenario_json(site), name="s.json") == site
    written = json.loads(scenario_json(read(SITE)))
    assert list(written) == ["version", "total", "groups", "agents"]
    assert written["groups"][0] == {"id": "L1", "max": 32}
    plain = {"id": "b", "min": 6, "max": 16, "cost": {"kind": "fair"}, "group": "L1"}
    assert written["agents"][1] == plain


@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ("group: L2,", "group: l2,", 6, "agent 'a', group: no group is called 'l2'; did you mean"),
        ("group: L1}", "group: hall}", 4, "group 'L2', group: no group is called 'hall'"),
        ("max: 32}", "max: 32, group: L2}", 3, "in a circle: 'L1' in 'L2' in 'L1'"),
        ("id: L2", "id: L1", 4, "group 'L1', id: 'L1' is repeated"),
        ("max: 32}", "mxa: 32}", 3, "group 'L1': unknown key 'mxa'; did you mean 'max'?"),
        ("group: L1}", "parent: L1}", 4, "did you mean 'group'?"),
        ("max: 32}", "max: 32, groups: [L2]}", 3, "side by side"),
        ("max: 32}", "max: 5}", 3, "sum to 6, above its max of 5; give `can_stop: true`"),
        ("min: 6, max: 16, can", "min_on: 9, max: 16, can", 6, "min_on: needs a min above 0"),
        ("can_stop: true", "can_stop: maybe", 6, "expected true or false, found 'maybe'"),
        ("total: 40", "total: 40\nresolution: 17", 7, "hold no multiple of the resolution 17"),
        ("{kind: fair}", "{kind: polynomial, c1: 1}", 7, "`fair` has no price"),
        ("{kind: fair}", "fair", 7, "such as {kind: fair}"),
        ("id: b,", "id: b, priority: 1,", 7, "it belongs in the cost"),
        ("weight: 2", "wieght: 2", 6, "cost: unknown key 'wieght'; did you mean 'weight'?"),
        ("priority: 1", "priority: 1.5", 6, "cost.priority: expected a whole number"),
        ("group: L2,", "group: [L1, L2],", 6, ONE_GROUP),
        ("group: L2,", "group: L1, L2,", 6, ONE_GROUP),
        ("group: L2,", "group: 'L1, L2',", 6, ONE_GROUP),
        ("group: L2,", "group: L1 L2,", 6, ONE_GROUP),
        ("group: L2,", "group: L1 and L2,", 6, ONE_GROUP),
        ("group: L2,", "group: L1+L2,", 6, ONE_GROUP),
        ("group: L2,", "group: L1, group: L2,", 6, ONE_GROUP),
        ("group: L2,", "groups: [L1, L2],", 6, ONE_GROUP),
        ("id: b,", "id: a,", 7, ONE_GROUP),
        ("max: 32}", "max: 32, agents: [a, b]}", 3, ONE_GROUP),
        ("max: 32}", "max: 32, members: [a, b]}", 3, "each member names its group"),
    ],
)
def test_a_mistake_is_told_with_its_line(read, right, wrong, line, cause):
    message = refusal(read, SITE.replace(right, wrong))
    assert f"s.yaml, line {line}: " in message
    assert cause in message


def test_groups_nest_eight_deep_and_no_deeper(read):
    def nested(depth):
        inner = "".join(f"  - {{id: g{k}, max: 9, group: g{k - 1}}}\n" for k in range(1, depth))
        return "total: 1\nagents: []\ngroups:\n  - {id: g0, max: 9}\n" + inner

    assert len(read(nested(8)).groups) == 8
    assert "line 12: group 'g8', group: groups nest at most 8 deep" in refusal(read, nested(9))


def test_only_a_placeholder_inside_a_group_excuses_its_minimums(read):
    tight = SITE.replace("max: 32", "max: 5")
    assert len(read(tight + "  - {id: battery, group: L2}\n").agents) == 3
    assert "above its max of 5" in refusal(read, tight + "  - {id: battery}\n")


def test_an_agent_file_holds_the_keys_of_a_site(tmp_path):
    text = "id: a\nmin: 6\nmax: 16\ncost: {kind: fair}\ncan_stop: yes\ngroup: 007\n"
    (path := tmp_path / "a.yaml").write_text(text)
    assert load_agent(path) == Agent(id="a", min=6, max=16, cost=Fair(), can_stop=True, group="007")
    path.write_text(text.replace("group:", "groups:"))
    with pytest.raises(InputError, match=f"a.yaml, line 6: .*{ONE_GROUP}"):
        load_agent(path)


@pytest.mark.parametrize(
    ("yes", "no"), [("yes", "no"), ("TRUE", "FALSE"), ("1.0", "0"), ("x", ""), ("Ja", "Nein")]
)
def test_a_table_holds_the_agents_of_a_site(read, caplog, yes, no):
    table = TABLE.replace("yes", yes).replace("no", no).replace("can_stop", "Can stop?")
    assert read(AROUND_TABLE, table) == read(SITE)
    assert "warning" not in caplog.text


def test_a_workbook_does_too(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "min", "max", "can_stop", "Fuse", "kind", "weight", "priority"])
    book.active.append(["a", 6, 16, True, 2, "Fair", 2, 1])
    book.active.append(["b", 6, 16, False, 1, "Fair"])
    book.save(tmp_path / "t.xlsx")
    around = AROUND_TABLE.replace("t.csv", "{file: t.xlsx, columns: {group: Fuse}}")
    assert read(around.replace("L", "")) == read(SITE.replace("L", ""))


@pytest.mark.parametrize(
    ("right", "wrong", "place", "cause"),
    [
        ("no,L1", "no,hall", ", row 3: agent 'b'", "no group is called 'hall'"),
        ("no,L1", "no,L1/L2", ", row 3", ONE_GROUP),
        ("b,6", "a,6", ", row 3, column 'group'", ONE_GROUP),
        ("weight", "group 2", ": the columns", ONE_GROUP),
        ("yes", "maybe", ", row 2, column 'can_stop'", "expected yes or no, found 'maybe'"),
        ("fair,2", "fair,0", ", row 2, column 'weight'", "must be at least"),
        ("2,1\n", "2,1.5\n", ", row 2, column 'priority'", "expected a whole number"),
        ("L1,fair", "L1,", ", row 3, column 'kind'", "expected fair"),
        ("fair", "equal", ": no column", "write fair in each row of the column 'kind'"),
        ("kind", "sort", ": no column", "add a column kind that says fair"),
    ],
)
def test_a_mistake_in_a_table_is_told_with_its_row(read, right, wrong, place, cause):
    message = refusal(read, AROUND_TABLE, TABLE.replace(right, wrong))
    assert f"t.csv{place}" in message
    assert cause in message


def test_fair_beside_money_in_a_table(read):
    table = "id,max,kind,c1\na,5,linear,2\nb,5,fair,\n"
    assert "t.csv, row 3: agent 'b', cost: fair" in refusal(read, table, name="t.csv", total=1)


@pytest.mark.parametrize("name", ["t.csv", "s.yaml"])
def test_columns_that_have_no_use_are_ignored_with_advice(read, caplog, name):
    table = "id,max,c2,kind,group,priority,Weight (kg)\na,9,1,fair,N,high,80\na,9,2,good,S,low,?\n"
    text = table if name == "t.csv" else "agents: t.csv"
    scenario = read(text, table, name=name, total=6)
    assert not scenario.is_site
    assert [agent.share for agent in solve(scenario).agents.values()] == pytest.approx([4, 2])
    assert "'group' is ignored: a table holds no limits for groups. To make it" in caplog.text
    assert "'priority' is ignored: it counts only with a column kind" in caplog.text
    assert "the kind fair is ignored in row 2" in caplog.text


def test_groups_that_no_column_names_get_a_warning(read, caplog):
    read(AROUND_TABLE, TABLE.replace("group", "fuse"))
    assert "no column for group, so no group limits these agents" in caplog.text


def test_a_fair_agent_as_large_as_the_others_together_is_no_row_of_sums(read):
    scenario = read("max,kind\n16,fair\n16,fair\n32,fair\n", name="t.csv", total=9)
    assert [agent.max for agent in scenario.agents] == [16, 16, 32]
