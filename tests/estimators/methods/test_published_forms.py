"""What sets the published forms apart from ours. The conformance suite runs them too. The data are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.errors import DataError, ModelError
from estimators.estimator import Estimator
from estimators.flags import Flag
from estimators.methods import circuit_filter
from estimators.methods.gpr import GprRecurrent
from estimators.methods.gpr.process import Process, predict
from estimators.methods.learning.forms import PUBLISHED, published_in
from estimators.methods.learning.recursion import BROKEN, ticks_of
from estimators.methods.narx import published as narx
from estimators.methods.narx.bank import Networks
from estimators.methods.narx.network import MEASURED, WEIGHTS, respond
from estimators.methods.narx.published_training import Rows, errors_and_jacobian
from estimators.methods.slm import PAPER, WindowLearner, machine
from estimators.model import Part
from estimators.registry import method_class
from estimators.signals import steps_of
from tests.estimators.runs import estimate, in_published_forms, rmse

RECURRENCES = ["gpr-recurrent", "gpr-autoregressive", "narx"]


@pytest.fixture(scope="module")
def ours(learned, model):
    return replace(model, parts={**learned.parts, **model.parts})


@pytest.fixture(scope="module")
def paper(ours, logs):
    return in_published_forms(ours, logs)


@pytest.fixture(scope="module")
def thinned(drive):
    """At the training logs' rate."""
    return drive[::2]


def between(steps, first, end):
    return type(steps)(*(column[first:end] for column in steps[:-1]), np.array([0, end - first]))


def test_the_model_says_which_form_it_holds(ours, paper):
    assert published_in(paper) == list(PUBLISHED)
    assert published_in(ours) == []


@pytest.mark.parametrize("name", PUBLISHED)
def test_neither_form_takes_the_others_state_for_its_own(ours, paper, name):
    """Not even where the arrays, and so the fingerprint, are the same."""
    layouts = [Estimator(model, name).layout.removesuffix(model.fingerprint) for model in (ours, paper)]
    assert (layouts[0] != layouts[1]) == (name != "gpr")  # regular GPR's state is the same in both


@pytest.mark.parametrize(("name", "taps"), [("gpr-recurrent", 1), ("gpr-recurrent", 2), ("gpr-autoregressive", 1)])
def test_gpr_starts_from_regular_gpr_and_feeds_back_its_own_estimates(paper, logs, thinned, name, taps):
    if taps == 2:
        paper = paper.with_part(name, GprRecurrent.fit(paper, logs, lambda line: None, form="paper", taps=2))
    log = thinned[:200]
    soc = estimate(Estimator(paper, name), log).soc
    assert soc[0] == estimate(Estimator(paper, "gpr"), log).soc[0]
    delays = range(2 if name == "gpr-autoregressive" else 1)
    inputs = [
        np.roll(column, delay) for column in (log.voltage_v, log.current_a, log.temperature_c) for delay in delays
    ]
    inputs = np.column_stack(inputs + [np.roll(soc, 1 + tap) for tap in range(taps)])
    np.testing.assert_allclose(
        soc[2:], predict(Process.of(paper.part(name), inputs.shape[1]), inputs)[0][2:], atol=1e-8
    )


def test_narx_takes_over_from_the_converged_cdkf_and_runs_on_its_own(paper, thinned):
    log = replace(thinned[:400], temperature_c=np.full(400, 30.0))
    found, cdkf = (estimate(Estimator(paper, name), log) for name in ("narx", "cdkf"))
    first = int(np.argmax(found.flags & Flag.CONVERGING == 0))
    assert first > 0
    np.testing.assert_array_equal(found.soc[:first], cdkf.soc[:first])
    networks = Networks.of(paper.part("narx"))
    measured = networks.inputs(np.zeros((1, MEASURED)), steps_of(paper, log))
    for row in range(first + 1, len(log)):
        latest, earlier = found.soc[row - 1], found.soc[row - 2]
        assert found.soc[row] == respond(networks.weights[-1], measured[row], latest, earlier - latest)[0]


@pytest.mark.parametrize("name", RECURRENCES)
def test_a_recurrence_counts_no_charge(paper, thinned, name):
    steps, method = steps_of(paper, thinned), method_class(name)(paper)
    states = np.zeros((1, method.state_size))
    method.advance(states, steps_of(paper, thinned[:300]))
    later = between(steps, 300, 500)
    found = [method.advance(states.copy(), later._replace(charge_ah=share * later.charge_ah)).soc for share in (1, 0)]
    np.testing.assert_array_equal(*found)
    assert np.ptp(found[0]) > 0.05


@pytest.mark.parametrize("name", ["gpr-recurrent", "gpr-autoregressive", "xgboost"])
def test_a_wrong_start_is_taken_as_given_and_the_interval_shows_it(paper, thinned, name):
    found = estimate(Estimator(paper, name), thinned, 0.4)
    assert found.soc[0] == 0.4
    assert np.mean(np.abs(found.soc - thinned.soc)[:100] < 1.96 * found.soc_std[:100]) > 0.95


@pytest.mark.parametrize("name", ["narx", "cdkf-narx"])
def test_the_interval_shows_a_wrong_hint_that_the_cdkf_believes(paper, thinned, name):
    method, steps = method_class(name)(paper), steps_of(paper, thinned)
    states = np.zeros((1, method.state_size))
    method.advance(states, between(steps, 0, 200))
    states[0, [circuit_filter.SOC, narx.SOC, narx.SOC + 1]] -= 0.15
    found = method.advance(states, between(steps, 200, 201))
    assert 0.14 < thinned.soc[200] - found.soc[0] < 1.96 * found.soc_std[0]


@pytest.mark.parametrize("name", [*RECURRENCES, "cdkf-narx"])
def test_intervals_hold_under_a_sensor_offset(paper, thinned, name):
    found = estimate(Estimator(paper, name), replace(thinned, current_a=thinned.current_a + 0.075), 0.9)
    assert np.mean(np.abs(found.soc - thinned.soc) < 1.96 * found.soc_std) > 0.85
    assert found.soc_std.mean() < 0.08


@pytest.mark.parametrize(("step_s", "total"), [(0.1, 9), (0.5, 49), (1.0, 99), (1.016, 100), (10.0, 990)])
def test_a_recurrence_ticks_once_for_each_period_of_its_training_logs(paper, drive, step_s, total):
    ticks = ticks_of(np.zeros(1), steps_of(paper, drive[:100])._replace(dt_s=np.full(100, step_s)), 1.0)
    assert ticks[0] == BROKEN
    assert ticks[1:].sum() == pytest.approx(total, abs=1)
    assert ticks[1:].min() >= int(step_s)


def test_the_closed_loops_jacobian_agrees_with_finite_differences():
    rng = np.random.default_rng(0)
    weights, measured = rng.normal(0, 0.1, WEIGHTS), rng.normal(size=(2, 60, MEASURED))
    weights[-1] = 0.5
    rows = Rows(*measured, rng.integers(0, 4, 60), rng.random(60), rng.random((60, 2)), np.arange(60) % 20 == 0)
    expected = [
        (errors_and_jacobian(weights + nudge, rows)[0] - errors_and_jacobian(weights - nudge, rows)[0]) / 2e-6
        for nudge in 1e-6 * np.eye(WEIGHTS)
    ]
    np.testing.assert_allclose(errors_and_jacobian(weights, rows)[1], np.transpose(expected), atol=1e-6)


def test_the_ensemble_votes_by_inverse_error_reseeds_and_drops_a_member_that_strays(paper, thinned):
    weighed = paper.with_part("cdkf-narx", Part({"cdkf_mae": 0.01, "narx_mae": 0.03, "form": "paper"}))
    method, steps = method_class("cdkf-narx")(weighed), steps_of(paper, thinned)
    states, reseeded = np.zeros((1, method.state_size)), []

    def advance(first, end):
        return method.advance(states, between(steps, first, end))

    advance(0, 200)
    for step in range(200, 900):
        soc = advance(step, step + 1).soc[0]
        network, cdkf = states[0, [narx.SOC, circuit_filter.SOC]]
        assert soc == pytest.approx(0.25 * network + 0.75 * cdkf)
        reseeded += [thinned.time_s[step]] * int(network == cdkf)
    assert set(np.diff(reseeded)) == {narx.RESEED_S}
    states[0, narx.SOC : narx.SOC + 2] += 0.2
    assert advance(900, 902).soc[1] == pytest.approx(thinned.soc[901], abs=0.015)


def test_the_window_learner_fits_ten_raw_voltages_and_finds_its_labels(paper, drive):
    learner = WindowLearner(paper)
    found = learner.step(learner.start(1, 0.7), drive.samples, drive.soc)[1]
    window, learned = drive[2000:2010], np.zeros(machine.SIZE)
    machine.train_on_ranges(
        learned, window.soc, window.current_a, window.voltage_v, machine.Ranges.of(paper), PAPER, 201
    )
    expected_v = machine.predict(learned, drive.soc[2010], drive.current_a[2010], machine.FADING)
    assert found.voltage_v[2010] == pytest.approx(expected_v, abs=1e-3)
    assert np.abs(found.soc - drive.soc)[2000:].max() < 0.015
    assert (np.abs(found.soc - drive.soc) <= found.soc_std + 1e-12).all()


def test_the_window_agent_tells_the_forms_states_apart(ours):
    same_arrays = ours.with_part("slm-ukf", Part({"form": "paper"}))
    assert WindowLearner(ours, PAPER).layout != WindowLearner(same_arrays).layout


@pytest.mark.parametrize("name", RECURRENCES)
def test_fits_one_short_slow_log(ours, drive, name):
    log = drive[:2000:10]
    model = ours.with_part(name, method_class(name).fit(ours, [log], lambda line: None, form="paper"))
    assert rmse(estimate(Estimator(model, name), log, log.soc[0]), log) < 0.05


@pytest.mark.parametrize("name", [*RECURRENCES, "cdkf-narx", "slm-ukf"])
def test_a_damaged_part_or_a_wrong_form_is_refused(paper, name):
    part = paper.part(name)
    damaged = [Part(part.settings, {**part.arrays, key: values[..., 1:]}) for key, values in part.arrays.items()]
    damaged += [Part({**part.settings, key: "?"}, part.arrays) for key in part.settings if key != "true_start_mae"]
    damaged += [Part({**part.settings, "form": "default"}, part.arrays)] * (name != "slm-ukf")
    for each in damaged:
        with pytest.raises(ModelError):
            Estimator(paper.with_part(name, each), name)


@pytest.mark.parametrize("name", PUBLISHED)
def test_an_unknown_form_is_named(ours, logs, name):
    with pytest.raises(DataError, match="form"):
        method_class(name).fit(ours, logs, print, form="deep")
