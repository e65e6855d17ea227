"""Fitting, on simulated logs."""

from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from estimators import simulator, training
from estimators.circuit import Circuit
from estimators.circuit.equations import BEND, BRANCH, CHANNELS, HYSTERESIS, OCV, SERIES, SIGN, SOC_GRID
from estimators.errors import DataError, ModelError
from estimators.estimator import Estimator
from estimators.methods.fused import Fused
from estimators.models import circuit_runs
from estimators.simulator import CAPACITY_AH
from tests.estimators.runs import estimate, rmse, with_values


@pytest.fixture(scope="module")
def discharge():
    whole = simulator.simulate(7000, seed=11).recording
    return whole[: int(np.argmin(whole.soc)) + 1]


def fitted(recordings, estimators=("cdkf",), capacity_ah=CAPACITY_AH):
    lines = []
    return training.fit(recordings, capacity_ah, estimators, lines.append), "\n".join(lines)


def test_the_fit_recovers_the_simulated_cell(model):
    circuit = Circuit.of(model)
    at_half = {
        temperature: [np.interp(0.5, SOC_GRID, circuit.curve(c, temperature)) for c in range(CHANNELS)]
        for temperature in (12, 27)
    }
    assert at_half[27][OCV] == pytest.approx(3.72, abs=0.004)
    resistance = {t: c[SERIES] + c[BEND] / 2 + sum(c[BRANCH:]) for t, c in at_half.items()}
    assert resistance[27] == pytest.approx(0.051, rel=0.1)
    assert resistance[12] / resistance[27] == pytest.approx(1.55, rel=0.12)
    assert (np.diff(circuit.table[:, :, OCV]) >= 0).all()
    assert model.part("circuit").number("voltage_rmse_v") < 0.004


def test_the_baseline_has_two_time_constants_and_no_hysteresis(model):
    table = Circuit.of(model, "ekf").table
    assert not table[:, :, [SIGN, BEND, HYSTERESIS]].any()
    assert table[:, :, BRANCH:].any(axis=(0, 1)).sum() == 2


def test_hysteresis_and_coulombic_efficiency_are_found():
    run = simulator.simulate(40_000, seed=12).recording
    charging = run.current_a > 0
    hysteresis = np.ones(len(run))
    for row, moved in enumerate(np.diff(run.soc), 1):
        hysteresis[row] = np.sign(moved) + (hysteresis[row - 1] - np.sign(moved)) * np.exp(-25 * abs(moved))
    run = replace(
        run, current_a=run.current_a / np.where(charging, 0.99, 1), voltage_v=run.voltage_v + 0.015 * hysteresis
    )
    circuit = Circuit.of(fitted([run])[0])
    assert circuit.efficiency == pytest.approx(0.99, abs=0.002)
    assert circuit.hysteresis_rate == 25
    assert np.interp(0.5, SOC_GRID, circuit.curve(HYSTERESIS, 27)) == pytest.approx(0.015, abs=0.005)


def test_one_drive_cycle_with_no_reference_or_temperature_gives_a_usable_model(discharge, drive):
    unknown = np.full(len(discharge), np.nan)
    model, said = fitted([replace(discharge, soc=unknown, temperature_c=unknown)], ["fused"])
    assert "missing: temperature" in said
    assert "missing: a second log" in said
    assert rmse(estimate(Estimator(model), drive[1000:]), drive[1000:], first=300) < 0.015


def test_bad_readings_and_a_fast_log_do_not_spoil_the_fit(discharge):
    time_s = np.arange(0, discharge.time_s[-1], 0.2)
    fast = replace(discharge[np.ceil(time_s - 1e-6).astype(int)], time_s=time_s)
    model, _ = fitted([with_values(fast, voltage_v={100: np.nan, 5000: 0.0, 9000: 1e6}, soc={7000: np.nan})])
    assert 2.5 < model.envelope.min_voltage_v < model.envelope.max_voltage_v < 4.25
    assert model.part("circuit").number("voltage_rmse_v") < 0.006


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda run: replace(run, current_a=-run.current_a), "positive current must charge"),
        (lambda run: replace(run, current_a=1000 * run.current_a), "mA"),
        (lambda run: replace(run, soc=100 * run.soc), "fraction"),
        (lambda run: replace(run, current_a=run.current_a / 4), "imply a capacity of 0.62"),
        (lambda run: replace(run, voltage_v=12 * run.voltage_v), "single cell"),
        (lambda run: run[2000:2400], "discharge from full"),
        (lambda run: run[:30], "50 good samples"),
    ],
)
def test_data_that_would_give_a_wrong_model_are_refused(discharge, change, cause):
    with pytest.raises(DataError, match=cause):
        fitted([change(discharge)])


def test_the_circuit_is_fitted_once_and_a_method_can_still_be_fitted_alone(discharge, monkeypatch):
    fit_circuit, calls = circuit_runs.fit_circuit, []
    monkeypatch.setattr(circuit_runs, "fit_circuit", lambda *given: calls.append(given) or fit_circuit(*given))
    model, _ = fitted([discharge[::4]], ["fused"])
    assert len(calls) == 1
    alone = Fused.fit(model, [run.source for run in calls[0][1]], lambda line: None)
    assert len(calls) == 2
    assert model.with_part("fused", alone).fingerprint == model.fingerprint


def test_arguments_are_checked_before_any_work(discharge):
    with pytest.raises(ModelError, match="no estimator 'magic'"):
        fitted([discharge], ["magic"])
    with pytest.raises(DataError, match="positive number"):
        fitted([discharge], capacity_ah=float("nan"))


def test_a_fit_runs_on_one_thread_and_gives_the_others_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    during = set()
    with threadpool_limits(2):
        training.fit(simulator.laboratory((25.0,)), simulator.CAPACITY_AH, [], lambda line: during.update(threads()))
        assert (during, threads()) == ({1}, {2})
