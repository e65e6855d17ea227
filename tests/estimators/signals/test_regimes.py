import numpy as np
import pytest

from estimators.signals import regimes


def test_a_c_20_test_is_a_slow_load_and_no_rest():
    current_a = np.array([0.0, -0.1, 0.1])
    assert regimes.at_rest(current_a, 2.0).tolist() == [True, False, False]
    assert regimes.is_slow_test(current_a, 2.0)
    assert not regimes.is_slow_test(np.append(current_a, -0.4), 2.0)


@pytest.mark.parametrize(
    ("change_v", "recovery_v", "parked"), [(0.04, 0.0, False), (0.04, 0.1, True), (-0.04, 0.1, False)]
)
def test_a_parked_cell_may_only_go_on_relaxing(change_v, recovery_v, parked):
    assert regimes.parked_by_recovery(0.0, change_v, recovery_v, 2.0) == parked
    assert not regimes.parked_by_recovery(0.5, change_v, recovery_v, 2.0)


def test_a_cycle_is_the_capacity_out_and_in():
    assert regimes.equivalent_cycles(-2.0, 2.0) + regimes.equivalent_cycles(2.0, 2.0) == 1
    assert regimes.equivalent_cycles(regimes.cycles_throughput_ah(10, 2.0), 2.0) == 10
