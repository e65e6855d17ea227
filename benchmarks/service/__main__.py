"""Health over two simulated years of commuting and of solar storage: `python -m benchmarks.service`. Needs PyBaMM."""

from collections.abc import Iterator
from typing import NamedTuple

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.service import duties, logs
from benchmarks.service.duties import DAY_S
from benchmarks.service.particle import cell_of
from cellgauge.output.intervals import Z_95
from estimators import training
from estimators.health import HealthEstimator
from estimators.interface import PERCENT, Floats, Recording
from estimators.model import Model
from estimators.models.starter import starter_model

DAYS, SETTLING_DAYS = 730, 30
WORN_DAYS = (420, 540)  # a fresh estimator sees only these


class Subject(NamedTuple):
    parameter_set: str
    chemistry: str
    empty_v: float
    hysteresis_v: float
    kin: tuple[str, ...] = ()
    """Other names under which the library has this cell. The starter has neither them nor the parameter set."""


SUBJECTS = (
    Subject("Chen2020", "nmc", 2.5, 0.005, ("lg_m50t",)),
    Subject("Mohtat2020", "nmc", 2.8, 0.005),
    Subject("Prada2013", "lfp", 2.5, 0.01),
    Subject("Ecker2015", "nmc", 2.5, 0.005),
    Subject("Ai2020", "lco", 3.0, 0.005),
    # The filter's settings were chosen without these.
    Subject("NCA_Kim2011", "nca", 2.7, 0.005),
    Subject("Marquis2019", "lco", 3.105, 0.005),
)


def scores(model: Model, log: Recording, truths: Floats) -> Iterator[str]:
    """Once a day, for capacity, energy, resistance and its growth: the mean error, and how often the interval held."""
    estimator, days = HealthEstimator(model), log.time_s / DAY_S
    found = estimator.step(estimator.start(), log.samples)[1]
    rows = np.searchsorted(days, np.arange(days[0] + SETTLING_DAYS, days[-1]))
    capacity_ah, energy_wh, ohm = (np.interp(days, DAYS * logs.AGES, column) for column in truths.T)
    for value, std, true in (
        (found.soh, found.soh_std, capacity_ah / model.capacity_ah),
        (found.soh_energy, found.soh_energy_std, energy_wh / logs.Truth(*truths[0]).energy_wh),
        (found.reference_resistance_ohm, found.reference_resistance_ohm_std, ohm),
        (1 + found.resistance_growth, found.resistance_growth_std, ohm / ohm[0]),
    ):
        error = np.abs(value - true)[rows]
        mean = np.ma.masked_invalid(error / true[rows]).mean() or np.nan
        width = np.ma.masked_invalid(Z_95 * std[rows] / true[rows]).mean() or np.nan
        yield f"{PERCENT * mean:4.1f} ({PERCENT * np.mean(error <= Z_95 * std[rows]):3.0f}, ±{PERCENT * width:2.0f})"


@click.command()
@click.option("--seed", default=100, show_default=True, help="Of the weather, the traffic and the sensors.")
def main(seed: int) -> None:
    print("Mean relative error in % (% of days with a figure whose 95 % interval held; its half-width)")
    columns = ("capacity", "energy", "resistance", "its growth", "capacity, met worn")
    print(" " * 31, *(f"{name:15}" for name in columns), sep="  ")
    for number, subject in enumerate(SUBJECTS):
        cell = cell_of(subject.parameter_set, subject.hysteresis_v, subject.empty_v)
        random, truths = np.random.default_rng(seed + number), np.array([logs.truth(cell, age) for age in logs.AGES])
        rated_ah = logs.Truth(*truths[0]).capacity_ah
        models = {"starter": starter_model(subject.chemistry, rated_ah, without=(subject.parameter_set, *subject.kin))}
        with threadpool_limits(1):
            models["fitted"] = training.fit(logs.laboratory(cell, random), rated_ah, ["coulomb"])
        for use in (duties.commuting, duties.solar):
            log = logs.in_service(cell, subject.chemistry, use, DAYS, random)
            worn = log[slice(*np.searchsorted(log.time_s, DAY_S * np.array(WORN_DAYS)))]
            for name, model in models.items():
                figures = (*scores(model, log, truths), next(scores(model, worn, truths)))
                print(f"{subject.parameter_set:12}{log.name:10}{name:9}", *figures, sep="  ", flush=True)


if __name__ == "__main__":
    main()
