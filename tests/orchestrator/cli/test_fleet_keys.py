"""The keys of fleets that move: in files, in `set`, and how `simulate` ends with them."""

import json

import pytest

from apportion import InputError, load
from apportion_orchestrator.cli import main
from tests.live import agent, scenario, shares_of

REPORTED = {"topology": {"reported": True}}
TRADING = {"drives_shares": True}
APART = [agent("a", hears=["b"]), agent("b", c2=3, hears=["a"]), agent("c", hears=["a"])]
JOINED = [agent("a", hears=["b", "c"]), *APART[1:]]
EXACT = {"a": 90 / 7, "b": 30 / 7, "c": 90 / 7}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "fleet.yaml"


@pytest.fixture
def simulate(file, capsys):
    def run(agents, *flags, **settings):
        file.write_text(json.dumps(scenario(30, agents, **REPORTED, **settings)))
        status = main(["simulate", str(file), "--json", *map(str, flags)])
        out, err = capsys.readouterr()
        return status, json.loads(out), err

    return run


@pytest.mark.parametrize(
    ("agents", "more", "state", "shares"),
    [
        (JOINED, {"exact_after": 10}, "settled", EXACT),
        (JOINED, {"exact_after": None}, "trading", EXACT),
        (JOINED, {"exact_after": 1e10}, "trading", EXACT),
        (APART, {}, "trading", {"a": 15, "b": 5, "c": 10}),
    ],
)
def test_simulate_follows_trades_to_their_end(simulate, agents, more, state, shares):
    status, result, err = simulate(agents, "--timeout", 1e9, replicator=TRADING | more)
    assert (status, result["state"], "trades have reached" in err) == (0, state, state == "trading")
    assert shares_of(result) == pytest.approx(shares, rel=1e-3)


def test_trades_that_outlast_the_timeout_are_no_failure(simulate):
    status, result, _ = simulate(APART, "--timeout", 1, replicator=TRADING)
    assert (status, result["state"]) == (0, "trading")


def test_trades_leave_no_negotiation_to_draw(simulate, tmp_path):
    status, _, err = simulate(APART, "--plot", tmp_path / "p.svg", replicator=TRADING)
    assert (status, "only trade" in err) == (1, True)


def test_simulate_says_whom_it_left_out(simulate):
    status, result, err = simulate(APART)
    assert (status, result["unreachable"], "split without 'c'" in err) == (0, ["c"], True)


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
@pytest.mark.parametrize(
    "keys",
    [
        {"topology": {"directed": True, "shape": "ring"}, "replicator": TRADING},
        {"topology": {"directed": True, "edges": [["no", "007"], ["007", "no"]]}},
        {"topology": {"directed": True, "adjacency": [[0, 1], [1, 0]]}},
        {"replicator": TRADING | {"exact_after": 0}},
        {"replicator": TRADING | {"exact_after": None}},
        {**REPORTED, "agents": [agent("no", hears=["007", "a, b"]), {"id": "007", "hears": []}]},
    ],
)
def test_they_come_back_equal_from_convert(file, keys, suffix):
    file.write_text(json.dumps(scenario(1, [agent("no"), {"id": "007"}]) | keys))
    assert main(["convert", str(file), "--out", str(out := file.with_name(f"out{suffix}"))]) == 0
    assert load(out) == load(file)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("topology: reported", "topology: 'reported' is no shape; .*{reported: true}"),
        ("directed: true", "unknown key 'directed'; .*topology: {directed: true"),
        ("drives_shares: true", "unknown key 'drives_shares'; .*replicator: {drives"),
        ("topology: {edges: [a -> b]}", "topology.edges, edge 1: expected a pair"),
        ("replicator: {exact_after: never}", "replicator.exact_after: .*null for never"),
        ("agents: [{id: a, hears: b}]", r"agent 'a', hears: expected a list, such as \[r2, r3\]"),
        ("agents: [{id: a, hears: b, c}]", "agent 'a': unknown key 'c'; write `hears` as a list"),
        ("agents: [{id: a, neighbours: [b]}]", "agent 'a': .*did you mean 'hears'"),
        ("agents: [{id: a, hears: [b]}]", "agent 'a', hears: .*{reported: true}"),
        (f"agents: [{{id: a, hears: [{'b,' * 1001}]}}]", "agent 'a', hears: .*at most 1,000"),
    ],
    ids=lambda text: text[:30],
)
def test_a_slip_is_named_with_its_line(file, line, cause):
    file.write_text(f"total: 1\n{line}\n" + ("" if line.startswith("agents") else "agents: []"))
    with pytest.raises(InputError, match=f"fleet.yaml, line 2: {cause}"):
        load(file)


def test_an_unknown_id_in_hears_is_kept_with_a_warning(file, caplog):
    file.write_text("{total: 1, topology: {reported: true}, agents: [{id: a, hears: [a, b c]}]}")
    assert load(file).agents[0].hears == ("a", "b c")
    assert "hears: no agent is called 'b c';" in caplog.text


def test_a_table_with_hears_is_refused_by_name(tmp_path):
    (table := tmp_path / "t.csv").write_text("id,max,c1,Hears\na,1,1,b\nb,1,1,a\n")
    with pytest.raises(InputError, match=r"t\.csv: the column 'Hears' cannot be read"):
        load(table, total=1)


@pytest.mark.parametrize(
    ("field", "cause"),
    [("hears", "FIELD=VALUE"), ("hears=a,,b", "item 2: a name cannot"), ("hears=[a", "hears: ")],
)
def test_set_refuses_a_broken_list_before_it_connects(field, cause, capsys):
    assert main(["set", "agent", "a", field]) == 2
    assert cause in capsys.readouterr().err
