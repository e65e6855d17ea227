"""Hu et al. (2016): capacity from sample entropy by sparse Bayesian regression, beside a cubic and SVR."""

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR

from cellgauge.reproduction import ageing
from cellgauge.reproduction.ageing import Life, relative_error
from cellgauge.reproduction.data import DataFolder
from cellgauge.reproduction.table import Row, Table
from estimators.health.paper import EntropyModel, both_entropies, linear_life
from estimators.interface import Floats

_ERROR = "Mean relative capacity error, %"
_END_AH = 0.7 * 2.0
_UNSTATED = "The paper gives neither the basis width nor the unit of r = 0.1; the marginal likelihood chooses both."
_NO_PULSES = "These cells had no pulse tests, so the sequence is the first 1200 s of a discharge, at 600 points."


def reproduce(data: DataFolder) -> list[Table]:
    lives = [ageing.life(data, "nasa", cell) for cells in ageing.NASA_CELLS.values() for cell in cells]
    entropies = [both_entropies(map(ageing.discharge_sequence, each.discharges(ageing.EXCERPT_S))) for each in lives]
    return [_one_input(data), _temperature_aware(lives, entropies), _remaining_life(lives[:3], entropies[:3])]


def _one_input(data: DataFolder) -> Table:
    checkups = ageing.uconn(data, "nmc")
    entropies = both_entropies(map(ageing.pulse_sequence, checkups))
    capacity_ah, results = np.array([checkup.capacity_ah for checkup in checkups]), []
    for cells in ageing.training_cells(checkups, 3):
        train = np.array([checkup.cell in cells for checkup in checkups])
        model = EntropyModel(entropies[train], capacity_ah[train])
        inputs = model.inputs(entropies)
        cubic = np.polynomial.Polynomial.fit(inputs[train, 0], capacity_ah[train], 3)
        support = _support_vectors(inputs[train], capacity_ah[train], model.regression.width)
        found = (
            model.predict(entropies[~train])[0],
            cubic(inputs[~train, 0]),
            support.predict(inputs[~train]),
            capacity_ah[train].mean(),
        )
        results.append([*(relative_error(each, capacity_ah[~train]) for each in found), len(model.regression.weights)])
    bayes, polynomial, svr, constant, parameters = np.mean(results, axis=0).tolist()
    return Table(
        "Sample entropy: capacity at one temperature",
        "UConn NMC cells at 70 % SoH or more. Three cells train and the other 41 validate, in 14 disjoint draws.",
        [
            Row("Sparse Bayesian", _ERROR, 1.2, bayes),
            Row("Cubic polynomial", _ERROR, None, polynomial),
            Row("SVR", _ERROR, None, svr),
            Row("The training cells' mean", _ERROR, None, constant),
            Row("Sparse Bayesian", "Relevant parameters", 4, parameters),
        ],
        [
            "The paper's eight cells aged alike and are not public; these aged under many conditions.",
            "The sequence is the charge and discharge pulses at 20, 50 and 90 % SoC, end to end, not an HPPC profile.",
            "The paper's 1.2 % is its bound on the error at each of three temperatures.",
            _UNSTATED,
        ],
    )


def _temperature_aware(lives: list[Life], each_entropies: list[Floats]) -> Table:
    entropies, capacity_ah = np.concatenate(each_entropies), np.concatenate([each.capacity_ah for each in lives])
    cells = np.repeat(np.arange(len(lives)), [len(each.capacity_ah) for each in lives])
    temperature_c, results = np.array(list(ageing.NASA_CELLS), float)[cells // 3], []
    for fold in range(3):
        train = cells % 3 != fold
        model = EntropyModel(entropies[train], capacity_ah[train], temperature_c[train])
        inputs = model.inputs(entropies, temperature_c)
        support = _support_vectors(inputs[train], capacity_ah[train], model.regression.width)
        found = (model.predict(entropies, temperature_c)[0], support.predict(inputs))
        errors = [relative_error(each[rows], capacity_ah[rows]) for rows in (train, ~train) for each in found]
        results.append([*errors, len(model.regression.weights), len(support.support_)])
    measures = (f"{_ERROR}, training", f"{_ERROR}, validation", "Relevant parameters")
    names = [(method, measure) for measure in measures for method in ("Sparse Bayesian", "SVR")]
    figures = zip(names, (1.61, 1.66, 1.38, 1.48, 8, 25), np.mean(results, axis=0).tolist(), strict=True)
    return Table(
        "Sample entropy: the temperature-aware model",
        "Nine NASA cells at 4, 24 and 43 °C. One cell of each temperature validates, in three folds.",
        [Row(*name, paper, ours) for name, paper, ours in figures],
        [_NO_PULSES, "Each cell aged at one temperature and rate; the paper tested each cell at all three.", _UNSTATED],
    )


def _remaining_life(lives: list[Life], entropies: list[Floats]) -> Table:
    errors: dict[float, list[float]] = {0.5: [], 0.75: []}
    for cell, each in enumerate(lives):
        if each.capacity_ah.min() < _END_AH:
            others = [other for other in range(len(lives)) if other != cell]
            model = EntropyModel(
                np.concatenate([entropies[other] for other in others]),
                np.concatenate([lives[other].capacity_ah for other in others]),
            )
            found_ah, life = model.predict(entropies[cell])[0], int(np.argmax(each.capacity_ah < _END_AH)) + 1
            for share, found in errors.items():
                age = round(share * life)
                left = np.median(linear_life(np.arange(1, age + 1), found_ah[:age], _END_AH))
                found.append(100 * abs(age + left - life) / life)
    return Table(
        "Sample entropy: remaining life",
        "A line through the estimated SoH, on 100 bootstrap samples, to 70 %. NASA B0005 and B0006, each left out.",
        [
            Row("Linear, bootstrap", f"Error at {share:.0%} of life, % of life", None, float(np.mean(found)))
            for share, found in errors.items()
        ],
        [_NO_PULSES, "The paper shows its forecasts in a figure only."],
    )


def _support_vectors(inputs: Floats, capacity_ah: Floats, width: float) -> SVR:
    """On the same basis, with the other two settings by tenfold cross-validation, as in the paper."""
    std_ah = capacity_ah.std()
    settings = {"C": std_ah * np.array([1, 10]), "epsilon": std_ah * np.array([0.1, 0.4])}
    folds = KFold(10, shuffle=True, random_state=0)
    search = GridSearchCV(SVR(gamma=width**-2), settings, scoring="neg_mean_absolute_error", cv=folds)
    return search.fit(inputs, capacity_ah).best_estimator_
