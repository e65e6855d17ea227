"""Readings that each have a time of their own, in dashboards' styles, with made-up values."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cellgauge.logs import LogError, ReadOptions, open_log, read_cells, read_log

START = datetime(2025, 10, 25, 22, tzinfo=UTC)
TIME = 60.0 * np.arange(300)
CURRENT = np.round(5 * np.sin(np.arange(300) ** 2), 2)
VOLTAGE = np.round(3.3 + 0.01 * CURRENT, 3)
SERIES = {"voltage": VOLTAGE, "current": CURRENT}
UNIT = {"voltage": "V", "current": "A"}


def stamp(seconds):
    return (START + timedelta(seconds=float(seconds))).isoformat(timespec="milliseconds")


def local(seconds):
    return f"{(START + timedelta(seconds=float(seconds))).astimezone(ZoneInfo('Europe/Oslo')):%Y-%m-%d %H:%M:%S}"


def lines(header, line, series=SERIES, order=lambda readings: readings):
    readings = [(t, name, value) for name, column in series.items() for t, value in zip(TIME, column, strict=True)]
    return header + "\n" + "".join(line(*reading) + "\n" for reading in order(readings))


def history(series=SERIES, **options):
    return lines("entity_id,state,last_changed", lambda t, name, x: f"sensor.{name},{x},{stamp(t)}", series, **options)


INFLUX = "#group,false,false,false,false,true,true\n#datatype,string,long,dateTime,double,string,string\n"
INFLUX += ",result,table,_time,_value,_field,_measurement"
LAYOUTS = {
    "home assistant": history(
        {"pv_voltage": 9 * VOLTAGE, "kitchen_temperature": TIME, "door": ["open"] * 300}
        | {"shed_bms_voltage": VOLTAGE, "shed_bms_current": CURRENT, "shed_bms_charge_current_limit": TIME}
    ),
    "in no order": history(order=lambda readings: random.Random(0).sample(readings, len(readings))),
    "influx": lines(INFLUX, lambda t, name, x: f",,0,{stamp(t)},{x},{name},battery"),
    "influx tables with other columns": lines(INFLUX, lambda t, n, x: f",,0,{stamp(t)},{x},{n},b", {"voltage": VOLTAGE})
    + lines(
        "\n#group,false\n,_field,_value,_time,host", lambda t, n, x: f",{n},{x},{stamp(t)},pi", {"current": CURRENT}
    ),
    "home assistant in influx": lines(
        INFLUX + ",entity_id", lambda t, name, x: f",,0,{stamp(t)},{x},value,{UNIT[name]},shunt_{name}"
    ),
    "a scanner's units": lines(
        '"SECONDS";"PID";"VALUE";"UNITS";',
        lambda t, name, x: f'"{t}";"[BMS] Battery {name}";"{1000 * x:.0f}";"m{UNIT[name]}";',
        order=sorted,
    ),
    "series to rows, newest first, in local time": lines(
        "Time,Metric,Value",
        lambda t, name, x: f"{local(t)},{name},{x} {UNIT[name]}",
        order=lambda readings: sorted(readings, reverse=True),
    ),
    "joined by time": lines(
        "Time,Voltage,Current",
        lambda t, name, x: f"{stamp(t)},{x}," if name == "voltage" else f"{stamp(t + 0.03)},,{1000 * x:.0f} mA",
        order=sorted,
    ),
}


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_read_alike(write, small_blocks, layout, in_pieces):
    if in_pieces:
        small_blocks()
    recording = read_log(write(LAYOUTS[layout]))
    assert_allclose(recording.time_s - recording.time_s[0], TIME, atol=1e-6)
    assert_allclose([recording.voltage_v, recording.current_a], [VOLTAGE, CURRENT], atol=1e-9)
    assert np.isnan(recording.temperature_c).all()
    assert recording.current_holds == (layout != "joined by time")


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(["voltage", "current"]), st.integers(6, 900)), max_size=30))
def test_each_row_has_the_newest_reading_of_every_series(tmp_path_factory, changes):
    time_s, newest, expected = 0, {"voltage": 3.0, "current": 0.0}, [(0, 3.0, 0.0)]
    readings = [(0, *reading) for reading in newest.items()]
    for name, wait_s in changes:
        time_s, newest[name] = time_s + wait_s, newest[name] + 1 / 64
        readings.append((time_s, name, newest[name]))
        expected.append((time_s, *newest.values()))
    path = tmp_path_factory.mktemp("long") / "log.csv"
    path.write_text(history(order=lambda _: sorted(readings, key=lambda reading: reading[1])))
    found = read_log(path, ReadOptions(current_sign="charge-positive"))
    assert_array_equal(np.column_stack((found.time_s, found.voltage_v, found.current_a)), expected)


def test_unavailable_ends_a_reading_and_silence_does_not(write):
    readings = [(0, "voltage", 3.3), (0, "current", -2), (9000, "current", "unavailable"), (9600, "current", -1)]
    recording = read_log(write(history(order=lambda _: readings)))
    assert_array_equal([recording.voltage_v, recording.current_a], [[3.3] * 3, [-2, np.nan, -1]])


def test_the_silence_of_a_logger_that_polls_is_an_outage(write):
    text = history(
        {"voltage": VOLTAGE.round(1), "current": CURRENT},
        order=lambda readings: [each for each in readings if not 6000 < each[0] < 12_000],
    )
    recording = read_log(write(text))
    assert recording.time_s[np.isnan(recording.current_a)].tolist() == [6060]
    assert not np.isnan(read_log(write(text), ReadOptions(current_holds=True)).current_a).any()


def test_a_tag_numbers_the_cells_of_a_pack(write):
    series = {"voltage,1": VOLTAGE, "voltage,2": VOLTAGE + 0.01, "current,": CURRENT}
    recording = read_log(
        write(lines(",_time,_value,_field,cell", lambda t, name, x: f",{stamp(t)},{x},{name}", series))
    )
    assert_allclose(recording.cell_voltages_v, np.column_stack((VOLTAGE, VOLTAGE + 0.01)))


def test_an_id_with_a_voltage_and_a_current_of_its_own_makes_a_fleet(write):
    series = {"a,voltage": VOLTAGE, "b,voltage": VOLTAGE + 0.1, "a,current": CURRENT, "b,current": 2 * CURRENT}
    first, second = read_cells(write(lines("time,battery,field,value", lambda t, n, x: f"{stamp(t)},{n},{x}", series)))
    assert (first.name, second.name) == ("a", "b")
    assert_allclose([second.voltage_v - first.voltage_v, second.current_a], [np.full(300, 0.1), 2 * CURRENT])


def test_of_two_batteries_the_chosen_voltage_brings_its_own_current(write):
    series = {
        "shed_voltage": VOLTAGE,
        "van_voltage": VOLTAGE + 0.1,
        "shed_current": CURRENT,
        "van_current": 2 * CURRENT,
    }
    path = write(history(series))
    with pytest.raises(LogError, match=r"shed_voltage.*van_voltage.*--voltage-column"):
        read_log(path)
    assert_allclose(read_log(path, ReadOptions(voltage_column="sensor.van_voltage")).current_a, 2 * CURRENT)


def test_a_long_table_without_a_current_lists_its_series(write):
    with pytest.raises(LogError, match=r"no current column; the long table has .*'sensor\.power'.*--current-column"):
        read_log(write(history({"voltage": VOLTAGE, "power": CURRENT})))


def test_a_word_is_a_missing_reading_and_a_garbled_number_a_defect(write):
    readings = [(0, "voltage", 3.3), (0, "current", -2), (60, "current", "off")]
    assert any("'off' in 'sensor.current'" in note for note in open_log(write(history(order=lambda _: readings))).notes)
    with pytest.raises(LogError, match=r"row 5: '\(2\)' in 'sensor\.current' is not a number"):
        read_log(write(history(order=lambda _: [*readings, (90, "current", "(2)")])))


def test_a_clock_that_restarts_is_not_sorted_away(write):
    text = "seconds,signal,value\n" + "".join(f"{t},voltage,3.3\n{t},current,0\n" for t in (5, 6, 7, 8, 1))
    with pytest.raises(LogError, match="row 10: time goes back"):
        read_log(write(text))


def test_an_empty_field_is_a_missing_reading_unless_the_current_holds(write):
    path = write("time_s,voltage_v,current_a\n0,3.3,-1\n60,,-2\n120,3.2,\n180,3.1,-3\n")
    assert_array_equal(read_log(path).current_a, [-1, -2, np.nan, -3])
    held = open_log(path, ReadOptions(current_holds=True)).recordings()[0]
    assert_array_equal([held.voltage_v, held.current_a], [[3.3, 3.3, 3.2, 3.1], [-1, -2, -2, -3]])
