"""Count charge, and let a learner correct the count as far as its held-out errors deserve.

A learner is given the counted SoC and answers with a correction. That is `pull` times the count's error, plus an
error of its own of size `noise`. A learner that reads SoC from the measurements alone has a pull of 1.
"""

import math
from typing import NamedTuple, Self

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, inlined
from estimators.flags import Flag
from estimators.interface import Estimates, Floats, Steps
from estimators.methods.learning.delays import forgets
from estimators.model import Part

# A cell's slots. DOUBT sets the gain. VARIANCE is that of the error, and SHARED its covariance with the learner's.
# OFFSET_ERROR is what a usual sensor offset would have added. AGE_S runs from the last start, gap or refutation.
# LOAD is the recent mean of the squared current.
SOC, DOUBT, VARIANCE, SHARED, OFFSET_ERROR, EVIDENCE, INFORMATION, AGE_S, REFUTED, LOAD = range(10)
TRACKER_SIZE = 10

SOC_BINS = 21
LASTING_S = 600.0
"""A learner's error lasts, so this long a run of samples counts as one independent reading."""
LASTING_SOC = 0.5
"""The SoC to be travelled before a learner's error is a new one."""
USUAL_OFFSET_RATE = 1 / 50
"""The standard deviation of a current sensor's offset, as a C-rate."""
POLARISED_S = 120.0
UNSEEN_LOAD = 16.0
"""Just after a start or a gap, the squared error is this many times that at rest."""
WATCH_S = 60.0
REFUTED_STDS = 4.0
IGNORANT_STD = 0.3

_CONVERGING = int(Flag.CONVERGING)


class Tuning(NamedTuple):
    noise: Floats
    """The learner's held-out RMS error, by temperature and by its own estimate from 0 to 1."""
    first_temperature_c: float
    temperature_step_c: float
    growth: float
    """The table is for rest. The squared error grows by this share of it for each A²."""
    drift: float
    """How much the count is doubted for each root second. It sets how closely the learner is followed."""
    widening: float
    """What the noise is multiplied by in the reported variance, for intervals that hold on held-out data."""

    @classmethod
    def of(cls, part: Part) -> Self:
        tuning = cls(part.array("noise", None, SOC_BINS), *(part.number(name) for name in cls._fields[1:]))
        if len(tuning.noise) < 2 or min(tuning.noise.min(), *tuning[2:]) <= 0:
            raise ModelError("the model's error table or its tuning is not positive; fit it again")
        return tuning

    def added_to(self, part: Part) -> Part:
        settings = {name: float(getattr(self, name)) for name in self._fields[1:]}
        return Part({**part.settings, **settings}, {**part.arrays, "noise": self.noise})


@inlined
def place(position: float, count: int) -> tuple[int, float]:
    """The entry below a position in a table of `count` ≥ 2, and the share of the one above. NaN gives the first."""
    position = min(position, count - 1.0) if position > 0 else 0.0
    below = min(int(position), count - 2)
    return below, position - below


@inlined
def noise_at(tuning: Tuning, soc: float, steps: Steps, step: int, load: float) -> float:
    """The learner's error at this step. A cell stays polarised after a load, so the recent one counts too."""
    table, temperature_c = tuning.noise, steps.temperature_c[step]
    layer, warm = place((temperature_c - tuning.first_temperature_c) / tuning.temperature_step_c, len(table))
    point, up = place(soc * (SOC_BINS - 1), SOC_BINS)
    cold_side = table[layer, point] * (1 - up) + table[layer, point + 1] * up
    warm_side = table[layer + 1, point] * (1 - up) + table[layer + 1, point + 1] * up
    return (cold_side * (1 - warm) + warm_side * warm) * math.sqrt(
        1 + tuning.growth * max(steps.current_a[step] ** 2, load)
    )


@inlined
def recent_load(state: Floats, tuning: Tuning, steps: Steps, step: int) -> float:
    """Advance and give the mean squared current. One that was not seen is taken to have been heavy."""
    if forgets(steps, step):
        state[LOAD] = UNSEEN_LOAD / tuning.growth
    else:
        state[LOAD] += min(steps.dt_s[step] / POLARISED_S, 1.0) * (steps.current_a[step] ** 2 - state[LOAD])
    return state[LOAD]


@inlined
def begin(state: Floats, steps: Steps, step: int, reading: float, noise: float) -> None:
    """Start from the hint, or from a reading of the measurements where there is none."""
    state[:LOAD] = 0.0
    if math.isnan(steps.hint_soc[step]):
        state[SOC], state[DOUBT], state[VARIANCE], state[SHARED] = reading, noise**2 * LASTING_S, noise**2, noise
    else:
        seed(state, steps.hint_soc[step], steps.hint_std[step])


@inlined
def seed(state: Floats, soc: float, std: float) -> None:
    """Take over a SoC that owes nothing to the learner."""
    state[SOC], state[DOUBT], state[VARIANCE] = soc, std**2, std**2
    state[SHARED] = state[OFFSET_ERROR] = state[EVIDENCE] = 0.0


@inlined
def move(state: Floats, soc: float) -> None:
    """Change the SoC, and with it the error that the recent corrections point to."""
    state[EVIDENCE] -= (soc - state[SOC]) * state[INFORMATION]
    state[SOC] = soc


@inlined
def count(state: Floats, tuning: Tuning, steps: Steps, step: int) -> None:
    moved = steps.charge_ah[step] / steps.capacity_ah[step]
    unseen = (steps.charge_std_ah[step] / steps.capacity_ah[step]) ** 2
    state[SOC] = min(max(state[SOC] + moved, -0.1), 1.02)
    state[DOUBT] += tuning.drift**2 * steps.dt_s[step] + unseen
    state[VARIANCE] = min(state[VARIANCE] + unseen, IGNORANT_STD**2)
    state[OFFSET_ERROR] = min(state[OFFSET_ERROR] + USUAL_OFFSET_RATE * steps.dt_s[step] / 3600, IGNORANT_STD)
    state[SHARED] /= 1 + abs(moved) / LASTING_SOC
    state[AGE_S] = 0.0 if unseen > 0.01**2 else state[AGE_S] + steps.dt_s[step]


@inlined
def watch(state: Floats, dt_s: float, correction: float, pull: float, noise: float) -> float:
    """The count's error as the last minute's corrections tell it. Gives up a count that they refute."""
    share = 1.0 if state[AGE_S] == 0 else min(dt_s / min(state[AGE_S], WATCH_S), 1.0)
    state[EVIDENCE] += share * (pull * correction / noise**2 - state[EVIDENCE])
    state[INFORMATION] += share * ((pull / noise) ** 2 + 1e-3 - state[INFORMATION])
    miss, miss_variance = state[EVIDENCE] / state[INFORMATION], 1 / state[INFORMATION]
    expected = state[VARIANCE] + state[OFFSET_ERROR] ** 2 + miss_variance
    state[REFUTED] = miss**2 > REFUTED_STDS**2 * expected + 0.03**2
    if state[REFUTED]:
        state[DOUBT] = max(state[DOUBT], miss_variance * LASTING_S)
        state[VARIANCE], state[SHARED], state[AGE_S] = min(miss**2, 1.0), 0.0, 0.0
    # What the learner's own error cannot explain is drift of the count, as from a current sensor's offset.
    excess = min(max(miss**2 - 2 * miss_variance, 0.0), IGNORANT_STD**2)
    state[DOUBT] += excess * min(dt_s / (2 * LASTING_S), 1.0)
    return excess


@inlined
def correct(state: Floats, tuning: Tuning, dt_s: float, correction: float, pull: float, noise: float) -> None:
    """A Kalman update, with the variance of an error that shares a part with the learner's."""
    readings = min(dt_s / LASTING_S, 1.0)
    gain = state[DOUBT] * pull * readings / (state[DOUBT] * pull**2 * readings + noise**2)
    # Narrowing comes from averaging, so it sets in as the readings add up.
    widening = tuning.widening + max(1 - tuning.widening, 0.0) / (1 + state[AGE_S] / (2 * WATCH_S))
    kept, added = 1 - gain * pull, gain * noise * widening
    move(state, min(max(state[SOC] + gain * correction, -0.1), 1.02))
    state[DOUBT] *= kept
    state[OFFSET_ERROR] *= kept
    state[VARIANCE] = kept**2 * state[VARIANCE] + added**2 + 2 * kept * added * state[SHARED]
    state[SHARED] = kept * state[SHARED] + added


@inlined
def publish(state: Floats, excess: float, estimates: Estimates, step: int) -> None:
    estimates.soc[step] = state[SOC]
    estimates.soc_std[step] = math.sqrt(state[VARIANCE] + state[OFFSET_ERROR] ** 2 + excess)
    estimates.flags[step] = _CONVERGING if state[AGE_S] < WATCH_S and state[VARIANCE] > 0.005**2 else 0


@compiled
def follow(
    states: Floats, tuning: Tuning, steps: Steps, answers: Floats, pulls: Floats, asked: Floats, estimates: Estimates
) -> None:
    """Track a learner whose answers are known beforehand: at a SoC of `asked`, and linear in it by `1 - pulls`."""
    for cell in range(len(states)):
        state = states[cell]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            dt_s, pull, offset = steps.dt_s[step], pulls[step], answers[step] - asked[step]
            noise = noise_at(tuning, answers[step], steps, step, recent_load(state, tuning, steps, step))
            if steps.begins[step]:
                firm = max(pull, 0.2)
                begin(state, steps, step, asked[step] + offset / firm, noise / firm)
            else:
                count(state, tuning, steps, step)
            correction = offset + pull * (asked[step] - state[SOC])
            excess = watch(state, dt_s, correction, pull, noise)
            correct(state, tuning, dt_s, correction, pull, noise)
            publish(state, excess, estimates, step)
