"""Packs' logs in BMSs' styles, with made-up values."""

import json

import numpy as np
import pyarrow as pa
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

from cellgauge.logs import LogError, ReadOptions, open_log, read_log

TIME, CURRENT = np.arange(4.0), np.array([0, -2.5, 1.5, 0])
CELLS = np.round(3.7 + 0.01 * np.arange(4) + 0.02 * CURRENT[:, None], 3)
PACK = CELLS.sum(axis=1).round(3)


def table(columns):
    columns = {"time_s": TIME, "current_a": CURRENT, **columns}
    rows = zip(*(np.broadcast_to(column, len(TIME)) for column in columns.values()), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [columns, *rows]) + "\n"


def cells(name, scale=1, first=1):
    return {name.format(number): column * scale for number, column in enumerate(CELLS.T, first)}


LAYOUTS = {
    "own names": {"pack_voltage_v": PACK, **cells("cell_{}_v")},
    "no pack voltage": cells("Cell {} Voltage"),
    "millivolts, unstated": {"Total Voltage": PACK, **cells("vcell{}", 1000, 0)},
    "all in millivolts": {"Stack Voltage": PACK * 1000, **cells("cell {} mv", 1000)},
    "out of order": dict(reversed(cells("U_{:02}_V").items())),
    "one named unlike the rest": {"BMSBatteryVoltage": PACK, "BMSCellVoltageM": CELLS[:, 0], **cells("V_{}", first=0)},
    "spare channels": {"Pack Volts": PACK, **cells("Cell{}"), "Cell5": 0, "Cell6": 65535},
    "among statistics": {
        "Pack Voltage": PACK,
        "Highest Cell ID": 4,
        "Average Cell Voltage": PACK / 4,
        **cells("Cell Voltage {}"),
        **cells("Cell Resistance {}"),
        **cells("Open Cell Voltage {}", 1.01),
    },
    "in modules": dict(zip(("M1_C1", "M1_C2", "M2_C1", "M2_C2"), CELLS.T, strict=True)),
    "chinese": {"总电压": PACK, **cells("单体电压{}")},
}
del LAYOUTS["one named unlike the rest"]["V_0"]


def assert_pack(recording):
    assert recording.cells_in_series == 4
    assert_allclose(recording.voltage_v, PACK)
    assert_allclose(recording.cell_voltages_v, CELLS)
    assert_allclose(recording.samples.voltage_v, PACK / 4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_cells_voltages_are_found_and_show_the_count(write, layout):
    assert_pack(read_log(write(table(LAYOUTS[layout]))))


def test_arrays_of_cells_voltages(write, tmp_path):
    columns = {"time_s": TIME.tolist(), "current_a": CURRENT.tolist(), "cell_voltages_v": CELLS.tolist()}
    parquet.write_table(pa.table(columns), tmp_path / "log.parquet")
    scipy.io.savemat(tmp_path / "log.mat", columns)
    lines = write("".join(json.dumps(row) + "\n" for row in pa.table(columns).to_pylist()))
    for path in (tmp_path / "log.parquet", tmp_path / "log.mat", lines):
        assert_pack(read_log(path))


@pytest.mark.parametrize("columns", ["3-6", "a1-d1", "3,b1,5-6"])
def test_cells_columns_by_number_range_or_name(write, columns):
    path = write(table(dict(zip(("a1", "b1", "x", "d1"), CELLS.T * 1000, strict=True))))
    assert_pack(read_log(path, ReadOptions(cell_voltage_columns=columns)))


def test_the_others_stand_in_for_a_silent_cell_in_the_sum(write):
    recording = read_log(write(table(cells("cell_{}_v") | {"cell_1_v": [0, *CELLS[1:, 0]]})))
    assert np.isnan(recording.cell_voltages_v[0, 0])
    assert recording.voltage_v[0] == pytest.approx(4 * CELLS[0, 1:].mean())


def test_the_lowest_and_highest_cell_show_the_count_and_the_temperature(write):
    extremes = {"bcell_minVoltage": [3.69, 65535, 3.69, 0], "bcell_maxVoltage": 3.71, "T_1": 65}
    recording = read_log(write(table({"hv_voltage": 337, **extremes, "maxTemp": 26, "minTemp": [24, -40, 24, 24]})))
    assert recording.cells_in_series == 91
    assert_array_equal(recording.min_cell_v, [3.69, np.nan, 3.69, np.nan])
    assert_array_equal(recording.temperature_c, [25, 26, 25, 25])


def test_the_extremes_stand_in_for_the_packs_voltage_given_the_count(write):
    path = write(table({"min_cell_v": 3.2, "max_cell_v": 3.3, "Battery level (%)": 50}))
    with pytest.raises(LogError, match="give --series"):
        read_log(path)
    recording = read_log(path, ReadOptions(series=16))
    assert_array_equal([recording.voltage_v, recording.soc], [[52] * 4, [np.nan] * 4])


def test_a_cell_named_unlike_the_rest_is_found_in_any_order_of_columns(write):
    columns = LAYOUTS["one named unlike the rest"]
    assert_pack(read_log(write(table(dict(reversed(columns.items()))))))


def test_of_two_batteries_the_chosen_voltage_brings_its_own_cells(write):
    columns = {"shed total voltage": 0.9 * PACK, **cells("shed cell {}", 0.9), "van total voltage": PACK}
    assert_pack(read_log(write(table(columns | cells("van cell {}"))), ReadOptions(voltage_column="van total voltage")))


def test_a_garbled_pack_voltage_is_named_and_not_replaced_by_the_sum(write):
    with pytest.raises(LogError, match="row 3: 'about 15'"):
        read_log(write(table({"Total Voltage": [15, "about 15", 15, 15], **cells("Cell {}")})))


def test_a_cyclers_auxiliary_voltages_make_no_pack(write):
    recording = read_log(write(table({"Voltage(V)": 3.7, "V1(V)": 3.69, "V2(V)": 3.71})))
    assert (recording.cells_in_series, recording.cell_voltages_v) == (1, None)


def test_a_pack_without_a_count_is_read_but_not_estimated(write):
    path = write(table({"Battery Voltage": 52.4}))
    log = open_log(path)
    assert_array_equal(log.recordings()[0].voltage_v, 52.4)
    with pytest.raises(LogError, match=r"--series \(likely 13 to 15 of NMC or NCA, or 16 of LFP\)"):
        log.for_estimation()
    with pytest.raises(LogError, match="not that of 4 cells"):
        open_log(path, ReadOptions(series=4)).for_estimation()
    assert open_log(path, ReadOptions(series=16)).for_estimation().cells_in_series == 16


def test_some_of_the_cells_need_the_count_and_are_left_out(write):
    path = write(table({"pack_voltage_v": 2 * PACK, **cells("cell_{}_v")}))
    with pytest.raises(LogError, match=r"that of 8\.0 such cells; give --series"):
        read_log(path)
    recording = read_log(path, ReadOptions(series=8))
    assert (recording.cells_in_series, recording.cell_voltages_v) == (8, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": 5}, "4 cells, not of 5"),
        ({"series": 1025}, "1 to 1,024"),
        ({"cell_voltage_columns": "4-9"}, "no column or range"),
        ({"cell_voltage_columns": "4,4"}, "twice"),
    ],
)
def test_options_that_the_log_refutes(write, options, message):
    with pytest.raises(LogError, match=message):
        read_log(write(table(LAYOUTS["own names"])), ReadOptions(**options))


def test_vehicles_and_bench_packs_exports(shared_data):
    folder = shared_data / "field/exports"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        flags = dict(zip(expected["options"][::2], expected["options"][1::2], strict=True))
        log = read_log(folder / name, ReadOptions(**{flag[2:].replace("-", "_"): flags[flag] for flag in flags}))
        found = [len(log), np.ptp(log.time_s), np.median(log.voltage_v), log.current_a.min(), log.current_a.max()]
        keys = ("rows", "duration_s", "median_pack_voltage_v", "min_current_a", "max_current_a")
        assert_allclose(found, [expected[key] for key in keys], rtol=0.002, err_msg=name)
        assert log.cells_in_series == expected["series"], name
