"""What is kept of a pack and of each cell.

A pack's row of float64 is read as one `PACK`, the `BELIEF`s of its trials, and a `CELL` for each cell.
Charge is in rated capacities, and a *difference* is one from the pack's median cell.
"""

import numpy as np

from estimators.errors import StateError
from estimators.filtering.compiled import Records
from estimators.health.ageing.prior import KNOTS, ORDER

STATE_VERSION = 2  # raise it when `PACK` or `CELL` changes, and add a migration to `upgraded`
_FIRST_PACK_BYTES, _FIRST_CELL_BYTES = 3440, 192
"""Version 1 had a filter on the curve from `curve_family` on, no trials, and cells that ended at `cause`."""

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
SELF_DISCHARGE, LOW_CAPACITY, HIGH_RESISTANCE, LOW_CHARGE, HIGH_CHARGE, ABRUPT_CHANGE, SENSOR_FAULT, OUTLIER = range(8)
FINDINGS = OUTLIER + 1
SLOW_FINDINGS = HIGH_CHARGE + 1
# What showed a sensor's fault.
OPEN_WIRE, NO_READING, STUCK, ERRATIC, MISREADS = range(5)

EXPLANATIONS, TRIALS = 7, 6
"""Of each trial; and how many cells can be on trial at once, and one more."""

MOST_DATED = 128
"""Findings that hold at once in one pack, and keep the time when they were made."""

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
        ("wired_s", "<f4"),  # how long its neighbours have lately made up for a leap of its reading
        ("bias_std_v", "<f4"),  # the size of its bias in the last block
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
        ("steady_days", "<f4"),  # since it last changed, or the start
        ("apart_s", "<f4"),  # how long it has stood apart with no finding
        ("votes", "u1", (SLOW_FINDINGS,)),  # blocks in a row that speak for making or ending each finding
        ("surprises", "i1"),  # such blocks that no other has refuted, with the last one's sign
        ("suspect_rows", "i1"),  # rows in that leap, with its sign
        ("unheard_rows", "u1"),
        ("seen", "u1"),
        ("findings", "u1"),
        ("fresh", "u1"),  # findings that are not yet reported
        ("cause", "u1"),
        ("trial", "u1"),  # which one it has, from 1, or 0
        ("tried", "u1"),  # 1 once it has had one
        ("misreads", "u1"),  # 1 if its offset may be larger than a sound voltmeter's
        ("reported", "u1"),  # the findings that held when they were last reported
    ],
    align=True,
)
BELIEF = np.dtype(
    [
        *((name, CELL[name]) for name in ("mean", "root", "bias_std_v")),
        ("log_weight", "<f4"),
        ("misreads", "u1"),
        ("used", "u1"),
        # A trial's first explanation also keeps what the trial has seen.
        ("blocks", "<u2"),
        ("days", "<f4"),
        ("least_slope_v", "<f4"),  # of the pack's curve
        ("most_slope_v", "<f4"),
        ("least_apart_v", "<f4"),  # the cell's difference, away from the curve's ends
        ("most_apart_v", "<f4"),
        ("least_soc", "<f4"),
        ("most_soc", "<f4"),
    ],
    align=True,
)
"""One explanation in a trial."""
TRIALS_BYTES = TRIALS * EXPLANATIONS * BELIEF.itemsize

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
        ("misfit", "<i8"),
        ("time_s", "<f8"),  # of the newest sample, on the battery's clock
        # What a full discharge would gain, in V times rated capacities. Both are NaN while the cells are not known.
        ("balancing_gain_v", "<f8"),
        ("replacement_gain_v", "<f8"),
        # When the findings that hold were made. A key counts cells by findings from 1, and is 0 where a place is free.
        ("since_s", "<f8", (MOST_DATED,)),
        ("since_keys", "<u2", (MOST_DATED,)),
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
        ("voltage_v", "<f8"),
        ("misfit", "<f8"),  # the share of the last hours in which the model did not fit
        # A sudden loss of capacity.
        ("changes", "<f8"),  # as `KNOWN` counts them
        ("usual_ah", "<f8"),  # the capacity before it
        ("faulty", "<f8"),  # 1 while it lasts
        ("faulty_since_s", "<f8"),
        # Fading sums over the last days of logging: all of that time, and the part in which the model did not fit.
        ("logged_s", "<f8"),
        ("misfit_s", "<f8"),
    ]
)
"""What is kept of every battery, single cells too."""

ROW = np.dtype(
    [
        ("dt_s", "f8"),  # NaN for a sample that is out of order
        ("time_s", "f8"),  # of the newest sample that was in order
        ("misfit", "?"),  # whether the model does not fit, now or lately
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
        # A sudden loss of capacity: whether it holds, and whether that is news.
        ("faulty", "?"),
        ("turned", "?"),
        ("faulty_since_s", "f8"),
        ("usual_ah", "f8"),
        ("often_misfit", "?"),  # whether the model has failed for much of the last days
        # The last good voltage, and how far it may fall or rise before the limiting cell meets its limit.
        ("good_v", "f8"),
        ("room_below_v", "f8"),
        ("room_above_v", "f8"),
        # From the cells, where they are known.
        ("balancing_gain_wh", "f8"),
        ("replacement_gain_wh", "f8"),
        ("soc_min", "f8"),
        ("soc_max", "f8"),
        ("weakest_charge", "f8"),  # as a share of the capacity in use
        ("weakest_swing", "f8"),
        ("weakest_resistance", "f8"),
        # From the estimator of ageing: the logarithms of the factors on the drops, and a fit on the first row after it.
        ("ohmic", "f8"),
        ("lagging", "f8"),
        ("learned", "?"),  # whether those are from a fit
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
        ("mixed", "f8", (CELL_ORDER**2,)),
    ]
)
"""The working copy of a filter."""

_OF_ROW = ("voltage_v", "excess_v", "moved_v")
_OF_BLOCK = ("load_v", "noise", "slope_v", "innovation_v", "surprise_v", "std_v", "filtered", "value")
WORK = np.dtype([(name, "f8") for name in (*_OF_ROW, *_OF_BLOCK)])
"""What is worked out for a cell within one row or block."""

_STEP = ("days", "travel", "kept", "load_change_v")  # since the block before; `kept` is the share of the bias
_ERRORS = ("slope_variance", "bias_variance", "white_variance", "shared_v")
BLOCK = np.dtype([(name, "f8") for name in ("rest_v", "slope_v", *_STEP, *_ERRORS)])
"""What is worked out for all cells within one block."""


def pack_of(state: np.ndarray) -> Records:
    """The `PACK` in a pack's row, as an array of one. It shares the row's memory."""
    return state[: PACK.itemsize // state.itemsize].view(PACK)


def beliefs_of(state: np.ndarray) -> Records:
    """Likewise the explanations of its trials."""
    return state[PACK.itemsize // state.itemsize : (PACK.itemsize + TRIALS_BYTES) // state.itemsize].view(BELIEF)


def cells_of(state: np.ndarray) -> Records:
    """Likewise its cells."""
    own = state.view(np.uint8)[PACK.itemsize + TRIALS_BYTES :]
    return own[: len(own) - len(own) % CELL.itemsize].view(CELL)


def blank(cells: int) -> np.ndarray:
    """The row of a pack that has not been seen."""
    return np.zeros(-(-(PACK.itemsize + TRIALS_BYTES + cells * CELL.itemsize) // np.float64().itemsize))


def upgraded(state: np.ndarray) -> np.ndarray:
    """A pack's row from one of version 1. It has the model's curve until the battery's own is fitted.

    Raises `StateError` if it is no such row.
    """
    if state.nbytes < _FIRST_PACK_BYTES or (state.nbytes - _FIRST_PACK_BYTES) % _FIRST_CELL_BYTES:
        raise StateError(f"no pack has a state of shape {state.shape}")
    old = state.view(np.uint8)[_FIRST_PACK_BYTES:].reshape(-1, _FIRST_CELL_BYTES)
    row, kept = blank(len(old)), PACK.fields["curve_family"][1] // state.itemsize  # type: ignore[index]
    row[:kept], cells = state[:kept], cells_of(row)
    cells.view(np.uint8).reshape(len(old), -1)[:, :_FIRST_CELL_BYTES] = old
    cells["wired_s"] = cells["apart_s"] = 0.0
    cells["reported"] = cells["findings"]
    pack_of(row)["balancing_gain_v"] = pack_of(row)["replacement_gain_v"] = np.nan
    return row
