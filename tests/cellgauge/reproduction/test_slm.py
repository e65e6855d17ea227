from dataclasses import replace

import numpy as np

from cellgauge.reproduction import slm


def test_the_filter_is_scored_under_both_kinds_of_label(model, drive):
    as_paper, as_stream = (row for row in slm.filter_rows("slm-ukf", model, drive) if "SoC" in row.measure)
    assert 0 < as_paper.ours < as_stream.ours < 3
    assert as_paper.ours < as_paper.published < 0.5


def test_each_peer_follows_a_smooth_voltage(drive):
    current_a = np.sin(np.arange(200.0))
    smooth = replace(drive[:200], current_a=current_a, voltage_v=3.7 + 0.05 * current_a)
    errors = [row.published for row in slm.peer_rows("", smooth) if "RMSE" in row.measure]

    np.testing.assert_array_less(errors, [5, 20])  # a constant would score 35
