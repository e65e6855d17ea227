"""What is kept of a pack and of each cell. A pack's row of float64 is read as one `PACK` and a `CELL` for each cell.

Charge is in rated capacities, and a *difference* is one from the pack's median cell.
"""

import numpy as np

from estimators.filtering.compiled import Records
from estimators.health.ageing.prior import KNOTS, ORDER

STATE_VERSION = 2  # raise it when `PACK` or `CELL` changes, and add a migration to `upgraded`
_FIRST_PACK_BYTES = 3440  # of version 1, which had a filter on the curve in place of all from `curve_family` on

# A cell's filtered differences:
(
    CHARGE,  # its charge, were the pack full
    SWING,  # how much further its SoC moves than the pack's, as a share: the pack's capacity over its own, less 1
    LEAK,  # the charge that it loses in a day
    RESISTANCE,  # as a share of the pack's
    OFFSET,  # what its voltmeter reads too high, in V
    BIAS,  # the Gauss-Markov part of the model's error, in standard deviations
) = range(6)
CELL_ORDER = BIAS + 1

# The terms of its voltage beyond the open-circuit curve.
OHMIC, QUICK, SLOW, HYSTERESIS = range(4)
TERMS = HYSTERESIS + 1

# The findings, each by the place of its bit. The first five are judged from the filtered differences.
SELF_DISCHARGE, LOW_CAPACITY, HIGH_RESISTANCE, LOW_CHARGE, HIGH_CHARGE, ABRUPT_CHANGE, SENSOR_FAULT = range(7)
SLOW_FINDINGS = HIGH_CHARGE + 1
# What showed a sensor's fault.
OPEN_WIRE, NO_READING, STUCK, ERRATIC = range(4)

LOWEST, MEAN, HIGHEST = range(3)
"""The three cells that stand for a pack of which only the extreme voltages are logged."""


def _triangle(order: int) -> tuple[int]:
    return (order * (order + 1) // 2,)


CELL = np.dtype(
    [
        ("mean", "<f4", (CELL_ORDER,)),
        ("root", "<f4", _triangle(CELL_ORDER)),  # the covariance's Cholesky factor, which rounding cannot spoil
        ("block_sum_v", "<f4"),  # weighted, of its difference in voltage less the part that its resistance explains
        ("block_square", "<f4"),
        ("block_weight", "<f4"),
        ("fitted_load_v", "<f4"),  # the overpotential in the last block that its filter took in
        ("bias_std_v", "<f4"),  # and the size of its bias there
        ("surprise_load_v", "<f4"),  # the overpotential in the last block beyond the gate
        ("last_v", "<f4"),
        ("baseline_v", "<f4"),  # its voltage over the last minutes
        ("unanswered_v", "<f4"),  # how far the pack's voltage has moved since this reading last did
        ("unheard_s", "<f4"),  # logged time since its reading last changed
        ("suspect_s", "<f4"),  # since it leapt from its baseline
        ("glitches", "<f4"),  # a fading count of leaps that did not last
        ("change_v", "<f4"),  # the leap that made a finding
        ("before_v", "<f4"),  # the size of its difference before that
        ("calm_s", "<f4"),  # how long it has been back
        ("leak_days", "<f4"),  # since it was last known not to leak
        ("steady_days", "<f4"),  # since its charge last jumped, or the start
        ("fell", "<f4"),  # 1 unless that jump was upward
        ("votes", "u1", (SLOW_FINDINGS,)),  # blocks in a row that speak for making or ending each finding
        ("surprises", "i1"),  # such blocks that no other has refuted, with the last one's sign
        ("suspect_rows", "i1"),  # rows in that leap, with its sign
        ("unheard_rows", "u1"),
        ("seen", "u1"),
        ("findings", "u1"),
        ("fresh", "u1"),  # findings that are not yet reported
        ("cause", "u1"),
    ],
    align=True,
)

PACK = np.dtype(
    [
        ("extremes", "<i8"),
        ("begun", "<i8"),
        ("elapsed_s", "<f8"),
        ("reported_s", "<f8"),  # when the table of cells was last due
        ("news", "<i8"),  # whether a finding was made or ended since
        # The newest sample of the mean cell.
        ("soc", "<f8"),
        ("soc_std", "<f8"),
        ("capacity", "<f8"),
        ("capacity_std", "<f8"),
        ("family", "<i8"),
        ("warmth", "<f8"),  # the model's resistance at this temperature, over that at room temperature
        ("count", "<f8"),  # charge since the start
        ("rates", "<f8", (TERMS,)),  # the current in C, as each term sees it
        ("load_v", "<f8"),  # the overpotential
        # The median cell's voltage, and the last minutes of the pack.
        ("reference_v", "<f8"),
        ("baseline_v", "<f8"),
        ("baseline_rate", "<f8"),
        ("baseline_count", "<f8"),
        ("baseline_age_s", "<f8"),
        ("jitter_v", "<f8"),  # how far that voltage moves from row to row
        ("backlash_v", "<f8"),  # follows it, but not its noise
        ("resolution_v", "<f8"),
        ("discrepancy_v", "<f8"),  # the pack's voltage less the sum of its cells'
        ("untested", "<f8"),  # 1 until a load has shown the cells' resistances, and then 0
        # Weighted sums over the open block.
        ("block_rows", "<i8"),
        ("block_weight", "<f8"),
        ("block_limit_s", "<f8"),
        ("block_limit_charge", "<f8"),
        ("block_began_s", "<f8"),
        ("block_began_count", "<f8"),
        ("block_s", "<f8"),
        ("block_v", "<f8"),
        ("block_soc", "<f8"),
        ("block_count", "<f8"),
        ("block_load_v", "<f8"),
        ("block_rate_square", "<f8"),
        ("block_rates", "<f8", (TERMS,)),
        # The block before.
        ("blocks", "<i8"),
        ("filtered_s", "<f8"),
        ("filtered_soc", "<f8"),
        ("filtered_v", "<f8"),
        ("filtered_load_v", "<f8"),
        ("top_soc", "<f8"),  # the fullest that the pack has lately been
        ("weakest", "<i8"),
        # The curve at its knots, and each term for 1C at room temperature. All are 0 until they are first set.
        ("curve_family", "<i8"),
        ("curve_v", "<f8", (len(KNOTS),)),
        ("curve_stds_v", "<f8", (len(KNOTS),)),  # 0 while the curve is the model's
        ("terms_v", "<f8", (TERMS,)),
        ("fits", "<i8"),  # as `KNOWN` counts them, of the one that those come from
    ],
    align=True,
)

BATTERY = np.dtype(
    [
        ("timed", "<f8"),
        ("time_s", "<f8"),
        ("current_a", "<f8"),
        ("temperature_c", "<f8"),
        ("capacity_ah", "<f8"),
        ("capacity_std_ah", "<f8"),
        # The present discharge: fading sums over time, and its highest current.
        ("load_weight", "<f8"),
        ("load_a", "<f8"),
        ("load_square", "<f8"),
        ("peak_a", "<f8"),
        ("idle_s", "<f8"),
        ("family", "<f8"),
        ("fits", "<f8"),  # as `KNOWN` counts them, of the last one that a row was given
        ("step_ohm", "<f8"),  # by the newest load steps, or 0
    ]
)
"""What is kept of every battery, single cells too."""

ROW = np.dtype(
    [
        ("dt_s", "f8"),  # NaN for a sample that is out of order
        ("screened", "?"),  # whether the screen let it pass
        ("gap", "?"),
        ("family", "i8"),
        ("weakest_cell", "i8"),
        ("voltage_v", "f8"),
        ("current_a", "f8"),
        ("charge_ah", "f8"),
        ("temperature_c", "f8"),
        ("capacity_ah", "f8"),
        ("capacity_std_ah", "f8"),
        ("counted_ah", "f8"),  # the capacity that SoC is counted with
        ("soc", "f8"),
        ("soc_std", "f8"),
        # The discharge that is expected: its mean, mean square and highest current, and whether it is running.
        ("load_a", "f8"),
        ("load_square", "f8"),
        ("peak_a", "f8"),
        ("discharging", "?"),
        # From the cells, where they are known.
        ("soc_min", "f8"),
        ("soc_max", "f8"),
        ("weakest_charge", "f8"),  # as a share of the capacity in use
        ("weakest_swing", "f8"),
        ("weakest_resistance", "f8"),
        # From the estimator of ageing: the logarithms of the factors on the drops, and a fit on the first row after it.
        ("ohmic", "f8"),
        ("lagging", "f8"),
        ("fits", "i8"),  # 0 on the other rows
        ("found", "f4", (ORDER,)),
        ("curve_stds_v", "f4", (len(KNOTS),)),
    ],
    align=True,
)
"""One sample of a battery's mean cell. Where it was set aside, the last good current and temperature stand."""

GAUSSIAN = np.dtype(
    [
        ("covariance", "f8", (CELL_ORDER**2,)),
        ("root", "f8", (CELL_ORDER**2,)),
        ("jacobian", "f8", (CELL_ORDER,)),
        ("cross", "f8", (CELL_ORDER,)),
    ]
)
"""The working copy of a filter."""

WORK = np.dtype([(name, "f8") for name in ("voltage_v", "excess_v", "slope_v", "innovation_v", "filtered", "value")])
"""What is worked out for a cell within one row or block."""


def pack_of(state: np.ndarray) -> Records:
    """The `PACK` in a pack's row, as an array of one. It shares the row's memory."""
    return state[: PACK.itemsize // state.itemsize].view(PACK)


def cells_of(state: np.ndarray) -> Records:
    """Likewise its cells."""
    return state[PACK.itemsize // state.itemsize :].view(CELL)


def upgraded(state: np.ndarray) -> np.ndarray:
    """A pack's row from one of version 1. It has the model's curve until the battery's own is fitted."""
    kept = PACK.fields["curve_family"][1] // state.itemsize  # type: ignore[index]
    curve = np.zeros(PACK.itemsize // state.itemsize - kept)
    return np.concatenate((state[:kept], curve, state[_FIRST_PACK_BYTES // state.itemsize :]))
