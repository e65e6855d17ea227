"""From what is known of a battery to its health at each sample: the figures, when they are news, and remaining life."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import Records, internal
from estimators.health import life
from estimators.health.ageing import resistance
from estimators.health.ageing.prior import Prior
from estimators.health.ageing.resistance import RESISTANCE, Pulse
from estimators.health.ageing.tracker import Followed
from estimators.health.common import STATE_VERSION, Seen
from estimators.health.estimates import HealthEstimates
from estimators.health.life import Ageing, LifeTracker
from estimators.interface import Floats, Ints, Steps
from estimators.model import Model

ENERGY_STD_SHARE = 0.06  # of the fade: wear also shifts the mean voltage, and some came before the first sample
NEWS_STD_FACTOR = 1.25  # a figure that nothing renews is reported again whenever its interval has grown so much

HEALTH = np.dtype(
    [
        ("seen", "f8"),
        ("readings", "f8"),  # as `KNOWN` counts them
        ("reported_std", "f8"),
        ("cycles", "f8"),
        ("step_ohm", "f8"),  # or 0
        ("use", "f8", (life.USE_SIZE,)),
        ("outlook", "f8", (life.OUTLOOK_SIZE,)),
        ("history", "f8", (life.HISTORY_SIZE,)),
        ("resistance", RESISTANCE),
    ]
)
RECORD_SIZE = HEALTH.itemsize // 8


class _Figures(NamedTuple):
    """For each sample, the columns of `HealthEstimates` but those of remaining life, and what else that needs."""

    soh: Floats
    soh_std: Floats
    resistance_ohm: Floats
    equivalent_cycles: Floats
    cycles_per_day: Floats
    energy_share: Floats
    reference_resistance_ohm: Floats
    reference_resistance_ohm_std: Floats
    resistance_growth: Floats
    resistance_growth_std: Floats
    evidence: Ints
    reason: Ints
    updated: NDArray[np.bool_]
    fresh: NDArray[np.bool_]
    adopted: NDArray[np.bool_]


_TYPES = {"evidence": np.int64, "reason": np.int64, "updated": np.bool_, "fresh": np.bool_, "adopted": np.bool_}


class HealthTracker:
    """Its state is a `HEALTH` record, and then the entropy method's if the model has that.

    Raises:
        DataError: `end_of_life` is not between 0 and 1.
    """

    def __init__(self, model: Model, prior: Prior, end_of_life: float) -> None:
        self._rated_ah, self._life = model.capacity_ah, LifeTracker(model, end_of_life)
        self._pulse, self._entropy = Pulse.of(model, prior) if "circuit" in model.parts else None, None
        if "entropy" in model.parts:
            from estimators.health.paper.tracker import EntropyTracker  # which needs scipy, and that is slow to load

            self._entropy = EntropyTracker(model, end_of_life)
        self.state_size = RECORD_SIZE + (self._entropy.state_size if self._entropy else 0)
        self.layout = f"health/{STATE_VERSION}/{self.state_size}/{end_of_life:g}/{model.fingerprint}"

    def adopt(self, state: Floats) -> Floats:
        """From the state on any model. The next sample forecasts and reports afresh."""
        adopted = np.zeros(self.state_size)
        adopted[:RECORD_SIZE] = state[:RECORD_SIZE]
        adopted[:RECORD_SIZE].view(HEALTH)["seen"] = 0.0
        if self._entropy:
            self._entropy.adopt(state, adopted)
        return adopted

    def advance(self, states: Floats, seen: Seen) -> HealthEstimates:
        """Advance `states` in place."""
        own, (bounds, steps, _, followed) = np.ascontiguousarray(states[:, :RECORD_SIZE]), seen
        records = own.reshape(-1).view(HEALTH)
        figures = _Figures._make(np.empty(bounds[-1], _TYPES.get(name, np.float64)) for name in _Figures._fields)
        _describe(records, np.zeros(1, resistance.WORKSPACE), self._pulse, bounds, steps, followed, figures)
        ageing = Ageing(
            figures.equivalent_cycles,
            figures.soh,
            figures.soh_std,
            figures.fresh,
            figures.adopted,
            figures.cycles_per_day,
        )
        columns = figures._asdict() | self._life.track(records["outlook"], records["history"], bounds, ageing)
        columns["capacity_ah"], states[:, :RECORD_SIZE] = self._rated_ah * figures.soh, own
        if self._entropy:
            columns |= self._entropy.advance(states[:, RECORD_SIZE:], bounds, steps, followed.watched.depth_ah, columns)
        if self._pulse:
            soh, share = columns["soh"], figures.energy_share
            columns["soh_energy"] = share * soh
            columns["soh_energy_std"] = np.sqrt((share * columns["soh_std"]) ** 2 + (ENERGY_STD_SHARE * (1 - soh)) ** 2)
        return HealthEstimates.of(columns)


@internal
def _describe(
    records: Records, works: Records, pulse: Pulse | None, bounds: Ints, steps: Steps, followed: Followed,
    figures: _Figures,
) -> None:  # fmt: skip
    (table, places), cycles, step_ohm = followed.aged, followed.cycles, followed.watched.step_ohm
    for number in range(len(records)):
        state, known, step = records[number], table[number], steps.bounds[number]
        pulsed = state.resistance
        for row in range(bounds[number], bounds[number + 1]):
            due = adopted = not state.seen
            adopted, state.readings = adopted and known.evidence > 0, state.readings if state.seen else known.readings
            if step < steps.bounds[number + 1] and steps.rows[step] == row:
                known, ohm = table[places[step]], step_ohm[step] if step_ohm[step] > 0 else 0.0
                due |= math.floor(cycles[step]) > state.cycles or (ohm > 0 and not state.step_ohm)
                life.note_use(state.use, steps.dt_s[step], cycles[step] - state.cycles)
                state.cycles, state.step_ohm = cycles[step], ohm
                if pulse is not None:
                    resistance.follow(pulsed, works[0], pulse, known.family, steps, step)
                step += 1
            given, measured = 1.0 if known.evidence else math.nan, 1.0 if pulsed.ohm else math.nan
            fresh = known.readings != state.readings and known.evidence > 0
            due |= fresh or given * known.capacity_std > NEWS_STD_FACTOR * state.reported_std
            state.seen, state.readings = 1.0, known.readings
            state.reported_std = known.capacity_std if due else state.reported_std
            figures.soh[row], figures.soh_std[row] = given * known.capacity, given * known.capacity_std
            figures.evidence[row], figures.reason[row] = known.evidence, 0 if known.evidence else known.reason
            figures.updated[row], figures.fresh[row], figures.adopted[row] = due, fresh, adopted
            figures.resistance_ohm[row], figures.equivalent_cycles[row] = state.step_ohm or math.nan, state.cycles
            figures.cycles_per_day[row] = life.cycles_per_day(state.use)
            figures.energy_share[row] = pulsed.energy_share if pulsed.ohm else 1.0
            figures.reference_resistance_ohm[row] = measured * pulsed.ohm
            figures.reference_resistance_ohm_std[row] = measured * pulsed.ohm_std
            figures.resistance_growth[row] = measured * pulsed.growth
            figures.resistance_growth_std[row] = measured * pulsed.growth_std
