"""All histories here are simulated, by other formulas than those that the prior was trained on."""

import numpy as np
import pytest

from estimators.errors import DataError, ModelError
from estimators.life import Forecaster, History, Remark
from estimators.life.stored import MOST_PEERS, stored_peers, with_peers
from estimators.model import Envelope, Model, Part

END = 0.8
SHAPES = {
    "linear": lambda age: age,
    "square root": np.sqrt,
    "knee": lambda age: 0.4 * age + 0.6 * np.tan(1.3 * np.minimum(age, 1.1)) ** 2 / np.tan(1.3) ** 2,
    "inverse S": lambda age: 0.5 + 0.5 * np.sinh(3 * (age - 0.5)) / np.sinh(1.5),
}


def cell(life, shape="knee", until=1.05, points=200, noise=0.0005, seed=0):
    """From an SoH of 1, reaching END at `life`."""
    age = np.linspace(0, until, points)
    return History(
        life * age, 1 - (1 - END) * SHAPES[shape](age) + np.random.default_rng(seed).normal(0, noise, points)
    )


def fleet(count, until=1.05):
    lives = 1000 * np.exp(np.linspace(-0.25, 0.25, count))
    return [cell(life, until=until, seed=seed) for seed, life in enumerate(lives, 1)]


@pytest.mark.parametrize("points", [6, 200])
@pytest.mark.parametrize("life", [60, 700, 6000])
def test_the_bounds_mostly_hold_for_any_shape_length_and_spacing(life, points):
    held, errors = [], []
    for shape in SHAPES:
        for until in (0.3, 0.5, 0.7, 0.9):
            low, best, high, remark = Forecaster(END).forecast(cell(life, shape, until, points))
            assert 0 < low <= best < high
            assert not remark
            held.append(low <= life * (1 - until) <= high)
            errors.append(abs(best / life - (1 - until)))
    assert np.mean(held) >= 0.8
    assert np.mean(errors) < 0.18


def test_the_bounds_close_in_as_the_end_nears():
    found = [Forecaster(END).forecast(cell(1000, until=until)) for until in (0.5, 0.75, 0.95)]
    assert np.all(np.diff([each.high - each.low for each in found]) < 0)
    assert 1000 - 50 + found[-1].best == pytest.approx(1000, rel=0.03)


@pytest.mark.parametrize("slope", [0, 1e-4])
def test_a_flat_or_rising_history_gets_a_reason(slope):
    cycles, random = np.arange(200.0), np.random.default_rng(0)
    for noise in (0, 0.001, 0.01):
        found = Forecaster(END).forecast(History(cycles, 1 + slope * cycles + random.normal(0, noise, 200)))
        assert found.remark == Remark.NO_FADE
        assert np.isnan(found[:3]).all()


@pytest.mark.parametrize(
    ("cycles", "soh", "remark"),
    [
        ([], [], Remark.TOO_SHORT),
        ([5], [0.9], Remark.TOO_SHORT),
        ([1, 2], [1, 0.9], Remark.TOO_SHORT),
        ([0, 100], [1, 0.997], Remark.NO_FADE),
        ([0, 100], [1, 0.79], Remark.ENDED),
        ([0, 100, 110], [1, 0.79, 0.81], Remark.ENDED),
        ([0, 100], [0.7, 0.6], Remark.BEGAN_ENDED),
    ],
)
def test_histories_at_the_edges_say_why(cycles, soh, remark):
    found = Forecaster(END).forecast(History(np.array(cycles, float), np.array(soh, float)))
    assert found.remark == remark
    assert found.best == 0 if remark in (Remark.ENDED, Remark.BEGAN_ENDED) else np.isnan(found.best)


def test_a_few_cycles_of_slight_fade_leave_a_long_life_open():
    assert Forecaster(END).forecast(cell(2000, "linear", 0.02, 40, noise=0.0001)).high > 2000
    cycles = np.arange(1.0, 11)
    assert Forecaster(END).forecast(History(cycles, 1 - 0.002 * cycles)).high > 1000, "it may be a break-in"


def test_a_history_that_begins_late_is_read_by_its_own_rate():
    whole = cell(1000, "linear", 0.8, 400)
    low, best, high, _ = Forecaster(END).forecast(History(whole.cycles[300:], whole.soh[300:]))
    assert low < 200 < high
    assert best == pytest.approx(200, rel=0.3)


def test_a_sudden_drop_at_the_end_is_not_averaged_away():
    history = cell(2000, "linear", 0.4, 800)
    before = Forecaster(END).forecast(history)
    history.soh[-6:] -= np.linspace(0.03, 0.1, 6)
    assert Forecaster(END).forecast(history).best < before.low


def test_peers_foretell_a_knee_that_has_not_begun():
    history = cell(1100, until=0.25)
    alone, helped = Forecaster(END).forecast(history), Forecaster(END, fleet(12)).forecast(history)
    assert helped.low < 825 < helped.high
    assert helped.best == pytest.approx(825, rel=0.1)
    assert helped.high - helped.low < (alone.high - alone.low) / 2


@pytest.mark.parametrize(("life", "shape"), [(300, "knee"), (3000, "knee"), (1000, "square root"), (250, "linear")])
def test_peers_do_not_overrule_a_cell_that_is_unlike_them(life, shape):
    history = cell(life, shape, 0.7)
    helped, alone = Forecaster(END, fleet(12)).forecast(history), Forecaster(END).forecast(history)
    assert helped.low < alone.best < helped.high
    assert helped.best == pytest.approx(alone.best, rel=0.3)


def test_a_new_cell_gets_its_peers_life_and_an_old_flat_one_does_not():
    forecaster = Forecaster(END, fleet(12))
    for cycles in ([0.0], [1.0, 2, 3, 4, 5]):
        found = forecaster.forecast(History(np.array(cycles), np.ones(len(cycles))))
        assert found.remark == Remark.PEERS_ONLY
        assert found.best == pytest.approx(1000, rel=0.1)
    assert forecaster.forecast(History(np.arange(700.0), np.ones(700))).remark == Remark.NO_FADE
    assert forecaster.forecast(History(np.arange(5.0), np.full(5, 0.86))).remark == Remark.NO_FADE


def test_peers_that_stop_short_of_the_end_count_and_widen_the_bounds():
    history, flat = cell(1000, until=0.4), History(np.arange(50.0), np.ones(50))
    short = Forecaster(END, [*fleet(12, until=0.8), flat])
    assert short.used_peers == [True] * 12 + [False]
    found, whole = short.forecast(history), Forecaster(END, fleet(12)).forecast(history)
    assert found.low < 600 < found.high
    assert found.high - found.low > whole.high - whole.low


def test_the_order_of_peers_changes_nothing():
    history = cell(900, until=0.5)
    assert Forecaster(END, fleet(5)).forecast(history) == Forecaster(END, fleet(5)[::-1]).forecast(history)


def test_a_model_keeps_its_peers_within_a_limit():
    bare = Model(2.0, Envelope(2.0, 4.2, 25, 25, 25, 2, 2), {"health": Part({"other": 1})})
    model = with_peers(with_peers(bare, fleet(3)[:1]), fleet(3)[1:])
    assert model.part("health").settings == {"other": 1}
    assert [peer.life(END) for peer in stored_peers(model)] == pytest.approx([779, 1000, 1284], rel=0.01)
    assert len(stored_peers(with_peers(model, fleet(MOST_PEERS)))) == MOST_PEERS
    with pytest.raises(ModelError, match="fit it again"):
        stored_peers(bare.with_part("health", Part({}, {"fades": np.ones((1, 2, 65))})))


def test_a_percentage_is_no_end_of_life():
    with pytest.raises(DataError, match=r"such as 0\.7"):
        Forecaster(80)


def test_an_uncertain_soh_widens_the_bounds():
    history = cell(800, "linear", 0.7)
    sure, unsure = (Forecaster(END).forecast(history, soh_std=std) for std in (0.0, 0.03))
    assert unsure.low < 0.6 * sure.low
    assert unsure.high > 1.2 * sure.high
    assert unsure.best == pytest.approx(sure.best, rel=0.25)


@pytest.mark.parametrize("history", [cell(800, "linear", 1.05), History(np.array([5.0]), np.array([0.79]))])
def test_a_cell_is_written_off_only_if_its_soh_is_surely_past_the_end(history):
    assert Forecaster(END).forecast(history, soh_std=0.003)[:3] == (0, 0, 0)
    low, best, high, remark = Forecaster(END).forecast(history, soh_std=0.1)
    assert (low, best, remark) == (0, 0, Remark.MAY_HAVE_ENDED)
    assert high > 400  # the life that 10 points more would leave it


def test_a_cell_that_may_have_ended_has_a_low_bound_of_zero():
    low, best, high, _ = Forecaster(END).forecast(cell(800, "linear", 0.85), soh_std=0.04)
    assert low == 0 < best < high


@pytest.mark.parametrize("step", [-0.05, 0.03])
@pytest.mark.parametrize("points_after", [4, 25])
def test_a_recalibration_is_not_taken_for_fade(step, points_after):
    true = cell(1000, "square root", 0.5, 100, noise=0.002)
    reported = History(true.cycles, true.soh - step * (np.arange(100) < 100 - points_after))
    found = Forecaster(END).forecast(reported)
    assert found.best == pytest.approx(Forecaster(END).forecast(true).best, rel=0.25)
    assert found.remark == Remark.STEP


@pytest.mark.parametrize("points", [15, 40, 200])
def test_knees_and_rebounds_are_no_steps(points):
    knee = cell(1000, "knee", 1.08, points)
    since = np.arange(points) - (points - 5)
    rebound = History(knee.cycles, 1 - 1e-4 * knee.cycles + 0.03 * np.exp(-np.abs(since) / 2) * (since >= 0))
    assert knee.without_steps() is knee
    assert rebound.without_steps() is rebound
