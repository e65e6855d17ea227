"""Where the fused estimator keeps what it knows of a cell."""

from estimators.circuit.equations import CHANNELS

# The filtered quantities of one hypothesis.
(
    SOC,
    OFFSET,  # what the current sensor reads too high, in multiples of the capacity
    SCALE,  # the share by which SoC moves more than was counted: sensor gain, or capacity
    RESISTANCE,  # the share by which the overpotential exceeds the model's
    LASTING,  # the model's voltage error that lasts over much of a discharge, in standard deviations
    OWN_HYSTERESIS,  # its own, since it follows the true current and not the measured one
    QUICK_ERROR,  # what unseen current left wrong in the second branch's current,
    MIDDLE_ERROR,  # in the third's
    SLOW_ERROR,  # and in the fourth's, all in multiples of the capacity
) = range(9)
ORDER = 9

# A hypothesis: those, its kind, its log weight, and the lower triangle of their covariance.
KIND, LOG_WEIGHT, COVARIANCE = range(ORDER, ORDER + 3)
HYPOTHESIS_SIZE = COVARIANCE + ORDER * (ORDER + 1) // 2
HYPOTHESES = 6

# The kinds. UNLIKE is a cell that differs from the one fitted, by age or by make.
UNUSED, SOUND, OFFSET_SENSOR, GAIN_SENSOR, UNLIKE = range(5)
KINDS = 5

# A cell's state: the drive, each term's last decay, the drive summed over the open block, these, the hypotheses.
KEPT, SUMS = CHANNELS, 2 * CHANNELS
(
    BLOCK_COUNT,
    BLOCK_SECONDS,
    BLOCK_VOLTAGE,
    BLOCK_MOVED,
    BLOCK_MOVED_SUM,
    BLOCK_NET,
    BLOCK_THROUGHPUT,
    BLOCK_VARIANCE,
    MEAN_SOC,
    SOC_VARIANCE,
    MEAN_OFFSET,
    MEAN_SCALE,
    MISFIT,
    AGE_S,
    RIVAL_S,
    RIVAL_TURN,
    CAPACITY,
    LAST_RATE,
    STILL_BLOCKS,
    WAS_FULL,
) = range(3 * CHANNELS, 3 * CHANNELS + 20)
BANK = WAS_FULL + 1
STATE_SIZE = BANK + HYPOTHESES * HYPOTHESIS_SIZE
