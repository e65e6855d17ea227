import io
from dataclasses import replace

import numpy as np

from cellgauge.output.plots import plot_estimates
from cellgauge.output.thinning import telling_rows
from estimators.health import HealthEstimator
from estimators.interface import Estimates
from tests.estimators.runs import with_values


def drawn(recording, health=None):
    count = len(recording)
    figure = plot_estimates(
        recording, Estimates(np.full(count, 0.5), np.full(count, 0.01), np.zeros(count, int)), health
    )
    figure.savefig(io.BytesIO(), dpi=40)
    return {panel.get_ylabel(): panel for panel in figure.axes}


def test_thinning_keeps_the_ends_and_every_spike():
    values = np.zeros(1_000_003)
    values[[1234, 777_777]], values[5000:9000] = (5, -5), np.nan
    rows = telling_rows(values)
    assert {0, 1234, 777_777, len(values) - 1} <= set(rows)
    assert len(rows) < 1500
    assert np.isnan(values[rows]).any()


def test_panels_follow_what_is_known(model, drive):
    estimator = HealthEstimator(model)
    unknown = estimator.step(estimator.start(), drive[:50].samples)[1]
    assert list(drawn(drive[:50], unknown)) == ["SoC, %", "Error, points", "Voltage, V", "Current, A"]
    known = unknown._replace(soh=np.full(50, 0.9), soh_std=np.full(50, 0.01))
    bare = replace(drive[:50], soc=np.full(50, np.nan))
    assert list(drawn(bare, known)) == ["SoC, %", "Voltage, V", "Current, A", "SoH, %"]


def test_faults_and_odd_names_spoil_no_scale(drive):
    faulty = with_values(drive, voltage_v={9: 1e300, 10: np.inf}, time_s={20: np.nan, 500: 4e9, 900: 0.0})
    panel = drawn(replace(faulty, name="$\\bad{$ 電池\n"))["Voltage, V"]
    assert panel.get_ylim()[1] < 4.5
    assert 49 < panel.get_xlim()[1] < 52


def test_a_log_with_no_rows_gives_empty_panels(drive):
    assert "SoC, %" in drawn(drive[:0])


def test_no_line_is_drawn_across_a_long_gap(drive):
    panels = drawn(replace(drive, time_s=drive.time_s + 6000 * (drive.time_s >= 1000)))
    for panel in panels.values():
        minutes = panel.lines[-1].get_xdata()
        assert np.isnan(minutes).sum() == 1
        assert np.nanmax(np.diff(minutes)) < 1
