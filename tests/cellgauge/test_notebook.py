"""The calls of a notebook: tables in, and tables out on the same index."""

import pickle
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import polars as pl
import pytest

import cellgauge
from estimators import simulator
from estimators.packs.simulator import Fault, Pack, simulate_pack
from tests.brokers import ROOT


def frame_of(log):
    index = pd.date_range("2026-01-01", periods=len(log), freq="s", tz="Asia/Tokyo", name="when")
    return pd.DataFrame(
        {name: getattr(log, name) for name in ("voltage_v", "current_a", "temperature_c", "soc")}, index
    )


def test_estimates_are_on_the_tables_index_in_the_tables_order(model, drive):
    frame, (soc, _, flags) = frame_of(drive), cellgauge.estimate(drive, model)
    found = pickle.loads(pickle.dumps(cellgauge.estimate(frame, model))).to_pandas()
    pd.testing.assert_series_equal(found.soc, pd.Series(soc, frame.index, name="soc"))
    assert found["flags"].tolist() == [" ".join(cellgauge.flag_names(bits)) for bits in flags]
    pd.testing.assert_frame_equal(cellgauge.estimate(frame[::-1], model).to_pandas(), found[::-1], check_freq=False)
    backwards = pl.from_pandas(frame[::-1].reset_index())
    assert cellgauge.estimate(backwards, model).to_pandas().soc.to_dict() == dict(enumerate(soc[::-1]))
    assert cellgauge.estimate(cellgauge.read_log(frame)[100:], model).to_pandas().index.equals(frame.index[100:])
    assert cellgauge.estimate(drive[5:], model).to_pandas().index.tolist() == drive.time_s[5:].tolist()


def test_health_is_on_the_tables_index_with_its_reason_in_words(model, drive):
    frame = frame_of(drive[:50])
    health = cellgauge.estimate_health(frame, model)
    found = health.to_pandas()
    assert found.index.equals(frame.index)
    assert list(found) == list(health.columns())
    drawn = cellgauge.plot_estimates(frame, cellgauge.estimate(frame, model), health)
    assert drawn.get_suptitle() == "table"
    assert found.reason.iloc[0].startswith("no evidence yet")
    assert repr(health).startswith("<HealthEstimates: 50 rows; no evidence yet")


def test_a_pack_needs_its_count(model, drive):
    frame = frame_of(drive[:200]).drop(columns="soc")
    pack = frame.assign(voltage_v=16 * frame.voltage_v)
    with pytest.raises(cellgauge.CellgaugeError, match=r"ReadOptions\(series="):
        cellgauge.estimate(pack, model)
    with pytest.raises(cellgauge.CellgaugeError, match="no single cell"):
        cellgauge.evaluate(cellgauge.read_log(pack, report=lambda line: None), model)
    options = cellgauge.ReadOptions(series=16)
    found = cellgauge.estimate(pack, model, read_options=options)
    np.testing.assert_allclose(found.soc, cellgauge.estimate(frame, model).soc)
    assert cellgauge.plot_estimates(pack, found, read_options=options).axes
    with pytest.raises(ValueError, match="has 50 rows, but the estimates 200"):
        cellgauge.plot_estimates(frame[:50], found)


@pytest.mark.parametrize("name", ["estimate", "estimate_health", "estimate_pack", "evaluate"])
def test_a_models_folder_is_no_model(name, drive):
    with pytest.raises(cellgauge.CellgaugeError, match="load_model, not a str"):
        getattr(cellgauge, name)(drive, "my-cell")


def test_a_forecasts_warning_points_at_its_caller():
    table = pl.DataFrame({"cycle": [0, 100, 250, 400], "capacity_ah": [2012, 1974, 1941, 1902]})
    with pytest.warns(UserWarning, match="read as mAh") as caught:
        cellgauge.forecast(table, 2.0)
    assert caught[0].filename == __file__


def test_a_packs_results_are_tables_too(model):
    faulty = Pack(8, duty="bench", step_s=10, faults=(Fault(3, resistance=1.8),))
    log = next(simulate_pack(faulty)).recording
    frame = pd.DataFrame(log.cell_voltages_v, pd.to_datetime(log.time_s, unit="s"), [f"V{n + 1}" for n in range(8)])
    _, reserve, pack = cellgauge.estimate_pack(frame.assign(current_a=log.current_a), model)
    assert reserve.to_pandas().index.equals(frame.index)
    assert reserve.to_pandas().weakest_cell.fillna(0).tolist() == reserve.weakest_cell.tolist()
    assert pack.to_pandas().findings[3] == "high_resistance"
    assert pack.events_to_pandas().cell.to_dict() == {frame.index[pack.events[0].row]: 3}
    assert repr(pack.cells) == "<CellTable: 8 cells; cell 3 high_resistance>"
    _, reserve, lone = cellgauge.estimate_pack(log.mean_cell(), model)
    assert reserve.to_pandas().weakest_cell.isna().all()
    assert lone.to_pandas().empty
    assert lone.events_to_pandas().empty
    assert max(len(repr(each)) for each in (reserve, pack, lone, lone.cells)) < 150


def test_a_table_fits_the_model_that_its_recording_does():
    (log,) = simulator.laboratory((25.0,))
    assert (
        cellgauge.fit(frame_of(log), 2.5, "coulomb").fingerprint == cellgauge.fit([log], 2.5, ["coulomb"]).fingerprint
    )


def test_a_reference_that_was_counted_gives_a_warning(model, drive):
    frame = frame_of(drive)
    with pytest.warns(UserWarning, match="table and 1 more follows the charge.*favours estimators that count"):
        found = cellgauge.evaluate([frame, frame.assign(soc=0.9 * frame.soc)], model, ["coulomb", "ekf"])
    assert found.to_pandas().rmse_points.to_dict() == {name: each.rmse_points for name, each in found.ranking.items()}
    assert found.logs[0].health.to_pandas().index.equals(frame.index)
    assert repr(found).startswith("<Evaluation: 2 logs; RMSE in points: ")
    by_voltage = frame.assign(soc=np.interp(frame.voltage_v, simulator.OCV_V, simulator.OCV_SOC))
    assert cellgauge.evaluate(model, by_voltage, "ekf").notes == []


def test_files_need_no_pandas_and_the_version_is_the_projects():
    program = """
import sys
sys.modules["pandas"] = sys.modules["polars"] = None
import cellgauge, cellgauge.notebook, cellgauge.forecasting
print(cellgauge.__version__)
cellgauge.Estimates.blank(1).to_pandas()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.strip() == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert "pip install pandas" in done.stderr.splitlines()[-1]
