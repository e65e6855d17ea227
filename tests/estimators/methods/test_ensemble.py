from dataclasses import replace

import numpy as np
import pytest

from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.methods import circuit_filter, ensemble
from estimators.methods.learning import tracker
from estimators.methods.narx.method import NARX_SIZE
from estimators.model import Part
from estimators.signals import steps_of
from tests.estimators.runs import estimate

CDKF_SOC = NARX_SIZE + circuit_filter.SOC


@pytest.fixture
def method(learned):
    """NARX has a quarter of the vote."""
    return ensemble.CdkfNarx(learned.with_part("cdkf-narx", Part({"cdkf_mae": 0.01, "narx_mae": 0.03})))


@pytest.fixture
def steps(learned, drive):
    found = steps_of(learned, drive)
    found.hint_soc[0], found.hint_std[0] = drive.soc[0], 0.002
    return found


def advance(method, states, steps, first, end):
    return method.advance(
        states, type(steps)(*(column[first:end] for column in steps[:-1]), np.array([0, end - first]))
    )


def test_the_cdkf_runs_alone_until_it_has_converged(learned, drive):
    found, alone = (estimate(Estimator(learned, name), drive) for name in ("cdkf-narx", "cdkf"))
    converging = found.flags & Flag.CONVERGING > 0
    assert converging[0]
    assert not converging[-1]
    np.testing.assert_array_equal(found.soc[converging], alone.soc[converging])
    assert np.abs(found.soc - alone.soc).max() > 1e-5


def test_members_vote_by_inverse_error_and_are_reseeded(method, steps):
    states = np.zeros((1, method.state_size))
    advance(method, states, steps, 0, 300)
    reseeded = []
    for step in range(300, 1500):
        soc = advance(method, states, steps, step, step + 1).soc[0]
        assert soc == pytest.approx(0.25 * states[0, tracker.SOC] + 0.75 * states[0, CDKF_SOC])
        reseeded += [step] * int(states[0, tracker.SOC] == states[0, CDKF_SOC])
    assert np.diff(reseeded) == pytest.approx([ensemble.RESEED_S], abs=1)


@pytest.mark.parametrize("narx_strays", [True, False])
def test_the_less_certain_member_loses_its_vote_when_they_diverge(method, steps, drive, narx_strays):
    states = np.zeros((1, method.state_size))
    advance(method, states, steps, 0, 300)
    soc, variance = (tracker.SOC, tracker.VARIANCE) if narx_strays else (CDKF_SOC, NARX_SIZE + circuit_filter.BIAS)
    states[0, soc] -= 0.2
    states[0, variance] = 0.2**2 if narx_strays else 0.2
    assert advance(method, states, steps, 300, 301).soc[0] == pytest.approx(drive.soc[300], abs=0.01)


def test_the_network_overrules_a_wrong_start_that_the_filter_trusts(learned, drive):
    circuit = learned.part("circuit")
    gullible = replace(circuit, arrays={**circuit.arrays, "error_v": np.full_like(circuit.arrays["error_v"], 0.3)})
    found = estimate(Estimator(learned.with_part("circuit", gullible), "cdkf-narx"), drive[:200], 0.4)
    assert found.soc[-1] == pytest.approx(drive.soc[199], abs=0.1)
