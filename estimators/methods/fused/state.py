"""What the fused estimator keeps of a battery, and the working copy of one Gaussian.

A battery's row of float64 is read as one record. Its Gaussians are stored in single precision, which lets ten
hypotheses fit in under 3 kB. All arithmetic on them is in double precision.
"""

import numpy as np
from numpy.typing import NDArray

from estimators.circuit.equations import CHANNELS
from estimators.filtering.compiled import Record, internal

# The filtered quantities.
(
    SOC,
    OFFSET,  # what the current sensor reads too high, in C
    SCALE,  # the change of SoC for each counted capacity: the model's capacity over the true one, or a sensor's gain
    BIAS,  # the part of the voltage error that differs from run to run, in standard deviations
    CURVE,  # the error of the curve at the present SoC, likewise
    POLARISATION,  # the error of the slowest branch's current, in C
    FAST_RESISTANCE,  # factors on the model's resistances: the series term and the quickest branch,
    MIDDLE_RESISTANCE,  # the two middle branches,
    SLOW_RESISTANCE,  # and the slowest
) = range(9)
ORDER = SLOW_RESISTANCE + 1

HYPOTHESES = 10
HELD = 0
"""The place of the hypothesis that the count held. Outside a search it is the only one, and is called the track."""
MOST_FAMILIES = 6

# A stored Gaussian: these, its mean, and the lower triangle of its covariance.
LOG_WEIGHT, FAMILY, JUMPED, _MEAN = range(4)
UNUSED = -1e30
"""The log weight of an empty place in the search."""

BATTERY = np.dtype(
    [
        ("regressors", "f8", (CHANNELS,)),
        ("hypotheses", "f4", (HYPOTHESES, _MEAN + ORDER + ORDER * (ORDER + 1) // 2)),
        ("family_shares", "f4", (MOST_FAMILIES,)),
        # Sums over the samples of the open block. Charge is in capacities, and a rate in C.
        ("block_regressors", "f4", (CHANNELS,)),
        ("block_samples", "f4"),
        ("block_s", "f4"),
        ("block_offset_s", "f4"),
        ("block_voltage_v", "f4"),
        ("block_charge", "f4"),
        ("block_charge_sum", "f4"),
        ("block_charge_variance", "f4"),
        ("block_rate_change", "f4"),
        # The posterior after the last block.
        ("soc", "f4"),
        ("soc_variance", "f4"),
        ("offset", "f4"),
        ("offset_variance", "f4"),
        ("scale", "f4"),
        ("scale_variance", "f4"),
        ("evidence_scale", "f4"),  # the scale under its wide prior alone
        ("resistance", "f4"),  # the fast one's factor
        ("family", "f4"),
        # The search.
        ("searching", "f4"),
        ("search_s", "f4"),
        ("search_span", "f4"),
        ("jumped", "f4"),
        ("search_cause", "f4"),
        ("jump_probability", "f4"),
        # The load and the sensors.
        ("voltage_v", "f4"),
        ("last_rate", "f4"),
        ("last_block_s", "f4"),
        ("least_rate", "f4"),  # the smallest reading but zero
        ("idle_rate", "f4"),
        ("offset_probability", "f4"),
        ("reads_zero", "f4"),  # see `faults.note_idling`
        ("zero_share", "f4"),
        ("zero_h", "f4"),  # the recent time at a reading of zero
        ("anchored", "f4"),  # by a hint, a full charge or a long sweep, since the last jump
        ("reversal", "f4"),  # how far the hysteresis state has been from its usual side
        ("clipped", "f4"),
        ("sweep", "f4"),  # the recent mean of the current's sign, by charge: ±1 in a long run one way
        ("idle_blocks", "f4"),
        ("temperature_c", "f4"),
        ("hysteresis_std", "f4"),
        ("cycles", "f4"),
        ("age_s", "f4"),
        ("was_full", "f4"),
        ("pin_due", "f4"),  # a full charge has ended, and waits for the block's end
        # What has been taken from the estimator of ageing.
        ("fits", "f4"),
        ("changes", "f4"),
        ("gain", "f4"),
        # How well the model fits.
        ("innovation_v", "f4"),
        ("scatter_v2", "f4"),
        ("slow_scatter_v2", "f4"),
        ("impossible_share", "f4"),
        ("square_rate", "f4"),  # the recent mean square of the current
        ("overrun", "f4"),  # the charge drawn while empty
        ("relocations", "f4"),
    ],
    align=True,
)
STATE_SIZE = BATTERY.itemsize // 8

GAUSSIAN = np.dtype(
    [
        ("family", "i8"),
        ("log_weight", "f8"),
        ("jumped", "f8"),
        ("mean", "f8", (ORDER,)),
        ("covariance", "f8", (ORDER, ORDER)),
        # Once the sensors' and the capacity's true priors are applied: see `faults.reweigh`.
        ("belief", "f8", (ORDER,)),
        ("belief_variance", "f8", (ORDER,)),  # of SoC, offset and scale
        ("log_evidence", "f8"),
        # The measurement at hand.
        ("jacobian", "f8", (ORDER,)),
        ("cross_covariance", "f8", (ORDER,)),
        ("innovation", "f8"),
        ("innovation_variance", "f8"),
        ("white_variance", "f8"),
        ("load_v", "f8"),
        ("highest_soc", "f8"),
        ("on_knee", "f8"),
    ]
)

SCAN_POINTS = 100
"""The steps of SoC at which a search first tries the voltage."""
SCAN = np.dtype(
    [
        # By family, while a search is laid out.
        ("log_likelihood", "f8", (MOST_FAMILIES, SCAN_POINTS + 1)),
        ("low", "f8", (MOST_FAMILIES,)),
        ("high", "f8", (MOST_FAMILIES,)),
        ("tiles", "i8", (MOST_FAMILIES,)),
        # By hypothesis, while it is weighed.
        ("weight", "f8", (HYPOTHESES,)),
        ("family", "i8", (HYPOTHESES,)),
        ("jumped", "f8", (HYPOTHESES,)),
        ("belief", "f8", (HYPOTHESES, ORDER)),
        ("belief_variance", "f8", (HYPOTHESES, ORDER)),
    ]
)


@internal
def load(gaussian: Record, stored: NDArray[np.float32]) -> None:
    gaussian.family = int(stored[FAMILY])
    gaussian.log_weight, gaussian.jumped = stored[LOG_WEIGHT], stored[JUMPED]
    place = _MEAN + ORDER
    for row in range(ORDER):
        gaussian.mean[row] = stored[_MEAN + row]
        for column in range(row + 1):
            gaussian.covariance[row, column] = gaussian.covariance[column, row] = stored[place + column]
        place += row + 1


@internal
def store(gaussian: Record, stored: NDArray[np.float32]) -> None:
    stored[LOG_WEIGHT], stored[FAMILY], stored[JUMPED] = gaussian.log_weight, gaussian.family, gaussian.jumped
    place = _MEAN + ORDER
    for row in range(ORDER):
        stored[_MEAN + row] = gaussian.mean[row]
        for column in range(row + 1):
            stored[place + column] = gaussian.covariance[row, column]
        place += row + 1
