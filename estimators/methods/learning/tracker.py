"""Count charge, and let a learner correct the count as far as its held-out errors deserve.

A learner is given the counted SoC and answers with a correction, which is the innovation of a scalar Kalman filter:
`sensitivity` (the measurement Jacobian) times the count's error, plus an error of the learner's own whose standard
deviation is `noise`. A learner that reads SoC from the measurements alone has a sensitivity of 1.
"""

import math
from typing import NamedTuple, Self

from estimators.errors import ModelError
from estimators.filtering.compiled import inlined, internal
from estimators.filtering.kalman import update_scalar
from estimators.flags import Flag
from estimators.interface import SECONDS_PER_HOUR, Estimates, Floats, Steps
from estimators.methods.learning.delays import forgets
from estimators.model import Part
from estimators.signals.counting import IGNORANT_STD

TRACKER_SIZE = 10
(
    SOC,
    GAIN_VARIANCE,  # the Kalman filter's own, which sets the gain
    VARIANCE,  # that of the actual error, given that the learner's errors are correlated
    SHARED,  # the error's covariance with the learner's, over the learner's standard deviation
    OFFSET_ERROR,  # what a usual sensor offset would have added
    EVIDENCE,  # the recent corrections, weighted by their information
    INFORMATION,
    AGE_S,  # since the last start, gap or refutation
    REFUTED,
    LOAD,  # the recent mean of the squared current
) = range(TRACKER_SIZE)

SOC_BINS = 21  # of the error table: one for each 5 points
LOWEST_SOC, HIGHEST_SOC = -0.1, 1.02  # the count may run this far past the ends, as references do
CORRELATION_S = 600.0
"""A learner's error is a Gauss-Markov bias, so this long a run of samples counts as one independent reading."""
CORRELATION_SOC = 0.5
"""The SoC to be travelled before a learner's error is a new one."""
USUAL_OFFSET_RATE = 1 / 50
"""The standard deviation of a current sensor's offset, as a C-rate."""
POLARISED_S = 120.0  # a cell stays polarised for about this long after a load
UNSEEN_LOAD = 16.0
"""Just after a start or a gap, the squared error is this many times that at rest."""
LEAST_SENSITIVITY = 0.2  # a start divides by the sensitivity, which is near zero on a plateau
GAP_STD = 0.01  # unseen charge with this standard deviation of SoC makes a step a new start
CONVERGED_STD = 0.005  # a start that is this sure is not flagged as converging

WATCH_S = 60.0  # the corrections of about this long are averaged to test the count
REFUTED_STDS, LEAST_REFUTED_SOC = 4.0, 0.03  # it is given up if they put it further off than both of these together
_LEAST_INFORMATION = 1e-3  # keeps the test defined where the sensitivity is zero

_CONVERGING = int(Flag.CONVERGING)


class Tuning(NamedTuple):
    noise: Floats
    """The learner's held-out RMS error, by temperature and by its own estimate from 0 to 1."""
    first_temperature_c: float
    temperature_step_c: float
    growth: float
    """The table is for rest. The squared error grows by this share of it for each A²."""
    drift: float
    """How much the count is taken to drift for each root second. It sets how closely the learner is followed."""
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
        state[SOC], state[GAIN_VARIANCE], state[VARIANCE], state[SHARED] = (
            reading,
            noise**2 * CORRELATION_S,
            noise**2,
            noise,
        )
    else:
        seed(state, steps.hint_soc[step], steps.hint_std[step])


@inlined
def seed(state: Floats, soc: float, std: float) -> None:
    """Take over a SoC that owes nothing to the learner."""
    state[SOC], state[GAIN_VARIANCE], state[VARIANCE] = soc, std**2, std**2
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
    state[SOC] = min(max(state[SOC] + moved, LOWEST_SOC), HIGHEST_SOC)
    state[GAIN_VARIANCE] += tuning.drift**2 * steps.dt_s[step] + unseen
    state[VARIANCE] = min(state[VARIANCE] + unseen, IGNORANT_STD**2)
    state[OFFSET_ERROR] = min(
        state[OFFSET_ERROR] + USUAL_OFFSET_RATE * steps.dt_s[step] / SECONDS_PER_HOUR, IGNORANT_STD
    )
    state[SHARED] /= 1 + abs(moved) / CORRELATION_SOC
    state[AGE_S] = 0.0 if unseen > GAP_STD**2 else state[AGE_S] + steps.dt_s[step]


@inlined
def watch(state: Floats, dt_s: float, correction: float, sensitivity: float, noise: float) -> float:
    """The count's error as the last minute's corrections tell it. Gives up a count that they refute."""
    share = 1.0 if state[AGE_S] == 0 else min(dt_s / min(state[AGE_S], WATCH_S), 1.0)
    state[EVIDENCE] += share * (sensitivity * correction / noise**2 - state[EVIDENCE])
    state[INFORMATION] += share * ((sensitivity / noise) ** 2 + _LEAST_INFORMATION - state[INFORMATION])
    error, error_variance = state[EVIDENCE] / state[INFORMATION], 1 / state[INFORMATION]
    expected = state[VARIANCE] + state[OFFSET_ERROR] ** 2 + error_variance
    state[REFUTED] = error**2 > REFUTED_STDS**2 * expected + LEAST_REFUTED_SOC**2
    if state[REFUTED]:
        state[GAIN_VARIANCE] = max(state[GAIN_VARIANCE], error_variance * CORRELATION_S)
        state[VARIANCE], state[SHARED], state[AGE_S] = min(error**2, 1.0), 0.0, 0.0
    # What the learner's own error cannot explain is drift of the count, as from a current sensor's offset.
    excess = min(max(error**2 - 2 * error_variance, 0.0), IGNORANT_STD**2)
    state[GAIN_VARIANCE] += excess * min(dt_s / (2 * CORRELATION_S), 1.0)
    return excess


@inlined
def correct(state: Floats, tuning: Tuning, dt_s: float, correction: float, sensitivity: float, noise: float) -> None:
    """A Kalman update, with the variance of an error that shares a part with the learner's."""
    readings = min(dt_s / CORRELATION_S, 1.0)
    cross = state[GAIN_VARIANCE] * sensitivity * readings
    innovation_variance = state[GAIN_VARIANCE] * sensitivity**2 * readings + noise**2
    soc, gain = update_scalar(state[SOC], cross, innovation_variance, correction)
    # Narrowing comes from averaging, so it sets in as the readings add up.
    widening = tuning.widening + max(1 - tuning.widening, 0.0) / (1 + state[AGE_S] / (2 * WATCH_S))
    kept, added = 1 - gain * sensitivity, gain * noise * widening
    move(state, min(max(soc, LOWEST_SOC), HIGHEST_SOC))
    state[GAIN_VARIANCE] *= kept
    state[OFFSET_ERROR] *= kept
    state[VARIANCE] = kept**2 * state[VARIANCE] + added**2 + 2 * kept * added * state[SHARED]
    state[SHARED] = kept * state[SHARED] + added


@inlined
def publish(state: Floats, excess: float, estimates: Estimates, step: int) -> None:
    estimates.soc[step] = state[SOC]
    estimates.soc_std[step] = math.sqrt(state[VARIANCE] + state[OFFSET_ERROR] ** 2 + excess)
    estimates.flags[step] = _CONVERGING if state[AGE_S] < WATCH_S and state[VARIANCE] > CONVERGED_STD**2 else 0


@internal
def follow(
    states: Floats,
    tuning: Tuning,
    steps: Steps,
    answers: Floats,
    sensitivities: Floats,
    asked: Floats,
    estimates: Estimates,
) -> None:
    """Track a learner whose answers are known beforehand: at a SoC of `asked`, with a slope of `1 - sensitivities`."""
    for cell in range(len(states)):
        state = states[cell]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            dt_s, sensitivity, offset = steps.dt_s[step], sensitivities[step], answers[step] - asked[step]
            noise = noise_at(tuning, answers[step], steps, step, recent_load(state, tuning, steps, step))
            if steps.begins[step]:
                firm = max(sensitivity, LEAST_SENSITIVITY)
                begin(state, steps, step, asked[step] + offset / firm, noise / firm)
            else:
                count(state, tuning, steps, step)
            correction = offset + sensitivity * (asked[step] - state[SOC])
            excess = watch(state, dt_s, correction, sensitivity, noise)
            correct(state, tuning, dt_s, correction, sensitivity, noise)
            publish(state, excess, estimates, step)
