"""What the track learns apart from the voltage: a full charge, a capacity test, a sensor's new idle reading."""

from estimators.filtering.compiled import internal
from estimators.methods.fused.blocks import SLOW
from estimators.methods.fused.equations import HUBER_STDS
from estimators.methods.fused.faults import FLAGGED_OFFSET, OFFSET_STD, SOUND_OFFSET_STD, STILL_RATE
from estimators.methods.fused.gaussian import measure, renew, set_marginal
from estimators.methods.fused.state import OFFSET, SCALE, SOC, Record
from estimators.methods.fused.tuning import Tuning
from estimators.signals.counting import FULL_STD
from estimators.signals.regimes import OFFSET_REST_RATE

FAULTY_PROBABILITY = 0.5  # that a sensor has an offset, once it has had one
LATE_FAULT_SHARE = 0.1  # a sensor that was sound fails with this share of the first probability of an offset


@internal
def _measure_or_jump(track: Record, index: int, value: float, variance: float) -> None:
    """An innovation far past the filter's own deviation is that quantity's fault, and is not laid on the others."""
    track.covariance[index, index] = max(
        track.covariance[index, index], ((value - track.mean[index]) / HUBER_STDS) ** 2
    )
    measure(track, index, value, variance)


@internal
def pin_full(track: Record) -> None:
    _measure_or_jump(track, SOC, 1.0, FULL_STD**2)


@internal
def take_scale(track: Record, scale: float, variance: float) -> None:
    """Take the scale that the capacity tracker found between two well-known SoCs.

    Its figure has its earlier ones in it, and maybe voltages that the track has seen too. So it leaves the track no
    surer than the surer of the two was, and no evidence counts twice.
    """
    own = max(track.covariance[SCALE, SCALE], (scale - track.mean[SCALE]) ** 2)
    if own > variance:
        track.covariance[SCALE, SCALE] = max(track.covariance[SCALE, SCALE], own / HUBER_STDS**2, 2 * variance)
        measure(track, SCALE, scale, 1 / (1 / variance - 1 / track.covariance[SCALE, SCALE]))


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
