"""Hu et al. (2016): capacity from sample entropy by sparse Bayesian regression, beside a cubic and SVR."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR

from cellgauge.output.intervals import Z_95
from cellgauge.reproduction import ageing
from cellgauge.reproduction.ageing import Life, relative_error
from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.table import Row, Table
from estimators.health import Checkup, HealthEstimator, fit_checkups, fit_health, with_entropy
from estimators.health.life import END_OF_LIFE
from estimators.health.paper.fitting import pulse_examples
from estimators.health.paper.regression import entropies_of
from estimators.health.paper.sequences import DISCHARGE_SHARE
from estimators.health.paper.tracker import EntropyTracker
from estimators.interface import PERCENT, SECONDS_PER_HOUR, Floats, Recording
from estimators.model import Model

_ERROR = "mean relative capacity error, %"
_GROUP_CELLS, _ALIKE_SHARE = 4, 0.15
_SOC = 0.9  # of the paper's pulses
_PAPER_ERROR, _PAPER_PARAMETERS, _PAPER_AWARE_ERROR = 1.2, 4, 1.38
_NASA_AH, _SHARES_OF_LIFE = 2.0, (0.5, 0.75)

Scores = list[tuple[float, float]]
"""What `_scores` gives, for the published form and then for ours."""


def reproduce(data: DataFolder) -> Table:
    checkups, rated_ah = ageing.uconn(data, "nmc"), ageing.UCONN_AH["nmc"]
    groups, alike, unlike, single, peers = _aged_alike(checkups), [], [], [], []
    for group, other in zip(groups, np.roll(groups, 1, axis=0), strict=True):
        for cell, stranger in zip(group, other, strict=True):
            train, test, unlike_test = (
                [each for each in checkups if each.cell in cells] for cells in (set(group) - {cell}, {cell}, {stranger})
            )
            models = _both_forms(train, rated_ah)
            alike.append(_streamed(models, test))
            unlike.append(_streamed(models, unlike_test))
            train, test = _one_pulse(train), _one_pulse(test)
            models = _both_forms(train, rated_ah)
            single.append(_streamed(models, test))
            peers.append(_peers(models[0], train, test))
    parameters, cubic, svr, drop = np.mean(peers, axis=0).tolist()
    rows = [
        *_score_rows("Aged alike, 18 pulses", _PAPER_ERROR, alike),
        *_score_rows("Aged otherwise, 18 pulses", _PAPER_ERROR, unlike),
        *_score_rows("Aged alike, one pulse", _PAPER_ERROR, single),
        Row("Aged alike, one pulse", "relevant parameters", _PAPER_PARAMETERS, parameters),
        Row("The same, by a cubic", _ERROR, None, cubic),
        Row("The same, by SVR", _ERROR, None, svr),
        *_life_rows(data),
    ]
    by_group = np.array(alike)[:, 0, 0].reshape(len(groups), -1).mean(axis=1)
    return Table(
        "Sample entropy (Hu et al. 2016, section IV)",
        f"UConn NMC cells at 70 % SoH or more, in {len(groups)} groups of four that aged alike. Three cells train, as "
        "in the paper, and the fourth validates, or else a cell of another group. Each check-up is streamed to a fresh "
        "estimator. Then nine NASA cells at 4, 24 and 43 °C, in three folds that each leave out one cell of each "
        "temperature. Our form is the default health estimator on the same samples.",
        rows,
        [
            "The paper's eight cells, aged under one protocol, are not public. The UConn files name no protocols, so "
            f"a group is four cells with consecutive numbers whose lives differ by "
            f"{PERCENT * _ALIKE_SHARE:g} % at most.",
            "A sequence is one pulse with its rest, not an HPPC profile; the one pulse is the discharge at 90 % SoC. "
            "The NASA cells had no pulse tests, so theirs is the first half of the rated capacity, drawn from full.",
            "The UConn files hold no absolute voltage, so with 18 pulses the stream must tell each one's SoC by its "
            "shape alone, and may misplace it.",
            "Each NASA cell aged at one temperature and rate, so each temperature gets a regression of its own. The "
            "paper tested every cell at all three.",
            "The paper shows its forecasts in a figure only. Here they are for B0005 and B0006, which reach 70 %.",
        ],
        [
            "Entropy reads capacity through the size of the voltage's steps, and so through resistance, which follows "
            "capacity only among cells that aged alike. A line in the one pulse's plain voltage drop gives "
            f"{drop:.2f} % on those.",
            "With 18 pulses, the published form's error by group is "
            + ", ".join(
                f"{error:.2f} % (cells {group[0]} to {group[-1]})"
                for error, group in zip(by_group, groups, strict=True)
            )
            + ".",
        ],
    )


def _aged_alike(checkups: Sequence[Checkup]) -> list[list[str]]:
    lives, groups = Counter(checkup.cell for checkup in checkups), []
    cells = sorted(lives, key=int)
    while len(cells) >= _GROUP_CELLS:
        lengths = [lives[cell] for cell in cells[:_GROUP_CELLS]]
        alike = min(lengths) >= (1 - _ALIKE_SHARE) * max(lengths)
        groups += [cells[:_GROUP_CELLS]] if alike else []
        cells = cells[_GROUP_CELLS if alike else 1 :]
    return groups


def _one_pulse(checkups: Sequence[Checkup]) -> list[Checkup]:
    return [
        each._replace(pulses=[pulse for pulse in each.pulses if pulse.soc == _SOC and pulse.current_a.sum() < 0])
        for each in checkups
    ]


def _score_rows(method: str, paper: float, scores: Sequence[Scores]) -> list[Row]:
    errors, held = np.nanmean(scores, axis=0).T.tolist()
    return [Row(method, _ERROR, paper, *errors), Row(method, "95 % interval held, %", None, *held)]


def _both_forms(train: Sequence[Checkup], rated_ah: float) -> tuple[Model, Model]:
    bare = ageing.bare_model(rated_ah)
    ours = bare.with_part("health", fit_checkups(bare, train, lambda line: None))
    return with_entropy(ours, checkups=train), ours


def _scores(found: ageing.Found, true_ah: Floats) -> tuple[float, float]:
    """The error, and how often the interval held, with a missing figure as not held; both in percent."""
    return relative_error(found[0], true_ah), PERCENT * float(np.mean(np.abs(found[0] - true_ah) <= Z_95 * found[1]))


def _streamed(models: Sequence[Model], test: Sequence[Checkup]) -> Scores:
    true_ah, streams = np.array([each.capacity_ah for each in test]), [ageing.as_stream(each) for each in test]
    return [_scores(ageing.fresh(model, streams), true_ah) for model in models]


def _peers(model: Model, *split: Sequence[Checkup]) -> tuple[float, ...]:
    """The machine's count of parameters; the errors of a cubic and of SVR on its input, and of a line in the drop."""
    regression = EntropyTracker(model, END_OF_LIFE).of_pulses[0]
    train, test = (pulse_examples(model, each)[0] for each in split)
    shown, asked = (
        regression.inputs(entropies_of(each.voltage_v, regression.scales.tolerance_v), each.temperature_c)
        for each in (train, test)
    )
    found = (
        np.polynomial.Polynomial.fit(shown[:, 0], train.capacity_ah, 3)(asked[:, 0]),
        _support_vectors(shown, train.capacity_ah, regression.machine.width).predict(asked),
        np.polynomial.Polynomial.fit(np.ptp(train.voltage_v, axis=1), train.capacity_ah, 1)(
            np.ptp(test.voltage_v, axis=1)
        ),
    )
    return float(np.count_nonzero(regression.machine.weights)), *(
        relative_error(each, test.capacity_ah) for each in found
    )


def _life_rows(data: DataFolder) -> list[Row]:
    groups = [[ageing.life(data, "nasa", cell) for cell in cells] for cells in ageing.NASA_CELLS.values()]
    scores, forecasts = [], []
    for fold in range(len(groups[0])):
        logs = [life.recording for lives in groups for life in lives if life is not lives[fold]]
        bare = ageing.bare_model(_NASA_AH)
        part = fit_health(bare, logs, lambda line: None)
        ours = bare if part is None else bare.with_part("health", part)
        models = (with_entropy(ours, logs), ours)
        for life in (lives[fold] for lives in groups):
            halves = [_first_half(discharge) for discharge in life.discharges()]
            scores.append([_scores(ageing.fresh(model, halves), life.capacity_ah) for model in models])
        if (life := groups[0][fold]).capacity_ah.min() < END_OF_LIFE * _NASA_AH:
            forecasts.append([_forecast_errors(model, life) for model in models])
    return [
        *_score_rows("NASA, half a discharge", _PAPER_AWARE_ERROR, scores),
        *(
            Row("NASA, remaining life", f"error at {share:.0%} of life, % of life", None, *figures)
            for share, figures in zip(_SHARES_OF_LIFE, np.mean(forecasts, axis=0).T.tolist(), strict=True)
        ),
    ]


def _first_half(discharge: Recording) -> Recording:
    """Up to the second sample after the end of the entropy method's sequence."""
    drawn_ah = -np.nancumsum(discharge.current_a[1:] * np.diff(discharge.time_s)) / SECONDS_PER_HOUR
    return discharge[: int(np.searchsorted(drawn_ah, DISCHARGE_SHARE * _NASA_AH)) + 3]


def _forecast_errors(model: Model, life: Life) -> list[float]:
    """In percent of the cell's life; NaN where there is no forecast."""
    estimator = HealthEstimator(model)
    found = estimator.step(estimator.start(), life.recording.samples)[1]
    ends = np.searchsorted(life.recording.time_s, life.end_s) - 1
    ages = found.equivalent_cycles[ends]
    total = ages[np.argmax(life.capacity_ah < END_OF_LIFE * _NASA_AH)]
    rows = ends[np.searchsorted(ages, total * np.array(_SHARES_OF_LIFE))]
    return (PERCENT * np.abs(found.equivalent_cycles[rows] + found.rul_cycles[rows] - total) / total).tolist()


def _support_vectors(inputs: Floats, capacity_ah: Floats, width: float) -> SVR:
    """On the same basis, with the other two settings by tenfold cross-validation, as in the paper."""
    std_ah = capacity_ah.std()
    settings = {"C": std_ah * np.array([1, 10]), "epsilon": std_ah * np.array([0.1, 0.4])}
    folds = KFold(10, shuffle=True, random_state=0)
    search = GridSearchCV(SVR(gamma=width**-2), settings, scoring="neg_mean_absolute_error", cv=folds)
    return search.fit(inputs, capacity_ah).best_estimator_
