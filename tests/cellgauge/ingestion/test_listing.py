from datetime import date

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge.ingestion.finding import find_batches
from cellgauge.ingestion.listing import COLUMNS, parse_listing, read_listing
from cellgauge.logs import LogError
from streams.messages.events import Describe

BUS = Describe("007", "Büs", "lfp", 280.5, 16, 0.95, date(2024, 3, 31), 0.7, 10, 6000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "row", ["007,Büs,LFP,280.5,16,0.95,2024-03-31,0.7,10,6000", "007;Büs;lfp;280,5;16;95 %;2024-03-31;70%;10;6000"]
)
def test_a_table_as_spreadsheets_save_it(row, encoding):
    separator = ";" if ";" in row else ","
    text = f"{separator.join(COLUMNS).title()}{separator}Site\r\n{row}{separator}x\r\n{separator * 5}\r\n"
    assert parse_listing(text.encode(encoding)) == ({"007": BUS}, ["site"])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(COLUMNS)
    book.active.append(["007", "Büs", "lfp", 280.5, 16, 0.95, date(2024, 3, 31), 0.7, 10, 6000])
    book.save(tmp_path / "fleet.xlsx")
    assert read_listing(tmp_path / "fleet.xlsx")[0] == {"007": BUS}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,type\na,b", "needs a column 'cell_id'"),
        ("cell_id,initial_soh\na,95", "row 2: initial_soh must be a fraction"),
        ("cell_id,chemistry\na,lead", "chemistry must be one of"),
        ("cell_id,capacity_ah\na,nan", "capacity_ah must be a positive number"),
        ("cell_id,series\na,4\na,5", "row 3: describes 'a' a second time"),
        ("cell_id,series\n,4", "has no cell_id"),
    ],
)
def test_a_wrong_table_names_its_row(text, cause):
    with pytest.raises(LogError, match=cause):
        parse_listing(text.encode())


@given(
    st.lists(st.sampled_from(COLUMNS), unique=True), st.binary(max_size=60) | st.text('01.,;%e-\n"a\0').map(str.encode)
)
def test_any_bytes_give_descriptions_or_a_refusal(columns, body):
    try:
        found, _ = parse_listing(",".join(["cell_id", *columns]).encode() + b"\n" + body)
    except LogError:
        return
    assert all(cell_id == event.cell_id for cell_id, event in found.items())


def test_whose_files_are_and_their_order(tmp_path):
    names = [
        "a/day10.csv",
        "a/day2.csv",
        "a/old/x.csv.gz",
        "a/.hidden.csv",
        "all_20260302.csv",
        "all_20260301.csv",
        "b.csv",
    ]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).touch()
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    found = [[(each.path.name, each.battery) for each in batch.files] for batch in find_batches([tmp_path], None)]
    assert sorted(found) == [
        [("all_20260301.csv", "all_20260301"), ("all_20260302.csv", "all_20260302")],
        [("b.csv", "b")],
        [("day2.csv", "a"), ("day10.csv", "a"), ("x.csv.gz", "a")],
    ]
