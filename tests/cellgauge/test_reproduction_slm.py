from dataclasses import replace

import numpy as np

from cellgauge.reproduction import slm


def test_the_filter_is_scored_under_both_kinds_of_label(model, drive):
    ours = [row.ours for row in slm.filter_table(model, drive).rows if "SoC" in row.measure]
    assert 0 < ours[0] < ours[1] < 3


def test_every_learner_follows_a_smooth_voltage(drive):
    current_a = np.sin(np.arange(200.0))
    smooth = replace(drive[:200], current_a=current_a, voltage_v=3.7 + 0.05 * current_a)
    errors = [row.ours for row in slm.learner_table(smooth, 2.0).rows if "RMSE" in row.measure]

    np.testing.assert_array_less(errors, [10, 5, 20])  # a constant would score 35
