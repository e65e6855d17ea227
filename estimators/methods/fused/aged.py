"""What the filter takes from the estimator of ageing: the capacity, the curve, and the current sensor's errors."""

import math

from estimators.circuit.equations import Circuit
from estimators.filtering.compiled import Record, internal
from estimators.health.ageing.prior import KNOTS, ORDER
from estimators.health.evidence import Reason
from estimators.methods.fused.equations import resistance_std
from estimators.methods.fused.gaussian import renew
from estimators.methods.fused.search import LEAST_FAMILY_SHARE, Workspace
from estimators.methods.fused.state import (
    FAST_RESISTANCE,
    HYPOTHESES,
    LOG_WEIGHT,
    MOST_FAMILIES,
    OFFSET,
    SCALE,
    SLOW_RESISTANCE,
    SOC,
    UNUSED,
    load,
    store,
)
from estimators.methods.fused.tuning import Tuning

OFFSET_PER_GAIN = 0.1  # C; what the filter may have taken for an offset while it did not know of such an error
CHANGED_SOC_STD = 0.15  # the count was wrong from a sudden change until it was found
LEAST_JUDGED_CYCLES = 0.75  # within one discharge, a sensor's offset looks like a wrong model
_UNEXPLAINED = int(Reason.UNEXPLAINED)


@internal
def read_known(work: Workspace, battery: Record, known: Record, circuit: Circuit, tuning: Tuning) -> None:
    """Put a `KNOWN` record into the workspace's block, and let each hypothesis allow for what is new in it."""
    block, new = work.block, circuit.fitted_ah / circuit.capacity_ah
    block.scale, block.family = new / known.counted, known.family if known.shaped else -1
    block.scale_variance = (block.scale * known.counted_std / known.counted) ** 2
    block.pivot_soc, block.place_std = (known.pivot_soc, known.place_std) if known.shaped else (1.0, 0.0)
    block.age_cycles = known.age_cycles
    block.unexplained = known.reason == _UNEXPLAINED and not known.evidence and known.age_cycles > LEAST_JUDGED_CYCLES
    for row in range(ORDER):
        block.found[row] = known.found[row]
    for knot in range(len(KNOTS)):
        block.curve_stds_v[knot] = known.curve_stds_v[knot]
    battery.gain *= known.shaped
    if not known.shaped or (known.fits == battery.fits and known.changes == battery.changes):
        return
    for slot in range(HYPOTHESES if battery.searching else 1):
        if not battery.searching or battery.hypotheses[slot, LOG_WEIGHT] > UNUSED / 2:
            hypothesis = work.hypothesis
            load(hypothesis, battery.hypotheses[slot])
            hypothesis.family = known.family
            hypothesis.covariance[OFFSET, OFFSET] += (OFFSET_PER_GAIN * (known.gain - battery.gain)) ** 2
            if block.scale_variance and abs(block.scale - battery.scale) > 2 * math.sqrt(battery.scale_variance):
                renew(hypothesis, SCALE, 0.0, block.scale, block.scale_variance)
            for row in range(FAST_RESISTANCE, SLOW_RESISTANCE + 1):  # they are factors on the drops that were found
                renew(hypothesis, row, 0.0, 1.0, resistance_std(tuning, row) ** 2)
            if known.changes > battery.changes and battery.fits > 0:
                hypothesis.covariance[SOC, SOC] += CHANGED_SOC_STD**2
            store(hypothesis, battery.hypotheses[slot])
    for family in range(MOST_FAMILIES):
        battery.family_shares[family] = 1.0 if family == known.family else LEAST_FAMILY_SHARE
    battery.fits, battery.changes, battery.gain = known.fits, known.changes, known.gain
