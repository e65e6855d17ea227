"""Field logs whose habits once gave a wrong reading without a word. The values are simulated."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cellgauge.logs import LogError, ReadOptions, open_log, read_cells, read_log
from cellgauge.sources.daily_files import pack_table, write_table
from estimators.interface import Recording
from estimators.packs.simulator import Fault
from tests.stores import MODEL, ORIGIN_S, pack_days, run


@pytest.fixture
def day():
    return pack_days(2)[1]


def saved(tmp_path, table):
    return write_table(tmp_path / "log.csv", table if isinstance(table, pa.Table) else pa.table(table))


def test_a_minus_marks_a_cell_that_is_bled(day, tmp_path):
    marked = day.cell_voltages_v.copy()
    marked[300:400, 2] *= -1
    log = read_log(saved(tmp_path, pack_table(replace(day, cell_voltages_v=marked), ORIGIN_S)))
    assert_array_equal(log.cell_voltages_v, day.cell_voltages_v.round(3))


def test_rows_that_are_all_longer_than_their_header(day, tmp_path):
    head, *rows = saved(tmp_path, pack_table(day, ORIGIN_S)).read_text().splitlines()
    (tmp_path / "log.csv").write_text("\n".join([head, *(f"{row},7,0" for row in rows), ""]))
    assert_array_equal(read_log(tmp_path / "log.csv").current_a, day.current_a.round(2))


@pytest.mark.parametrize("header", ["DeviceName", "Rack"])
def test_two_batteries_in_one_file_are_never_read_as_one(day, tmp_path, header):
    other = pack_days(2, chemistry="lfp")[1]
    tables = [
        pack_table(log, ORIGIN_S).append_column(header, pa.repeat(name, len(log)))
        for name, log in (("a", day), ("b", other))
    ]
    path = saved(tmp_path, pa.concat_tables(tables).sort_by("timestamp"))
    if header == "Rack":
        with pytest.raises(LogError, match="told apart by 'Rack'"):
            read_cells(path)
    assert len(read_cells(path, ReadOptions(cell_column=header) if header == "Rack" else None)) == 2


def test_a_motor_controller_gives_the_batterys_current_and_not_the_motors(day, tmp_path):
    columns = {"ms_today": 1000 * (day.time_s % 86400), "input_voltage": day.voltage_v}
    columns |= {"current_motor": 3 * day.current_a, "current_in": -day.current_a}
    assert_allclose(read_log(saved(tmp_path, columns), ReadOptions(series=6)).current_a, day.current_a)


def test_a_flag_of_charging_gives_an_unsigned_current_its_direction(day, tmp_path):
    columns = {
        "time_s": day.time_s,
        "voltage_v": day.voltage_v / 6,
        "current_a": abs(day.current_a),
        "Charging": day.current_a > 0,
    }
    assert_allclose(read_log(saved(tmp_path, columns)).current_a, day.current_a)


def test_cells_that_are_polled_late_do_not_turn_the_sign(day, tmp_path):
    stale = day.cell_voltages_v[np.maximum(np.arange(len(day)) // 3 * 3 - 1, 0)]
    log = read_log(saved(tmp_path, pack_table(replace(day, cell_voltages_v=stale), ORIGIN_S)))
    assert_array_equal(log.current_a, day.current_a.round(2))


def test_linked_packs_are_refused_and_the_remedy_works(day, tmp_path):
    table = pack_table(day, ORIGIN_S)
    for number in range(1, 7):
        table = table.append_column(f"cell_{number + 6}_v", table[f"cell_{number}_v"])
    with pytest.raises(LogError, match="packs are linked"):
        read_log(saved(tmp_path, table), ReadOptions(series=6))
    assert read_log(tmp_path / "log.csv", ReadOptions(cell_voltage_columns="cell_1_v-cell_6_v")).cells_in_series == 6


@given(st.lists(st.integers(17 * 10**14, 18 * 10**14), min_size=2, max_size=5, unique=True), st.sampled_from(["Z", ""]))
def test_the_quick_way_to_read_dates_agrees_with_the_other(moments, zone):
    stamps = np.datetime_as_string(np.sort(np.array(moments, "datetime64[us]")))
    options = ReadOptions(time_zone="UTC", current_sign="charge-positive")
    logs = [
        read_log(
            pa.table(
                {
                    "timestamp": [f"{pad}{each}{zone}" for each in stamps],
                    "voltage_v": [3.7] * len(stamps),
                    "current_a": [0.0] * len(stamps),
                }
            ),
            options,
        )
        for pad in ("", " ")
    ]
    assert_allclose(logs[0].time_s, logs[1].time_s, rtol=0, atol=2e-6)
    assert_allclose(logs[0].origin_s, logs[1].origin_s, rtol=0, atol=2e-6)


def test_dates_reach_results_events_and_convert(tmp_path):
    path = saved(tmp_path, pack_table(Recording.joined(pack_days(2, (Fault(2, resistance=2.0),))), ORIGIN_S))
    run("estimate", path, "--out", tmp_path / "out", "--plot", *MODEL)
    for name in ("log.csv", "log.events.csv", "log.findings.csv"):
        assert "2026-03-01T" in (tmp_path / "out" / name).read_text().splitlines()[1]
    run("convert", path, "--out", tmp_path / "converted.csv")
    assert read_log(tmp_path / "converted.csv").origin_s == ORIGIN_S


def test_dates_whose_order_is_open_are_left_out(write):
    log = open_log(write("time,voltage_v,current_a\n01/02/2026 10:00:00,3.7,0\n01/02/2026 10:00:10,3.7,0\n"))
    assert np.isnan(log.origin_s)
    assert "--date-order" in log.notes[0]


def test_cars_and_buses_in_one_file_have_their_own_counts_and_summaries(tmp_path):
    tables = [
        pack_table(pack_days(1, cells=cells)[0], ORIGIN_S).append_column("cell_id", pa.repeat(name, 720))
        for name, cells in (("car", 6), ("bus", 9))
    ]
    path = saved(tmp_path, pa.concat_tables(tables, promote_options="default").sort_by("timestamp"))
    assert {log.name: log.cells_in_series for log in read_cells(path)} == {"car": 6, "bus": 9}
    lines = run("estimate", path, "--out", tmp_path / "out", *MODEL).splitlines()
    assert ["last SoC" in lines[lines.index(f"  {name!r}:") + 1] for name in ("car", "bus")] == [True, True]
