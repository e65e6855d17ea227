"""The entropy method on a stream: each sequence gives a capacity, and the capacities so far give the forecast."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from estimators.errors import ModelError
from estimators.health.ageing.capacity import TEST_WALK
from estimators.health.ageing.learning import WORST_STD
from estimators.health.evidence import Evidence, Reason
from estimators.health.life import life_columns
from estimators.health.paper import sequences
from estimators.health.paper.forecast import BOOTSTRAP_SAMPLES, FEWEST_AGES, linear_life
from estimators.health.paper.regression import EntropyRegression, regressions_of
from estimators.health.pulses import CHECKUP_CYCLES, Pulses
from estimators.interface import Floats, Ints, Steps
from estimators.model import Model

PART = "entropy"
_ALIKE_SHARE = 0.15  # by which a discharge's mean and RMS current may differ from a kind's
_PERCENTILES = (5, 50, 95)
_SHIFTS = ndtri((np.arange(BOOTSTRAP_SAMPLES) + 0.5) / BOOTSTRAP_SAMPLES)  # the standard normal's quantiles
_HISTORY_POINTS = 64  # when they are used up, every other one goes, so they always span the whole life
_LEAST_SPACING_CYCLES = 0.1  # between two of them; the pulses of one check-up pass next to no charge
_MARK = -20160401.0  # ends the state, which tells it from any other estimator's

# A state is the recorders that the model needs, and then a record of these. The first six make a row of results.
(
    _CAPACITY,
    _VARIANCE,
    _CYCLES,  # at which those were read
    _LOW_END,  # the cycle of the end of life, with its bounds; zeros while there is no forecast
    _END,
    _HIGH_END,
    _BEGAN_CYCLES,  # of the present check-up, and then its sums
    _PULSES,
    _WEIGHT,
    _WEIGHTED_CAPACITY,
    _SPACING_CYCLES,
    _KEPT,
    _HISTORY,  # cycles and capacities, in pairs
) = range(13)
_FIGURE, _ENDS = slice(_CAPACITY, _HIGH_END + 1), slice(_LOW_END, _HIGH_END + 1)
_RECORD_SIZE = _HISTORY + 2 * _HISTORY_POINTS + 1


def like_load(loads_a: Floats, usual_a: Floats) -> NDArray[np.bool_]:
    """Whether each pair of a mean and an RMS current is like the usual one, which may be the array instead."""
    return np.asarray((np.abs(loads_a - usual_a) <= _ALIKE_SHARE * np.abs(usual_a)).all(axis=-1))


class EntropyTracker:
    """Gives the columns of `HealthEstimates` that rest on capacity. Sequences are rare, so this is plain Python.

    Raises:
        ModelError: The model's entropy part is missing or damaged.
    """

    def __init__(self, model: Model, end_of_life: float) -> None:
        part, self._pulses = model.part(PART), Pulses.of(model.parts.get("health"))
        self._rated_ah, self._end_of_life = model.capacity_ah, end_of_life
        kinds = part.array("pulse_kinds", None, dtype=np.int64).tolist() if "pulse_kinds" in part.arrays else []
        loaded = "discharge_loads_a" in part.arrays
        self._loads_a = part.array("discharge_loads_a", None, 2) if loaded else np.zeros((0, 2))
        if not (kinds or loaded) or not set(kinds) <= set(range(len(self._pulses.currents_a))):
            raise ModelError("the entropy model's sequences are not those that its health part knows; fit it again")
        regressions = regressions_of(part, len(kinds) + len(self._loads_a))
        self.of_pulses = dict(zip(kinds, regressions, strict=False))
        """The regression for each kind of pulse, by its index in the health part."""
        self._of_discharges = regressions[len(kinds) :]
        self._pulse_slots = slice(0, sequences.PULSE_SIZE * bool(kinds))
        self._discharge_slots = slice(
            self._pulse_slots.stop, self._pulse_slots.stop + sequences.DISCHARGE_SIZE * loaded
        )
        self.state_size = self._discharge_slots.stop + _RECORD_SIZE

    def adopt(self, state: Floats, adopted: Floats) -> None:
        """If the row `state` ends with an entropy record, put that at the end of `adopted`, and forecast anew."""
        if len(state) > _RECORD_SIZE and state[-1] == _MARK:
            adopted[-_RECORD_SIZE:] = state[-_RECORD_SIZE:]
            self._forecast(adopted[-_RECORD_SIZE:])

    def advance(
        self, states: Floats, bounds: Ints, steps: Steps, depth_ah: Floats, default: Mapping[str, NDArray[Any]]
    ) -> dict[str, NDArray[Any]]:
        """Advance `states` in place. Gives the columns that replace those of `default`, a row for each sample.

        The default's SoH has no part in ours. But where the two plainly disagree, our standard deviation says so.
        """
        records, cycles, updated = states[:, -_RECORD_SIZE:], default["equivalent_cycles"], default["updated"].copy()
        records[:, -1] = _MARK
        figures = np.repeat(records[:, _FIGURE], np.diff(bounds), axis=0)
        events = sorted(self._sequences(states, steps, depth_ah), key=lambda event: event[0].step)
        rows = [*(steps.rows[found.step] for found, _, _ in events), len(cycles)]
        for (found, regression, is_pulse), row, next_row in zip(events, rows, rows[1:], strict=False):
            (capacity_ah,), (std_ah,) = regression.read(found.voltage_v[None], np.array([found.temperature_c]))
            if capacity_ah > 0 and std_ah > 0:
                self._take(records[found.cell], capacity_ah, std_ah, cycles[row], is_pulse)
                updated[row] = True
            figures[row : min(next_row, bounds[found.cell + 1])] = records[found.cell, _FIGURE]

        known, age = figures[:, _CAPACITY] > 0, cycles - figures[:, _CYCLES]
        soh = np.where(known, figures[:, _CAPACITY] / self._rated_ah, np.nan)
        variance = figures[:, _VARIANCE] / self._rated_ah**2 + np.minimum(TEST_WALK**2 * age, WORST_STD**2)
        variance = np.fmax(variance, (soh - default["soh"]) ** 2 - default["soh_std"] ** 2)
        columns = {
            "soh": soh,
            "soh_std": np.where(known, np.sqrt(variance), np.nan),
            "capacity_ah": soh * self._rated_ah,
            "evidence": np.where(known, Evidence.ENTROPY.value, 0),
            "reason": np.where(known, Reason.NONE.value, Reason.NO_SEQUENCE.value),
            "updated": updated,
        }
        return columns | life_columns(figures[:, _ENDS].T, cycles, soh <= self._end_of_life, default["cycles_per_day"])

    def _sequences(
        self, states: Floats, steps: Steps, depth_ah: Floats
    ) -> Iterator[tuple[sequences.Found, EntropyRegression, bool]]:
        """Each sequence of a known kind, its regression, and whether it is a pulse."""
        if self.of_pulses:
            own = states[:, self._pulse_slots].copy()
            for found, kind in sequences.find_pulses(own, self._pulses, self._rated_ah, steps):
                if kind in self.of_pulses:
                    yield found, self.of_pulses[kind], True
            states[:, self._pulse_slots] = own
        if self._of_discharges:
            own = states[:, self._discharge_slots].copy()
            for found, load_a in sequences.find_discharges(own, self._rated_ah, steps, depth_ah):
                if (alike := like_load(load_a, self._loads_a)).any():
                    yield found, self._of_discharges[alike.argmax()], False
            states[:, self._discharge_slots] = own

    def _take(self, record: Floats, capacity_ah: float, std_ah: float, cycles: float, is_pulse: bool) -> None:
        """The pulses of one check-up make one figure. Their errors are mostly the cell's, so it is no surer."""
        under_way = 0 < record[_PULSES] < len(self.of_pulses) and cycles - record[_BEGAN_CYCLES] <= CHECKUP_CYCLES
        if not (is_pulse and under_way):
            _remember(record)
            record[_BEGAN_CYCLES] = cycles
            record[_PULSES] = record[_WEIGHT] = record[_WEIGHTED_CAPACITY] = 0.0
        record[_PULSES] += is_pulse
        record[_WEIGHT] += std_ah**-2
        record[_WEIGHTED_CAPACITY] += capacity_ah * std_ah**-2
        record[_CAPACITY], record[_CYCLES] = record[_WEIGHTED_CAPACITY] / record[_WEIGHT], cycles
        record[_VARIANCE] = max(record[_PULSES], 1) / record[_WEIGHT]
        self._forecast(record)

    def _forecast(self, record: Floats) -> None:
        """The paper's median. There is none until 95 % of the bootstrap's lines fall.

        Resampling shows the estimates' scatter only, so for the bounds each line is shifted by an error they may share.
        """
        cycles, capacity_ah = np.vstack((_history(record)[: int(record[_KEPT])], record[[_CYCLES, _CAPACITY]])).T
        record[_ENDS] = 0.0
        if len(np.unique(cycles)) >= FEWEST_AGES:
            shifted = self._end_of_life + _SHIFTS * np.sqrt(record[_VARIANCE]) / self._rated_ah
            (_, best, _), (low, _, high) = (
                np.percentile(linear_life(cycles, capacity_ah / self._rated_ah, end), _PERCENTILES, method="nearest")
                for end in (self._end_of_life, shifted)
            )
            ends = record[_CYCLES] + np.array([min(low, best), best, max(high, best)])
            record[_ENDS] = ends if np.isfinite(ends).all() else 0.0


def _history(record: Floats) -> Floats:
    return record[_HISTORY:-1].reshape(_HISTORY_POINTS, 2)


def _remember(record: Floats) -> None:
    """Keep the present figure, which is about to be replaced, unless the last one kept is too near."""
    history, kept = _history(record), int(record[_KEPT])
    spacing = max(record[_SPACING_CYCLES], _LEAST_SPACING_CYCLES)
    if not record[_CAPACITY] or (kept and record[_CYCLES] - history[kept - 1, 0] < spacing):
        return
    if kept == _HISTORY_POINTS:
        kept //= 2
        history[:kept] = history[::2].copy()
        record[_SPACING_CYCLES] = (record[_CYCLES] - history[0, 0]) / kept
    history[kept], record[_KEPT] = record[[_CYCLES, _CAPACITY]], kept + 1
