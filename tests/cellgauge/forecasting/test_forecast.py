"""The tables here are simulated."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import cellgauge
from cellgauge.cli import cli
from estimators.errors import DataError

CYCLES = np.arange(0, 500, 20)


def capacities(cycles=CYCLES, life=800):
    """Of a 2 Ah cell, which reaches 80 % at `life`."""
    return (2 - 0.2 * cycles / life - 0.2 * (cycles / life) ** 3).round(4)


def table(cycles=CYCLES, capacity_ah=None, cell="a"):
    capacity_ah = capacities(cycles) if capacity_ah is None else capacity_ah
    return {"cell": [cell] * len(cycles), "cycle": list(cycles), "capacity_ah": list(capacity_ah)}


def joined(*tables):
    return {name: [value for each in tables for value in each[name]] for name in tables[0]}


def write(path, columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    return path


def forecast(source, rated_ah=2.0, **arguments):
    lines = []
    return cellgauge.forecast(source, rated_ah, 0.8, warn=lines.append, **arguments), lines


def run(*words):
    return CliRunner().invoke(cli, ["forecast", *map(str, words)])


@pytest.fixture(scope="module")
def clean():
    found, lines = forecast(table())
    assert not lines
    assert found.rul_cycles_low[0] < 320 < found.rul_cycles_high[0]
    return found.rul_cycles[0]


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("Test 7\n\nZyklus;Kapazität [Ah]", lambda cycle, ah: f"{cycle};{ah}".replace(".", ","), "cp1252"),
        (
            "Cycle Index\tCharge Capacity (mAh)\tDischarge Capacity (mAh)",
            lambda c, ah: f"{c}\t1\t{1000 * ah}",
            "utf-16",
        ),
        ("EFC,SoH", lambda cycle, ah: f"{cycle},{50 * ah}%", "utf-8"),
        ("Battery ID,Cycle Count / 1,Q\n,,mAh", lambda cycle, ah: f"x,{cycle},{1000 * ah}", "utf-8-sig"),
        ("循环号,放电容量(Ah)", lambda cycle, ah: f"{cycle},{ah}", "gb18030"),
        ("", lambda cycle, ah: f'{{"cycle": {cycle}, "capacity": {ah}}}', "utf-8"),
    ],
)
def test_tables_are_read_as_people_save_them(tmp_path, clean, header, row, encoding):
    path = tmp_path / "cell 7.txt"
    path.write_text("\n".join([header, *map(row, CYCLES, capacities())]), encoding=encoding)
    found, lines = forecast(path)
    assert found.rul_cycles[0] == pytest.approx(clean)
    assert found.cell == ["x" if "ID" in header else "cell 7"]
    assert not lines


def test_parquet_arrow_and_the_cycle_sheet_of_a_workbook(tmp_path, clean):
    parquet.write_table(pa.table(table()), tmp_path / "a.parquet")
    book = openpyxl.Workbook()
    for name, rows in (("record", [(1, 0.1), (1, 0.2)]), ("cycle", zip(CYCLES, capacities(), strict=True))):
        sheet = book.create_sheet(name)
        for row in [("Cycle Index", "DChg. Cap.(Ah)"), *rows]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    for source in (tmp_path / "a.parquet", str(tmp_path / "a.xlsx"), pa.table(table())):
        assert forecast(source)[0].rul_cycles[0] == pytest.approx(clean)


def test_a_data_frame_goes_in_and_comes_out(clean):
    frame = pytest.importorskip("pandas").DataFrame(table(cell=7)).astype({"cell": "category"})
    for source in (frame, frame.set_index(["cell", "cycle"])):
        assert forecast(source)[0].to_pandas().set_index("cell").rul_cycles["7"] == pytest.approx(clean)


def with_row(position, cycle, capacity_ah):
    return table(np.insert(CYCLES, position, cycle), np.insert(capacities(), position, capacity_ah))


@pytest.mark.parametrize(
    ("faulty", "words"),
    [
        (table(capacity_ah=1000 * capacities()), "read as mAh"),
        (table(capacity_ah=-capacities()), "sign was dropped"),
        (with_row(5, 90, 0), "row 6 (cell 'a'): a capacity of zero"),
        (with_row(25, 481, 0), "row 26 (cell 'a'): a capacity of zero"),
        (with_row(5, 90, np.nan), "no cycle or no capacity"),
        (with_row(5, 90, 65535), "above 1.5 times"),
        (with_row(5, 80, 1.2), "more than once"),
        (with_row(5, 90, 1.5), "far from its neighbours"),
        (with_row(25, 481, 1.1), "row 26 (cell 'a'): a capacity far"),
        (joined(table(), table()), "and 24 more: a cycle given more than once"),
        (table(np.roll(CYCLES, 7)), "out of order"),
    ],
)
def test_a_fault_is_mended_with_a_warning(clean, faulty, words):
    found, lines = forecast(faulty)
    assert found.rul_cycles[0] == pytest.approx(clean)
    assert any(words in line for line in lines)


def test_a_drop_that_lasts_and_a_knee_between_checkups_are_no_faults():
    for cycles, capacity_ah in (
        (CYCLES, capacities() - 0.3 * (CYCLES > 450)),
        (np.arange(6) * 200, [2, 1.95, 1.91, 1.86, 1.78, 1.55]),
    ):
        found, lines = forecast(table(cycles, capacity_ah))
        assert found.rul_cycles[0] == 0
        assert not lines


def test_python_warns_by_default():
    with pytest.warns(UserWarning, match="mAh"):
        cellgauge.forecast(table(capacity_ah=1000 * capacities()), 2.0)


@pytest.mark.parametrize(
    ("source", "arguments", "words"),
    [
        (table(), {"rated_ah": 2000}, "check --capacity, which is in Ah"),
        (table(), {"rated_ah": float("nan")}, "positive number"),
        (joined(table(), table(capacity_ah=capacities() - 0.01)), {}, "row 26: .* counter restarted"),
        (table(CYCLES - 20), {}, "the cycle -20"),
        (table(cell=""), {}, "needs its cell's name"),
        (table(capacity_ah=["1.9"] * 24 + ["broken"]), {}, "row 25: 'broken'"),
        ({"cycle": [1, 2], "voltage": [3, 4]}, {}, "no capacity column"),
        ({"cycle": [1, 2], "capacity": [2]}, {}, "differ in length"),
        ({"cycle": [1], "capacity": 2}, {}, "one value for each row"),
        ({"cycle": [], "capacity": []}, {}, "no data rows"),
        ({"cycle": [1], "capacity": [2], "cap": [2]}, {}, "choose with --capacity-column"),
        ([1.9, 1.8], {}, "not list"),
        (table(), {"options": cellgauge.HistoryOptions(cell_column="id")}, "no column 'id'"),
        (table(), {"peers": table(capacity_ah=[2] * 25, cell="b")}, "no peer goes"),
    ],
)
def test_what_cannot_be_mended_is_refused_by_name(source, arguments, words):
    with pytest.raises(DataError, match=words):
        forecast(source, **arguments)


def test_a_cell_is_no_peer_of_itself_but_may_share_a_name_with_one(clean):
    whole = np.arange(0, 900, 20)
    found, lines = forecast(table(), peers=table(whole))
    assert found.rul_cycles[0] == clean
    assert "no peer of itself" in lines[0]
    assert forecast(table(), peers=table(whole, capacities(whole, 700)))[0].rul_cycles[0] < clean


NUMBERS = st.one_of(st.floats(), st.floats(0, 3), st.floats(1.5, 2), st.integers(0, 50), st.none())


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 300) | NUMBERS, NUMBERS), min_size=1, max_size=25))
def test_any_table_gives_ordered_bounds_a_reason_or_a_refusal(rows):
    columns = dict(zip(("cell", "cycle", "capacity_ah"), map(list, zip(*rows, strict=True)), strict=True))
    for arguments in ({"source": columns}, {"source": table(cell="c"), "peers": columns}):
        try:
            found, _ = forecast(**arguments)
        except DataError:
            continue
        for row, reason in enumerate(found.reason):
            assert reason or 0 < found.rul_cycles_low[row] <= found.rul_cycles[row] <= found.rul_cycles_high[row]


def test_the_command_writes_a_row_and_a_panel_for_each_cell(tmp_path, clean):
    cells = table(cell="007"), table(capacity_ah=[2] * 25, cell="=1+$\\x$"), table([1], [0], "none left")
    whole = np.arange(0, 1200, 20)
    peers = joined(*(table(whole, capacities(whole, life), life) for life in (700, 750, 850, 900)))
    paths = write(tmp_path / "cells.csv", joined(*cells)), write(tmp_path / "peers.csv", peers)
    done = run(
        paths[0], "--peers", paths[1], "--capacity", 2, "--end-of-life", 0.8, "--out", tmp_path / "o.csv", "--plot"
    )
    assert done.exit_code == 0, done.output
    assert "row 52 (cell 'none left')" in done.stderr
    first, flat, empty = csv.DictReader((tmp_path / "o.csv").read_text().splitlines())
    assert (first["cell"], first["last_cycle"], first["reason"]) == ("007", "480", "")
    assert float(first["rul_cycles"]) == pytest.approx(320, rel=0.05)
    assert (flat["cell"], flat["rul_cycles"]) == ("'=1+$\\x$", "")
    assert "flat or rising" in flat["reason"]
    assert "too short" in empty["reason"]
    assert (tmp_path / "o.png").read_bytes().startswith(b"\x89PNG")


def test_the_fan_meets_the_end_of_life_at_the_bounds():
    found, _ = forecast(table())
    panel = cellgauge.plot_forecasts(found).axes[0]
    assert panel.lines[1].get_xydata()[-1] == pytest.approx([480 + found.rul_cycles[0], 80])
    corners = panel.collections[0].get_paths()[0].vertices
    ends = corners[np.isclose(corners[:, 1], 80), 0] - 480
    assert [ends.min(), ends.max()] == pytest.approx([found.rul_cycles_low[0], found.rul_cycles_high[0]])


def test_the_command_keeps_its_input(tmp_path):
    path = write(tmp_path / "cells.csv", table())
    before, done = path.read_bytes(), run(path, "--capacity", 2, "--out", path)
    assert done.exit_code == 1
    assert "would overwrite" in done.stderr
    assert path.read_bytes() == before


def test_the_command_loads_nothing_slow(tmp_path):
    words = ["forecast", str(write(tmp_path / "a.csv", table())), "--capacity", "2", "--out", str(tmp_path / "b.csv")]
    script = f"import sys, cellgauge.cli as c; c.cli({words}, standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "scipy", "sklearn", "matplotlib", "faust"} & set(loaded)


def test_the_example_in_the_manual_runs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[3] / "docs/remaining-life.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    best, low, high = map(float, capsys.readouterr().out.split())
    assert 0 < low < best < high
    assert (tmp_path / "life.png").exists()


def dated(days_per_cycle=2, **columns):
    return table() | {"date": [str(np.datetime64("2022-01-01") + days_per_cycle * cycle) for cycle in CYCLES]} | columns


def test_dates_beside_cycles_give_the_date_of_the_end(clean):
    found, lines = forecast(dated())
    columns = found.columns()
    assert (found.rul_cycles[0], lines) == (clean, [])
    assert columns["rul_days"][0] == pytest.approx(2 * clean)
    assert columns["end_date_low"][0] < np.datetime64("2022-01-01") + 2 * 800 < columns["end_date_high"][0]
    assert columns["end_date"][0] == columns["last_date"][0] + round(2 * clean)
    assert "end_date" not in forecast(table())[0].columns()


def test_the_date_follows_the_recent_rate_of_use(clean):
    days = np.where(CYCLES < 300, CYCLES, 300 + 4 * (CYCLES - 300))
    found, _ = forecast(dated(date=[str(np.datetime64("2022-01-01") + day) for day in days]))
    assert found.calendar.rul_days[0] == pytest.approx(4 * clean)


def test_dates_alone_give_a_date_and_a_plot(tmp_path):
    columns = {name: values for name, values in dated(5).items() if name != "cycle"}
    columns = joined(columns, {"cell": ["new"], "date": ["2024-05-01"], "capacity_ah": [2.0]})
    path = write(tmp_path / "cars.csv", columns)
    done = run(path, "--capacity", 2, "--end-of-life", 0.8, "--out", tmp_path / "life.csv", "--plot")
    assert done.exit_code == 0, done.output
    old, new = csv.DictReader((tmp_path / "life.csv").read_text().splitlines())
    assert old["end_date_low"] < str(np.datetime64("2022-01-01") + 5 * 800) < old["end_date_high"]
    assert (old["rul_cycles"], old["last_date"], new["end_date"]) == ("", "2028-07-28", "")
    assert "15 days" in new["reason"]
    assert f"a: ends {old['end_date'][:7]}" in done.output
    assert (tmp_path / "life.png").exists()


def test_unreadable_dates_cost_only_the_dates(clean):
    found, lines = forecast(dated(date=["spring"] * len(CYCLES)))
    assert (found.rul_cycles[0], found.calendar) == (clean, None)
    assert "the dates are not used" in lines[0]


def test_peers_by_date_serve_only_histories_by_date():
    by_date = {name: values for name, values in dated(cell=["old"] * len(CYCLES)).items() if name != "cycle"}
    with pytest.raises(DataError, match="the peers have no cycles"):
        forecast(table(), peers=by_date)
    with pytest.raises(DataError, match="need a column of cycles"):
        cellgauge.add_peers(cellgauge.starter_model("nmc", 2.0), by_date)
