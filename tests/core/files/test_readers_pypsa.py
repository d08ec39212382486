"""PyPSA's generators.csv. The costs are those that PyPSA 1.4 finds with HiGHS."""

import pytest

from apportion import InputError, load, solve
from tests.core.files.tables import limits, offers, refusal
from tests.core.files.test_readers_workbooks import workbook


def test_a_max_per_unit(read):
    table = "name,p_nom,p_max_pu,marginal_cost\ngas,200,1,50\nwind,300,0.5,1"
    result = solve(read(table, 250))
    assert (result.agents["wind"].share, result.cost) == (150, 5150)


def test_a_max_that_is_passed_over_is_named(read, caplog):
    table = "p_nom,p_max_pu,marginal_cost\n300,0.5,1"
    assert limits(read(table, max="p_nom")) == [(0, 300)]
    assert "give --column max=p_max_pu --column rating=p_nom" in caplog.text
    assert limits(read(table, max="p_max_pu", rating="p_nom")) == [(0, 150)]


def test_empty_cells_have_their_defaults(read):
    scenario = read(
        "name,bus,p_nom,p_nom_max,p_min_pu,p_max_pu,marginal_cost,marginal_cost_quadratic,"
        "capital_cost,active\n"
        "a,1,200,inf,0.4,0.9,50,0.1,9,True\nb,1,30,inf,,,,,9,True\n"
        "c,1,,inf,,,1,,9,True\nd,1,5,5,,,1,,9,False"
    )
    assert [(a.id, a.min, a.max, a.cost.c2, a.cost.c1) for a in scenario.agents] == [
        ("a", 80, 180, 0.1, 50),
        ("b", 0, 30, 0, 0),
        ("c", 0, 0, 0, 1),
    ]


@pytest.mark.parametrize("empty", ["", "NaN"])
def test_an_empty_active_is_refused(read, empty):
    table = f"name,p_nom,marginal_cost,active\ngas,100,50,{empty}\ncoal,200,30,True"
    with pytest.raises(InputError, match=r"row 2, column 'active'.*write True or False"):
        read(table)
    assert limits(read(table, status="")) == [(0, 100), (0, 200)]


def test_a_last_generator_with_no_cost_is_no_row_of_sums(read):
    table = "name,p_nom,marginal_cost\ngas,100,50\ncoal,200,30\nwind,300,"
    assert limits(read(table)) == [(0, 100), (0, 200), (0, 300)]


def test_only_a_committable_generator_stops_and_pays_for_standing_by(read):
    head = "name,p_nom,p_min_pu,marginal_cost,committable,stand_by_cost\n"
    agents = read(head + "a,10,0.5,1,True,7\nb,10,0.5,1,False,7\nc,10,0,1,True,").agents
    assert [(a.can_stop, a.cost.c0) for a in agents] == [(True, 7), (False, 0), (False, 0)]


@pytest.mark.parametrize(("sign", "expected"), [(-1, (-100, 0, -2)), (0.001, (0, 0.1, 2000))])
def test_the_sign_turns_and_scales_the_power(read, sign, expected):
    [agent] = read(f"p_nom,sign,marginal_cost\n100,{sign},2").agents
    assert (agent.min, agent.max, agent.cost.c1) == expected


@pytest.mark.parametrize(("more", "cell"), [("", ""), (",p_max_pu", ",1")])
def test_the_size_of_an_extendable_generator_is_not_guessed(read, more, cell):
    table = f"p_nom,p_nom_extendable,p_nom_opt,marginal_cost{more}\n10,True,70,1{cell}"
    choices = offers(refusal(read, table), "rating")
    assert [limits(read(table, rating=name)) for name in choices] == [[(0, 70)], [(0, 10)]]


def gas_and_oil(**gas):
    return (
        f"name,p_nom,marginal_cost,{','.join(gas)}\n"
        f"gas,100,10,{','.join(map(str, gas.values()))}\noil,100,20{',' * len(gas)}"
    )


ON = {"committable": True}
OFF = {**ON, "up_time_before": 0}
READ = [
    ({**ON, "stand_by_cost": 50}, 1, 20),
    ({**ON, "stand_by_cost": 50}, 10, 150),
    ({**ON, "stand_by_cost": -50}, 0, -50),
    ({**ON, "stand_by_cost": 50, "min_up_time": 2}, 1, 60),
    ({**ON, "stand_by_cost": 50, "min_up_time": 2, "up_time_before": 2}, 1, 20),
    ({**OFF, "min_down_time": 3, "down_time_before": 2, "stand_by_cost": 5}, 10, 200),
    ({**OFF, "min_down_time": 2, "down_time_before": 2}, 10, 100),
    ({**ON, "p_min_pu": -1, "p_max_pu": -0.5}, 10, 200),
    ({**ON, "sign": -1, "p_min_pu": 0.5}, 10, 200),
    ({**ON, "p_set": 0, "p_min_pu": 0.5, "stand_by_cost": 50}, 10, 200),
    ({**ON, "p_set": 60, "stand_by_cost": 50}, 100, 1450),
    ({"p_set": 30, "sign": -1}, 10, 1100),
    ({**ON, "p_nom_mod": 100, "p_min_pu": 0.5}, 10, 200),
    ({**ON, "start_up_cost": 900, "ramp_limit_up": 0.01, "e_sum_max": "inf"}, 10, 100),
    ({**OFF, "shut_down_cost": 900}, 10, 100),
    ({"p_nom_mod": 50, "shut_down_cost": 9, "min_up_time": 3, "efficiency": 0.3}, 10, 100),
]


@pytest.mark.parametrize(("gas", "total", "cost"), READ)
def test_an_attribute_that_counts_in_one_snapshot_is_read(read, gas, total, cost):
    assert solve(read(gas_and_oil(**gas), total)).cost == cost


@pytest.mark.parametrize(
    "gas",
    [
        {**ON, "p_min_pu": 0.5, "p_nom_mod": 20},
        {**ON, "shut_down_cost": 9},
        {**OFF, "start_up_cost": 9},
        {**OFF, "ramp_limit_start_up": 0.1},
        {"p_init": 0, "ramp_limit_up": 0.1},
        {"p_init": 90, "ramp_limit_down": 0},
        {"e_sum_min": 5},
        {"e_sum_max": 0},
        {"maintainable": True},
        {"p_set": 101},
    ],
    ids=lambda gas: list(gas)[-1],
)
def test_any_other_that_changes_the_optimum_is_refused_by_name(read, gas):
    assert f"row 2, column '{list(gas)[-1]}'" in refusal(read, gas_and_oil(**gas))


TABLE = "name,p_nom,marginal_cost\ncheap,100,10\ndear,100,50\n"


@pytest.fixture
def folder(tmp_path):
    def folder(name, text, table=TABLE):
        (tmp_path / "generators.csv").write_text(table)
        (tmp_path / f"{name}.csv").write_text(text)
        return load(tmp_path / "generators.csv", total=100)

    return folder


def test_a_set_point_in_the_table(read):
    table = "name,p_nom,marginal_cost,p_set\ncheap,100,10,\ndear,100,50,60"
    for typed in (table, table.upper(), table.title().replace("_", " ")):
        assert solve(read(typed, 100)).cost == 3400


@pytest.mark.parametrize(
    ("name", "text", "cost"),
    [
        ("generators-p_set", ",dear\n0,60.0\n", 3400),
        ("generators-p_max_pu", ",cheap\n0,0.5\n1,0.5\n", 3000),
        ("generators-p_max_pu", ",cheap\n0,0.0\n", 5000),
        ("generators-marginal_cost", "snapshot,dear\r\nnow,5\r\n", 500),
        ("generators-p", ",cheap,dear\n0,1,99\n1,2,98\n", 1000),
        ("investment_periods", "period,objective,years\n", 1000),
    ],
)
def test_a_series_that_is_steady_is_read_and_results_are_not(folder, name, text, cost):
    assert solve(folder(name, text)).cost == cost


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("generators-p_max_pu", ",cheap\n0,0.5\n1,0.6\n", "varies over time"),
        ("generators-p_set", ",dear\n0,sixty\n", "is no time series"),
        (
            "generators-marginal_cost-pw",
            "name,cheap,cheap\nattribute,p_pu,marginal_cost",
            "changes",
        ),
        ("global_constraints", "name,sense,constant\nco2,<=,5\n", "changes PyPSA's optimum"),
    ],
)
def test_any_other_file_that_changes_the_optimum_is_refused_by_name(folder, name, text, cause):
    assert f"'{name}.csv' {cause}" in refusal(folder, name, text)


def test_a_series_does_not_hide_a_stray_comma(folder):
    table = TABLE.replace("dear,100", "dear,1,000")
    assert "row 3: has" in refusal(folder, "generators-p_set", ",dear\n0,60\n", table)


def test_a_network_is_named(folder, caplog):
    folder("lines", "name,bus0,bus1\nl,a,b\n")
    assert "PyPSA's lines are left out" in caplog.text


def test_a_series_in_a_workbook_is_refused_by_name(tmp_path):
    sheets = {
        "generators": [["name", "p_nom", "marginal_cost"], ["a", 1, 1]],
        "generators-p_set": [],
    }
    (path := tmp_path / "n.xlsx").write_bytes(workbook([], **sheets))
    assert "the sheet 'generators-p_set'" in refusal(load, path, total=1)
