"""What each learner adds to the tracker that counts charge for it: `python -m benchmarks.learners DATA`.

The baseline is the same tracker, tuned in the same way, corrected by a plain look-up of SoC from the voltage.
The published forms, which have no tracker, follow for comparison.
"""

from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
from sklearn.isotonic import IsotonicRegression

from benchmarks.cell_types import CellType, cell_types, fitted_cases, run_cases
from benchmarks.options import data_argument
from estimators import training
from estimators.estimator import Estimator
from estimators.interface import Estimates, Floats, Ints, Method, Recording, Report, Steps
from estimators.methods.boosting.features import usual_resistance
from estimators.methods.learning.calibration import tune
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM
from estimators.methods.learning.tracker import TRACKER_SIZE, Tuning, follow
from estimators.methods.learning.training_set import Mask, Predictor, TrainingSet
from estimators.methods.narx.training import network_of_each_log
from estimators.model import Model, Part
from estimators.models.store import load_model, save_model
from estimators.registry import REGISTRY, Entry

LOOK_UP = "look-up"
NAMES = {
    DEFAULT_FORM: (LOOK_UP, "gpr-recurrent", "gpr-autoregressive", "narx", "xgboost"),
    PAPER_FORM: ("gpr-recurrent", "narx", "cdkf-narx", "xgboost"),
}
CELLS = ("inr20r", "a123_18650", "pan18650pf")
SCENARIOS = ("wrong", "cold", "stale", "offset", "gain")
_VOLTAGES_V = np.linspace(1.5, 4.5, 601)  # the tables' entries, 5 mV apart


class LookUp(Method):
    """For each training temperature, a resistance and a rising table from the voltage less its ohmic drop to SoC."""

    state_size = TRACKER_SIZE

    def __init__(self, model: Model) -> None:
        self.part = model.part(LOOK_UP)
        self.tuning = Tuning.of(self.part)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        readings, estimates = _read(self.part, steps), Estimates.blank(len(steps.dt_s))
        follow(states, self.tuning, steps, readings, np.ones(len(readings)), readings, estimates)
        return estimates

    @classmethod
    def fit(cls, model: Model, recordings: Sequence[Recording], report: Report) -> Part:
        rows = TrainingSet.of(model, recordings)

        def learn(among: Mask) -> Predictor:
            readings = _read(_tables(rows, among), rows.steps)
            return lambda asked: readings[asked]

        tuning = tune(rows, rows.held_out(learn), np.ones(len(rows.soc))).tuning
        return tuning.added_to(_tables(rows, np.ones(len(rows.soc), bool)))


def _tables(rows: TrainingSet, among: Mask) -> Part:
    temperatures_c, nearest = network_of_each_log(rows, among)
    resistances_ohm, tables = [], []
    for group in range(len(temperatures_c)):
        own: Ints = np.flatnonzero(among & rows.loaded & (nearest[rows.log] == group))
        steps = rows.steps_at(own)
        resistances_ohm.append(usual_resistance(steps))
        unloaded_v = steps.voltage_v - resistances_ohm[-1] * steps.current_a
        tables.append(IsotonicRegression(out_of_bounds="clip").fit(unloaded_v, rows.soc[own]).predict(_VOLTAGES_V))
    arrays = {"temperatures_c": temperatures_c, "resistances_ohm": resistances_ohm, "tables": tables}
    return Part({}, {name: np.array(values) for name, values in arrays.items()})


def _read(part: Part, steps: Steps) -> Floats:
    """The tables of the two nearest temperatures are blended."""
    temperatures_c, resistances_ohm, tables = (
        part.arrays[key] for key in ("temperatures_c", "resistances_ohm", "tables")
    )
    readings = np.zeros(len(steps.dt_s))
    for corner, resistance_ohm, table in zip(np.eye(len(tables)), resistances_ohm, tables, strict=True):
        share = np.interp(steps.temperature_c, temperatures_c, corner)
        readings += share * np.interp(steps.voltage_v - resistance_ohm * steps.current_a, _VOLTAGES_V, table)
    return readings


def _fitted(cell: CellType, names: Sequence[str], form: str, models: Path | None) -> Model:
    folder = models / f"{cell.name}-{form}" if models else None
    if folder and folder.exists():
        return load_model(folder)
    model = training.fit(cell.train, cell.capacity_ah, names, form=form)
    if folder:
        save_model(model, folder)
    return model


@click.command()
@data_argument
@click.option("--models", type=click.Path(file_okay=False, path_type=Path), help="Keep the fits here, and reuse them.")
def main(data: Path, models: Path | None) -> None:
    """Print the RMSE in points, as a mean over the test logs, and how often the 95 % interval held."""
    REGISTRY[LOOK_UP] = Entry("benchmarks.learners", "LookUp")
    print(f"| Cell | Estimator | {' | '.join(SCENARIOS)} |", "|---" * (2 + len(SCENARIOS)) + "|", sep="\n")
    for cell in (each for each in cell_types(data) if each.name in CELLS):
        cases = [
            case for log in cell.test for case in fitted_cases(log, cell.capacity_ah) if case.scenario in SCENARIOS
        ]
        for form, names in NAMES.items():
            model = _fitted(cell, names, form, models)
            for name in names:
                found = run_cases(Estimator(model, name), cases)
                figures = (f"{found[scenario].rmse:.2f} ({found[scenario].held:.0f})" for scenario in SCENARIOS)
                label = f"`{name}`" + ", published" * (form == PAPER_FORM)
                print(f"| {cell.name} | {label} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
