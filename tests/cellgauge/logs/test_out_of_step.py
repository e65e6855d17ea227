"""The sign of a current that is logged some rows before or after its voltage."""

import numpy as np
import pytest

import cellgauge


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lag", [-4, 1, 2, 7])
def test_the_sign_is_read_at_the_rows_that_answer(lag, sign):
    current_a = np.random.default_rng(0).normal(0, 2, 600).round(2)
    late_a = np.roll(current_a, lag)
    table = {"time_s": np.arange(600.0), "voltage_v": 3.7 + 0.03 * current_a, "current_a": sign * late_a}
    np.testing.assert_allclose(cellgauge.read_log(table).current_a, late_a)
