"""Phases, weighted limits and kinds, as users write them."""

import json

import openpyxl
import pytest
import yaml
from jsonschema import Draft202012Validator

from apportion import Agent, InputError, Kind, Polynomial, Scenario, WeightedLimit, load
from apportion.files.readers.schema import scenario_schema
from apportion.files.writers import scenario_json, scenario_yaml
from apportion.model.constraints import columns_of

GARAGE = """\
total_is: ceiling
groups:
  - {id: main, max: {L1: 32, L2: 32, L3: 25}}
  - {id: row, max: 16, group: main}
limits:
  - {id: aisle, max: 10, of: {van: 1, car: 0.5}}
agents:
  - {id: van, min: 6, max: 16, can_stop: true, group: main, phases: [L1, L2, L3], cost: {kind: fair}}
  - {id: car, min: 6, max: 32, can_stop: true, group: row, phases: [L2], cost: {kind: fair}}
"""  # noqa: E501
FLEET = """\
totals: {haul: 10, scan: 4}
agents:
  - id: r1
    max: 30
    kinds:
      haul: {max: 25, cost: {kind: polynomial, c2: 0.1}}
      scan: {max: 40, uses: 0.5, fallback: 2, cost: {kind: polynomial, c1: 2}}
  - {id: r2, max: 9, kinds: {haul: {min: 1, max: 5, cost: {kind: fair}}}}
"""
TABLE = (
    "id,min,max,can_stop,group,kind,phases\nvan,6,16,yes,main,fair,{}\ncar,6,32,yes,row,fair,{}\n"
)
AROUND_TABLE = GARAGE.partition("agents:")[0] + "agents: t.csv\n"


@pytest.fixture
def read(tmp_path):
    def read(text, table="", **options):
        (tmp_path / "t.csv").write_text(table)
        (tmp_path / "s.yaml").write_text(text)
        return load(tmp_path / "s.yaml", **options)

    return read


def test_a_group_has_a_row_on_each_phase(read):
    rows = read(GARAGE).rows
    assert {key: row.max for key, row in rows.items()} == {
        "main/L1": 32,
        "main/L2": 32,
        "main/L3": 25,
        "row/L1": 16,
        "row/L2": 16,
        "row/L3": 16,
        "aisle": 10,
    }
    assert columns_of(rows) == {
        "van": {"main/L1": 1, "main/L2": 1, "main/L3": 1, "aisle": 1},
        "car": {"main/L2": 1, "row/L2": 1, "aisle": 0.5},
    }


@pytest.mark.parametrize("text", [GARAGE, FLEET], ids=["garage", "fleet"])
def test_it_is_written_as_it_was_read_and_the_schema_takes_it(read, text):
    scenario = read(text)
    assert read(scenario_yaml(scenario)) == read(scenario_json(scenario)) == scenario
    assert Scenario.model_validate_json(scenario.model_dump_json()) == scenario
    validator = Draft202012Validator(scenario_schema())
    for document in (yaml.safe_load(text), json.loads(scenario_json(scenario))):
        assert list(validator.iter_errors(document)) == []


def test_python_says_the_same():
    haul = Kind(max=5, cost=Polynomial(c1=1))
    robot = Agent(id="r1", max=3, kinds={"haul": haul})
    aisle = WeightedLimit(id="aisle", max=2, of={"r1": 1})
    assert Scenario(totals={"haul": 1}, limits=[aisle], agents=[robot]).overlaps
    with pytest.raises(InputError, match=r"of\.r1: must be above 0"):
        WeightedLimit(id="aisle", max=2, of={"r1": 0})


@pytest.mark.parametrize(
    ("text", "old", "new", "line", "cause"),
    [
        (GARAGE, "car: 0.5", "cat: 0.5", 6, "no agent is called 'cat'; did you mean 'car'"),
        (GARAGE, "car: 0.5", "car: 0", 6, "limit 'aisle', of.car: must be above 0, not 0"),
        (GARAGE, "car: 0.5", "car: -1", 6, "must be above 0, not -1"),
        (GARAGE, "car: 0.5", "car: 1e9", 6, "must be from 1e-06 to 1e+06"),
        (GARAGE, "{van: 1, car: 0.5}", "[van, car]", 6, "such as {r1: 1, r2: 0.5}"),
        (GARAGE, "{van: 1, car: 0.5}", "{}", 6, "of: cannot be empty"),
        (GARAGE, "of: {", "agents: {", 6, "write their weights"),
        (GARAGE, "id: aisle", "id: row", 6, "'row' is a group's id too"),
        (GARAGE, "max: 10,", "min: 11, max: 10,", 6, "min (11) is above max (10)"),
        (GARAGE, "phases: [L2], ", "", 9, "agent 'car': 'phases' is missing"),
        (GARAGE, "phases: [L2]", "phase: L2", 9, "did you mean 'phases'"),
        (GARAGE, "[L2]", "3", 9, "3 is ambiguous"),
        (GARAGE, "[L2]", "[L4]", 9, "'L4' is no phase"),
        (GARAGE, "[L2]", "[L2, 2]", 9, "L2 is named twice"),
        (GARAGE, "[L2]", "[]", 9, "name at least one"),
        (GARAGE, ", L3: 25", "", 3, "group 'main', max: L3 is missing"),
        (GARAGE, "L3: 25", "L3: much", 3, "max.L3: expected a number"),
        (GARAGE, "L3: 25", "L3: 25, N: 5", 3, "expected L1, L2 or L3, found 'N'"),
        (GARAGE, "25}}", "25}, hard_max: 30}", 3, "32 is above the hard_max of 30"),
        (GARAGE, "max: 16, group", "min: 1, max: 16, group", 4, "`min` cannot go with phases"),
        (GARAGE, "kind: fair", "kind: polynomial", 8, "stopping needs `fair` costs"),
        (GARAGE, "total_is: ceiling", "unit: A", None, "write `total_is: ceiling`"),
        (GARAGE, "groups:", "replicator: {drives_shares: true}\ngroups:", 2, "with `limits`"),
        (FLEET, "scan: 4}", "scan: 4, weld: 1}", 1, "nobody can do 'weld'"),
        (FLEET, "scan: 4}", "scam: 4}", 7, "there is no total for 'scan'; did you mean 'scam'"),
        (FLEET, "scan: 4}", "scan: -4}", 1, "totals.scan: must be at least 0"),
        (FLEET, "totals:", "total:", 1, "for several kinds of work, write `totals`"),
        (FLEET, "totals: {haul: 10, scan: 4}", "total: 5", 5, "needs `totals`"),
        (FLEET, "agents:", "total: 5\nagents:", 2, "`total` cannot go with `totals`"),
        (FLEET, "agents:", "resolution: 1\nagents:", 2, "`resolution` cannot go with `totals`"),
        (FLEET, "max: 9,", "max: 9, can_stop: true,", 8, "`can_stop` cannot go with several"),
        (FLEET, "max: 9,", "max: 9, phases: [L1],", 8, "`phases` cannot go with several"),
        (FLEET, "max: 9,", "max: 9, cost: {kind: fair},", 8, "each kind has a `cost`"),
        (FLEET, "max: 9,", "max: 0.5,", 8, "below the 1 that its kinds' minimums use"),
        (FLEET, "kind: fair", "kind: fair, priority: 1", 8, "priorities cannot go with"),
        (FLEET, "uses: 0.5", "uses: 0", 7, "kinds.scan.uses: must be above 0"),
        (FLEET, "uses: 0.5", "use: 0.5", 7, "did you mean 'uses'"),
        (FLEET, "kinds: {haul: {min: 1, max: 5, cost: {kind: fair}}}", "cost: {kind: fair}", 8,
         "'kinds' is missing"),
    ],
)  # fmt: skip
def test_a_mistake_is_told_with_its_line(read, text, old, new, line, cause):
    assert old in text
    with pytest.raises(InputError) as refusal:
        read(text.replace(old, new))
    assert cause in str(refusal.value)
    assert line is None or f"s.yaml, line {line}: " in str(refusal.value)


def test_too_many_rows_or_kinds_are_refused(read):
    fuses = "".join(f"  - {{id: f{k}, max: 1}}\n" for k in range(200))
    with pytest.raises(InputError, match="at most 600 rows, not 607"):
        read(GARAGE.replace("limits:", fuses + "limits:"))
    names = [f"a{k}" for k in range(501)]
    limits = [{"id": f"l{k}", "max": 1, "of": dict.fromkeys(names, 1)} for k in range(100)]
    with pytest.raises(InputError, match="50,000 weights in all, not 50,100"):
        Scenario(total=1, limits=limits, agents=[{"id": name} for name in names])
    kinds = ", ".join(f"k{k}: 1" for k in range(17))
    with pytest.raises(InputError, match="totals: takes at most 16"):
        read(FLEET.replace("haul: 10, scan: 4", kinds))


@pytest.mark.parametrize(
    ("three", "one"),
    [
        ("L1+L2+L3", "L2"),
        ("1+2+3", "2"),
        ('"L1, L2, L3"', "l2"),
        ("L3/L1/L2", " L2"),
        ("L1L2L3", "2"),
    ],
)
def test_a_table_has_phases_in_the_usual_spellings(read, three, one):
    assert read(AROUND_TABLE, TABLE.format(three, one)) == read(GARAGE)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.format("3", "1"), "row 2, column 'phases': 3 is ambiguous"),
        (TABLE.format("L1-L3", "1"), "'L1-L3' is no phase"),
        (TABLE.format("L1", ""), "row 3: agent 'car': 'phases' is missing"),
        (TABLE.format("L1", "L2") + "van,6,16,yes,main,fair,L2\n", "give it one row"),
    ],
)
def test_a_mistake_in_a_table_is_told_with_its_row(read, table, cause):
    with pytest.raises(InputError) as refusal:
        read(AROUND_TABLE, table)
    assert cause in str(refusal.value)


def test_a_workbook_may_hold_a_phase_as_a_number(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "max", "kind", "Phases"], ["a", 16, "fair", 1], ["b", 16, "fair", 2.0]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    agents = load(tmp_path / "t.xlsx", total=5).agents
    assert [agent.phases for agent in agents] == [("L1",), ("L2",)]


def test_a_column_called_phase_counts_only_when_asked_for(read, caplog):
    table, around = "id,max,kind,Phase\na,16,fair,2\n", "total: 5\nagents: t.csv\n"
    assert read(around, table).agents[0].phases is None
    assert "--column phases=Phase" in caplog.text
    assert read(around, table, columns={"phases": "Phase"}).agents[0].phases == ("L2",)


def test_fallbacks_that_overfill_a_row_are_doubted(read, caplog):
    read(GARAGE.replace("min: 6,", "min: 6, fallback: 17,"))
    for row in ("group 'main/L2', 32", "group 'row/L2', 16", "limit 'aisle', 10"):
        assert f"above the max of {row}" in caplog.text
    assert "L1" not in caplog.text
    read(FLEET.replace("fallback: 2", "fallback: 5"))
    assert "sum to 5, above the total of 'scan', 4" in caplog.text
