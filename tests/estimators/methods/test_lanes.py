"""Lanes give, bit for bit, what numpy gives for each number alone."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from estimators.methods.slm.lanes import WIDTH, converted, load, numbered, store, taken, where


@numba.njit
def work(numbers, bits, results, whole):
    a, b, mixed = load(numbers, 0), load(numbers, 1), load(bits, 0)
    store(results, 0, (1 - a * b) / b + 0.1 * a)
    store(results, 1, where((a < b) | (a == 0), converted(converted(a, np.float64) * 0.1, np.float32), 2))
    store(results, 2, taken(a, mixed % WIDTH) - taken(numbers[1], mixed & 3))
    store(whole, 0, ((mixed ^ (mixed >> 7)) * 3 + numbered()) % 1000)


@settings(deadline=None)
@given(arrays(np.float32, (2, WIDTH), elements=st.floats(width=32)), arrays(np.uint64, (1, WIDTH)))
def test_lanes_round_and_wrap_as_plain_numbers_do(numbers, bits):
    results, whole = np.empty((3, WIDTH), np.float32), np.empty((1, WIDTH), np.uint64)
    work(numbers, bits, results, whole)
    (a, b), (mixed,) = numbers, bits
    with np.errstate(all="ignore"):
        expected = [
            (1 - a * b) / b + 0.1 * a,
            np.where((a < b) | (a == 0), (a.astype(np.float64) * 0.1).astype(np.float32), 2),
            a[mixed % WIDTH] - b[mixed & 3],
        ]
    np.testing.assert_array_equal(results, expected)
    np.testing.assert_array_equal(whole[0], ((mixed ^ (mixed >> 7)) * 3 + np.arange(WIDTH, dtype=np.uint64)) % 1000)
