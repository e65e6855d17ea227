import gc

import numpy as np
import pytest

from estimators.filtering import kernel_cache, linking
from estimators.filtering.compiled import compiled, inlined, internal


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_own_folders", lambda: [tmp_path])


@inlined
def ratio(values, index):
    return values[index] / values[0]


@internal
def add_ratios(values):
    values[3] = ratio(values, 1) + ratio(values, 2)


@compiled
def with_ratios(first):
    values = np.ones(4)
    values[0] = first
    add_ratios(values)
    return values


def test_helpers_are_linked_into_their_kernel_and_python_can_call_them_too(tmp_path):
    assert with_ratios(4.0).tolist() == [4, 1, 1, 0.5]
    assert with_ratios(0.0)[3] == np.inf
    assert len(list(tmp_path.iterdir())) == 1
    assert len(ratio._helper.overloads) == 1  # not one for each constant index
    assert ratio(np.array([2.0, 1.0]), 1) == 0.5
    assert gc.isenabled()


def test_a_numba_that_has_not_been_tried_compiles_in_its_own_way(monkeypatch):
    monkeypatch.setattr(linking, "NEWEST_TRIED_NUMBA", (0, 0))
    for name in ("_HELPER_COMPILER", "_KERNEL_COMPILER"):
        monkeypatch.setattr(linking, name, linking._compiler(linking._HelperLibrary))
    helper = inlined(ratio.py_func)
    assert internal(lambda values: helper(values, 1))(np.array([2.0, 1.0])) == 0.5
