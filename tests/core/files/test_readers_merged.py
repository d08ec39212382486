"""Merged cells of a workbook."""

import openpyxl
import pytest

from apportion import load, solve
from tests.core.files.tables import refusal
from tests.core.files.test_readers_workbooks import edited

HEADER = ["id", "min", "max", "kind", "weight", "priority", "can_stop", "status", "group"]
CHARGERS = [HEADER, *([name, 6, 16, "fair", 2, 1, "yes", "on", "row"] for name in "ab")]
PLANTS = [["id", "max", "c2", "c1", "c0"], ["a", 9, 1, 2, 3], ["b", 7, 1, 2, 3]]


@pytest.fixture
def read(tmp_path):
    def read(rows, *ranges):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for each in ranges:
            book.active.merge_cells(each)
        book.save(tmp_path / "t.xlsx")
        site = "{total: 40, total_is: ceiling, groups: [{id: row, max: 16}], agents: t.xlsx}"
        (tmp_path / "s.yaml").write_text(site)
        return load(tmp_path / "s.yaml")

    return read


def test_a_merged_group_keeps_both_behind_their_fuse(read):
    assert [a.share for a in solve(read(CHARGERS, "I2:I3")).agents.values()] == [8, 8]


@pytest.mark.parametrize("cells", ["D2:D3", "E2:E3", "F2:F3", "G2:G3", "H2:H3", "I2:J3", "I2:I99"])
def test_what_is_true_of_each_agent_counts_for_each(read, cells):
    assert read(CHARGERS, cells) == read(CHARGERS)


def test_so_does_a_price_and_so_do_phases(read):
    assert read(PLANTS, "D2:D3") == read(PLANTS)
    rows = [[*row, phases] for row, phases in zip(CHARGERS, ("phases", "L2", "L2"), strict=True)]
    assert read(rows, "J2:J3") == read(rows)


@pytest.mark.parametrize(
    ("cells", "place"),
    [
        ("A2:A3", "row 3, column 'id'"),
        ("B2:B3", "row 3, column 'max'"),
        ("C2:C3", "row 3, column 'c2'"),
        ("E2:E3", "row 3, column 'c0'"),
        ("C2:D2", "row 2, column 'c1'"),
    ],
)
def test_what_may_be_a_sum_or_is_of_another_column_is_refused(read, cells, place):
    assert f"{place}: is merged with another cell" in refusal(read, PLANTS, cells)


def test_agents_in_columns(read):
    turned = list(zip(*CHARGERS, strict=True))
    assert read(turned, "B9:C9") == read(CHARGERS)
    assert "column 3, row 'max': is merged" in refusal(read, turned, "B3:C3")


def test_titles_sums_footnotes_and_tall_rows_may_be_merged(read):
    header, first, second = CHARGERS
    rows = [["Chargers"], header, first, [], second, ["Total", None, 32], [], ["As of May"]]
    tall = [f"{column}3:{column}4" for column in "ABCDEFGHI"]
    assert read(rows, "A1:I1", *tall, "A6:B6", "A8:I8") == read(CHARGERS)


@pytest.mark.parametrize("cells", [b"A2:XFD1048576", b"I:I", b"nowhere", b"I3:I2"])
def test_a_huge_or_damaged_range_ends_in_a_message(read, tmp_path, cells):
    read(CHARGERS, "I2:I3")
    (path := tmp_path / "t.xlsx").write_bytes(edited(path.read_bytes(), b"I2:I3", cells))
    assert "t.xlsx" in refusal(load, tmp_path / "s.yaml")
