"""Times and columns of data frames in, and pickled models and data frames out."""

import pickle
import subprocess
import sys
from datetime import UTC, datetime, time, timedelta

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from estimators.errors import DataError
from estimators.flags import Flag
from estimators.interface import Estimates, Recording, Samples
from estimators.models.starter import starter_model

# Oslo's clocks go forward between the second and the third.
START = datetime(2026, 3, 29, 0, 59, 59, tzinfo=UTC)
STEPS_S = np.array([0, 0.5, 2])
ZONED = pd.DatetimeIndex([START + timedelta(seconds=each) for each in STEPS_S]).tz_convert("Europe/Oslo")
VOLTS, AMPS = [3.7, 3.6, 3.5], [0, -1, -1]


def both(times):
    return Samples.of(times, VOLTS, AMPS).time_s, Recording("a", times, VOLTS, AMPS, None, None).time_s


@pytest.mark.parametrize(
    "times",
    [
        *(ZONED.as_unit(unit) for unit in ("ms", "us", "ns")),
        pd.Series(ZONED),
        pd.Series(ZONED).to_numpy(),
        ZONED.as_unit("ns").tz_convert(None).to_numpy(),
        list(ZONED.tz_convert(None).to_numpy()),
        list(ZONED.to_pydatetime()),
        list(ZONED.tz_convert(None).to_pydatetime()),
        pd.Series(ZONED).convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas(pd.Series(ZONED)),
        pa.array(ZONED),
    ],
)
def test_date_times_become_unix_time(times):
    for time_s in both(times):
        np.testing.assert_allclose(time_s - START.timestamp(), STEPS_S, atol=1e-6)


def test_durations_become_seconds():
    lengths = ZONED - ZONED[0]
    for times in (lengths, lengths.as_unit("ms").to_numpy(), list(lengths.to_pytimedelta()), pl.Series(list(lengths))):
        np.testing.assert_array_equal(both(times), [STEPS_S, STEPS_S])


def test_a_missing_time_is_nan():
    gappy = pd.Series([ZONED[0], pd.NaT, ZONED[2]])
    for times in (gappy, list(gappy), gappy - ZONED[0], [START, None, START]):
        assert np.isnan(both(times)).tolist() == [[False, True, False]] * 2


@pytest.mark.parametrize(
    "times", [["2026-03-29 01:00"] * 3, [time(1)] * 3, pd.period_range("2026", periods=3, freq="s")]
)
def test_other_times_are_refused(times):
    with pytest.raises(DataError, match="seconds, durations or date-times"):
        Samples.of(times, VOLTS, AMPS)


def test_a_recording_of_columns_is_indexed_by_position_and_keeps_the_labels():
    frame = pd.DataFrame({"t": STEPS_S, "v": VOLTS, "i": AMPS}, index=[2, 0, 1])
    part = Recording("a", frame.t, frame.v, frame.i, None, None)[np.array([0, 1])]
    assert part.voltage_v.tolist() == [3.7, 3.6]
    assert part.labels.index.tolist() == [2, 0]
    assert repr(part) == "<Recording 'a': 2 rows over 0.0 h, 3.6 to 3.7 V, -1 to 0 A>"


def test_estimates_give_flags_as_names():
    estimates = Estimates(np.array([0.5, 0.4]), np.array([0.1, 0.02]), np.array([Flag.CONVERGING | Flag.GAP, 0]))
    assert estimates.to_pandas()["flags"].tolist() == ["converging gap", ""]
    assert repr(estimates) == "<Estimates: 2 rows; last soc 0.400, soc_std 0.020; flags met: converging gap>"
    assert Estimates.blank(0).to_pandas().shape == (0, 3)


def test_a_model_reaches_another_process_whole_and_stays_immutable(tmp_path):
    model = starter_model("lfp", 100)
    joblib.dump(model, tmp_path / "model")
    program = "import joblib, pickle, sys; pickle.dump(joblib.load(sys.argv[1], mmap_mode='r'), sys.stdout.buffer)"
    back = pickle.loads(subprocess.check_output([sys.executable, "-c", program, tmp_path / "model"]))
    assert repr(back) == repr(model)
    assert f"{model.fingerprint}: 100 Ah" in repr(back)
    assert all(back.parts[name].settings == part.settings for name, part in model.parts.items())
    assert not any(array.flags.writeable for part in back.parts.values() for array in part.arrays.values())
