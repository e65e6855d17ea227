"""Tables in memory are read as files are."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellgauge import ReadOptions, read_cells, read_log
from cellgauge.logs import LogError


@pytest.fixture(scope="module")
def log(drive):
    return drive[:400]


@pytest.fixture
def frame(log):
    """In mV and mA, with discharge positive, on an index that runs through a change of daylight saving."""
    index = pd.date_range("2026-10-25 00:58", periods=len(log), freq="s", tz="UTC").tz_convert("Europe/Oslo")
    return pd.DataFrame({"Voltage (mV)": 1000 * log.voltage_v, "Current (mA)": -1000 * log.current_a}, index)


def timed(frame):
    return frame.rename_axis("timestamp").reset_index()


FORMS = {
    "zoned index": lambda frame: frame,
    "naive index": lambda frame: frame.tz_convert(None),
    "index of any name": lambda frame: frame.rename_axis("when"),
    "index of text": lambda frame: frame.set_axis(frame.index.astype(str)),
    "index of objects": lambda frame: frame.set_axis(pd.Index(frame.index.astype(str).map(pd.Timestamp), object)),
    "durations": lambda frame: frame.set_axis(frame.index - frame.index[0]),
    "periods": lambda frame: frame.tz_convert(None).to_period("s").rename_axis("time"),
    "numbers": lambda frame: frame.set_axis(pd.Index(np.arange(len(frame)) / 60, name="Time (min)")),
    "two levels": lambda frame: pd.concat({"a": frame}, names=["cell_id", None]),
    "two headers": lambda frame: frame.set_axis(
        pd.MultiIndex.from_tuples([("Voltage", "mV"), ("Current", "mA")]), axis=1
    ),
    "column": timed,
    "column and index": lambda frame: timed(frame).set_index("timestamp", drop=False),
    "column of any name": lambda frame: frame.reset_index(),
    "text": lambda frame: timed(frame).astype(str),
    "objects": lambda frame: timed(frame).astype(object).assign(junk=[{1}, 2.5] * (len(frame) // 2)),
    "nullable": lambda frame: timed(frame).convert_dtypes(),
    "decimals": lambda frame: frame.map(lambda value: Decimal(f"{value:.6f}")),
    "newest first": lambda frame: frame[::-1],
    "polars": lambda frame: pl.from_pandas(timed(frame)).with_columns(cell_id=pl.lit("a", pl.Categorical)),
    "lazy polars": lambda frame: pl.from_pandas(timed(frame)).lazy(),
    "arrow": lambda frame: pa.concat_tables([pa.table(timed(part)) for part in (frame[:7], frame[7:])]),
    "batch": lambda frame: pa.RecordBatch.from_pandas(timed(frame)),
    "dict": lambda frame: timed(frame).to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_recording(form, frame, log):
    found = read_log(FORMS[form](frame))
    for name in ("time_s", "voltage_v", "current_a"):
        np.testing.assert_allclose(getattr(found, name), getattr(log, name), atol=1e-6)


def test_a_column_of_lists_gives_a_packs_cells(log):
    cells_v = log.voltage_v[:, None] + [0, 0.01, 0.02]
    pack = read_log(pl.DataFrame({"time_s": log.time_s, "current_a": log.current_a, "cell_voltages_v": cells_v}))
    np.testing.assert_array_equal(pack.cell_voltages_v, cells_v)


def test_columns_may_be_chosen_by_numbers_and_lists(log):
    table = pd.DataFrame(np.column_stack((log.voltage_v, log.voltage_v + 0.01, log.current_a, log.time_s)))
    options = ReadOptions(time_column=3, current_column=2, cell_voltage_columns=table.columns[:2], current_unit="A")
    pack = read_log(table, options, report=lambda line: None)
    np.testing.assert_array_equal(np.column_stack((pack.cell_voltages_v, pack.current_a, pack.time_s)), table)
    assert repr(options) == (
        "ReadOptions(time_column='3', current_column='2', current_unit='A', cell_voltage_columns='0,1')"
    )


def test_each_battery_of_a_fleet_keeps_its_labels(frame):
    fleet = pd.concat([timed(frame).assign(cell_id=name) for name in "ab"]).sort_values("timestamp", ignore_index=True)
    for cell in read_cells(fleet):
        assert cell.labels.index.equals(fleet.index[fleet.cell_id == cell.name])
    with pytest.raises(LogError, match="fleet's table of 2"):
        read_log(fleet)


def test_a_long_table_is_joined(frame, log):
    found = read_log(frame.melt(var_name="entity_id", value_name="state", ignore_index=False))
    np.testing.assert_allclose(found.current_a, log.current_a, atol=1e-6)
    assert found.labels.index.equals(frame.index)


def test_a_guess_is_a_warning_that_names_the_option(log):
    table = {"time": log.time_s, "voltage_v": log.voltage_v, "current_a": log.current_a}
    with pytest.warns(UserWarning, match=r"states no unit.*ReadOptions\(time_unit=") as caught:
        read_log(table)
    assert caught[0].filename == __file__
    lines = []
    assert read_log(table, ReadOptions(time_unit="ms"), report=lines.append).time_s[-1] == pytest.approx(0.399)
    assert "time: 'time' in ms" in lines


def test_what_is_no_log_is_refused_by_name(frame):
    for source, cause in (
        (frame.reset_index(drop=True), "found no time column"),
        (frame[:0], "no data rows"),
        (frame["Voltage (mV)"], "not Series"),
        (frame.to_numpy(), "not ndarray"),
        ({"a": frame}, "'a' is a table.*as a list"),
        (frame.assign(**{"Voltage (mV)": "high"}), "'high'.* is not a number"),
    ):
        with pytest.raises(LogError, match=cause):
            read_log(source)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(*[st.none() | st.floats() | st.integers() | st.text("1.,:-x", max_size=3) | st.datetimes()] * 3),
        max_size=4,
    )
)
def test_any_table_is_read_or_refused(rows):
    try:
        found = read_log(pd.DataFrame(rows, columns=["time_s", "voltage_v", "current_a"]), report=lambda line: None)
    except LogError:
        return
    assert len(found.labels.index if found.labels else found) == len(found) <= len(rows)
