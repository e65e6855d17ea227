"""What the track learns apart from the voltage: a full charge, and a sensor's new idle reading."""

from estimators.filtering.compiled import Record, internal
from estimators.methods.fused.blocks import SLOW
from estimators.methods.fused.equations import HUBER_STDS
from estimators.methods.fused.faults import FLAGGED_OFFSET, OFFSET_STD, SOUND_OFFSET_STD, STILL_RATE
from estimators.methods.fused.gaussian import measure, renew, set_marginal
from estimators.methods.fused.state import OFFSET, SOC
from estimators.methods.fused.tuning import Tuning
from estimators.signals.counting import FULL_STD
from estimators.signals.regimes import OFFSET_REST_RATE

FAULTY_PROBABILITY = 0.5  # that a sensor has an offset, once it has had one
LATE_FAULT_SHARE = 0.1  # a sensor that was sound fails with this share of the first probability of an offset


@internal
def pin_full(track: Record) -> None:
    """An innovation far past the filter's own deviation is the count's fault, and is not laid on the other states."""
    track.covariance[SOC, SOC] = max(track.covariance[SOC, SOC], ((1 - track.mean[SOC]) / HUBER_STDS) ** 2)
    measure(track, SOC, 1.0, FULL_STD**2)


@internal
def contradicts_offset(battery: Record, capacity_ah: float) -> bool:
    """Whether the idle reading says that an offset has come or gone."""
    if abs(battery.regressors[SLOW] / capacity_ah - battery.idle_rate) < OFFSET_REST_RATE / 2:
        return False  # no load has just stopped, and a load that drifts passes through any reading
    if abs(battery.offset) < STILL_RATE or battery.reads_zero:
        return abs(battery.idle_rate) > FLAGGED_OFFSET
    return abs(battery.offset) > FLAGGED_OFFSET and abs(battery.idle_rate) < STILL_RATE


@internal
def renew_offset(track: Record, battery: Record, tuning: Tuning) -> None:
    """Settle what the offset has been, and judge it anew from here on."""
    set_marginal(track, OFFSET, battery.offset + 0.0, max(battery.offset_variance + 0.0, SOUND_OFFSET_STD**2))
    renew(track, OFFSET, 0.0, 0.0, OFFSET_STD**2)
    if abs(battery.offset) > FLAGGED_OFFSET:
        battery.offset_probability = FAULTY_PROBABILITY
    elif battery.offset_probability < FAULTY_PROBABILITY:
        battery.offset_probability = LATE_FAULT_SHARE * tuning.offset_probability
    battery.reads_zero = 0.0
