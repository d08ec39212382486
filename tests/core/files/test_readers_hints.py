"""A hint offers only columns that can be the field."""

import pytest

from tests.core.files.tables import offers, refusal


def table_of(headers):
    return f"name,Pmax,{headers}\nA,100" + ",3" * len(headers.split(","))


@pytest.mark.parametrize(
    ("headers", "field", "offered"),
    [
        ("Ramp Rate MW/Min,Start Cost $,VOM", "c1", []),
        ("seg1,var_om,no_load,st_cost", "c1", []),
        ("su cost,nl_cost,cycling cost,maintenance cost", "c1", []),
        ("Segment 1 ($/MWh),Segment 2 ($/MWh),LCOE ($/MWh)", "c1", []),
        ("st_cost,var_om,Production cost", "c1", ["Production cost"]),
        ("capital_cost,shutdown cost,CO2 price,cost", "c1", ["cost"]),
        (
            "Energy ($/MWh),Emissions (kg/MWh),Lease ($/kW-yr),Crew cost ($/h)",
            "c1",
            ["Energy ($/MWh)"],
        ),
        ("Fuel cost ($/MWh)", "c1", ["Fuel cost ($/MWh)"]),
        ("fuel price ($/MMBtu)", "c1", []),
        ("VarOM,FuelCost,HeatRate", "c1", []),
        ("VOM ($/MWh),Fuel cost ($/MWh)", "c1", []),
        ("a ($/h),b ($/MWh),c ($/MW²h)", "c2", ["c ($/MW²h)"]),
        ("squad,square feet", "c2", []),
    ],
)
def test_what_is_offered(read, headers, field, offered):
    assert offers(refusal(read, table_of(headers)), field) == offered
    for name in offered:
        others = {"c1": ""} if field == "c2" else {}
        assert (
            getattr(read(table_of(headers), **others, **{field: name}).agents[0].cost, field) == 3
        )


def test_a_cost_of_unknown_meaning_is_not_passed_over_beside_a_squared_term(read):
    message = refusal(read, table_of("c2,xy_cost"))
    assert "--column c1=HEADER" in message and offers(message, "c1") == []


def test_text_is_not_offered(read):
    assert offers(refusal(read, "max,cost centre,price\n5,north,2"), "c1") == ["price"]


@pytest.mark.parametrize("cell", ["", "4.8×10^-4"])
def test_a_squared_term_that_shows_no_plain_number_is_not_passed_over(read, cell):
    assert offers(refusal(read, f"max,gamma,c1\n5,{cell},2"), "c2") == ["gamma"]


def test_a_formula_is_named_and_its_fuel_price_is_not_offered(read):
    message = refusal(read, "name,Pmax,heat rate equation,fuel cost\nA,100,50+12P+0.01P^2,1")
    assert "'heat rate equation' holds a formula" in message
    assert "each times the price of the fuel" in message
    assert offers(message, "c1") == []


def test_the_size_of_a_store_is_not_offered_as_max(read):
    assert offers(refusal(read, "Capacity (MWh),Pmax (MW),c1\n8,2,1"), "max") == ["Pmax (MW)"]


def test_a_variable_cost_beside_fuel_may_be_only_a_part(read, caplog):
    read(table_of("variable cost,heat rate"))
    assert "nothing is added for 'heat rate'" in caplog.text
