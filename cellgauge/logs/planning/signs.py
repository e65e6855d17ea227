"""Settles what the current's sign means, from the state column or from how the voltage answers."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellgauge.logs.chunk import Chunk
from cellgauge.logs.errors import LogError
from cellgauge.logs.options import Sign
from cellgauge.logs.values import row_medians
from estimators.interface import HIGHEST_CELL_V, Floats, Ints

# Currents are shares of the log's peak, and voltages are one cell's.
_PEAK_QUANTILE = 0.99
_FLOWING, _STEADY_FLOWING, _BEYOND_OFFSET = 0.01, 0.02, 0.1
"""The least current that shows a sign, that counts as a steady load, and that no sensor's offset explains."""
_STEP, _STEADY_CHANGE = 0.1, 0.05
"""A step changes the current by the first; a steady current changes by less than the second of itself."""
_FADE_STEPS, _FADE_RATIO = 3, 0.3
"""A current that shrinks so many times in a row, each time to no less than this share, is being tapered."""
_MOST_LAG_ROWS, _LAG_STEPS, _LAG_CORRELATION, _LAG_MARGIN = 10, 20, 0.5, 1.3
"""A current may be so many rows out of step. It takes so many steps and that correlation to show it, and a longer lag
must beat a shorter one by that factor."""
_SHORTEST_LEG_ROWS = 4
_CLEAR_DRIFT_V = 0.25
"""More than a cell relaxes by after a change of load."""
_LATE_SHARE = 0.25
"""A drift that goes on makes this share of its way in its second half. A relaxation has levelled off by then."""
_DRIFT_VOTES = 3
_UNSIGNED_STEPS, _UNSIGNED_SHARE = 20, 0.25
"""Steps that vote both ways, in this number and proportion, suggest a current without a sign."""
_CONTRARY_STEPS, _ANSWER_V = 10, 0.001
"""A log is refused if so many more steps speak against charge being positive than for it. Only those count that move
the voltage by more than this, since an idle battery's noise votes both ways."""
_TREND_V, _TREND_CORRELATION, _TREND_ROWS = 0.02, 0.9, 20
"""Failing steps and drifts, a voltage that follows the counted charge so far, so closely and so long tells the sign."""
_GAP_STEPS, _SHORTEST_GAP_S, _MOST_STRETCHES = 20, 900.0, 100
"""A step across a gap says nothing, as the charge in between was not logged. Each stretch has a trend of its own."""
_STALE_SHARE = 0.3
"""Cells that repeat their readings on this share of rows more than the pack does are polled late."""
_HOLD_SPAN_V = 0.03
_CHARGE_VOLTAGES_V = ((3.5, 3.68), (4.05, HIGHEST_CELL_V))
"""Where chargers hold LFP, and the other chemistries."""
_USUAL_CELL_V = 4.0
_ABSURD_V = 1e6


def _legs(voltage_v: Floats, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Runs of steady current, cut where the voltage turns: an unsigned current may reverse without a step."""
    legs: list[tuple[int, int]] = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        run = voltage_v[start : end + 1]
        turns = sorted({start, start + int(run.argmin()), start + int(run.argmax()), end})
        long_enough = ((first, last) for first, last in pairwise(turns) if last - first > _SHORTEST_LEG_ROWS)
        # A lone spike is no turn, so a leg ends short of it.
        legs += [(first + (first > start), last - (last < end)) for first, last in long_enough]
    bounds = np.array(legs, np.int64).reshape(-1, 2)
    return bounds[:, 0], bounds[:, 1]


def _runs(holds: np.ndarray) -> tuple[Ints, Ints]:
    starts, ends = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2).T
    return starts, ends


def _fading(current: Floats) -> np.ndarray:
    """Which steps are part of a taper. There the charger sets the voltage, which creeps up as the current falls."""
    shrinks = (current[1:] * current[:-1] > _FADE_RATIO * current[:-1] ** 2) & (np.diff(np.abs(current)) < 0)
    starts, ends = _runs(shrinks)
    fading = np.zeros(len(shrinks), np.bool_)
    fading[shrinks] = np.repeat(ends - starts >= _FADE_STEPS, ends - starts)
    return fading


def _in_step(change: Floats, change_v: Floats) -> Floats:
    """The voltage's changes, moved by some rows if they plainly answer the current's so much earlier or later."""
    if (np.abs(change) > _STEP).sum() < _LAG_STEPS:
        return change_v
    best, least = change_v, _LAG_CORRELATION * np.linalg.norm(change) * np.linalg.norm(change_v)
    for lag in sorted(range(-_MOST_LAG_ROWS, _MOST_LAG_ROWS + 1), key=abs):
        if (match := abs(change @ (moved := np.roll(change_v, lag)))) > least:
            best, least = moved, _LAG_MARGIN * match
    return best


def _hold_vote(voltage_v: Floats, current: Floats) -> int:
    """The sign of a current that fades at a steady charge voltage, or 0 if the rows are not all such a hold."""
    at_top = any(low < np.median(voltage_v) < high for low, high in _CHARGE_VOLTAGES_V)
    if not at_top or np.ptp(voltage_v) > _HOLD_SPAN_V or len(current) <= _FADE_STEPS:
        return 0
    parts = np.array([part.mean() for part in np.array_split(current, _FADE_STEPS + 1)])
    fades = (np.diff(parts * np.sign(parts[0])) < 0).all() and 0 <= parts[-1] / parts[0] < 0.5 if parts[0] else False
    return int(np.sign(parts[0])) if fades and np.abs(np.diff(current)).max() < 1 - _FADE_RATIO else 0


def _trend_vote(time_s: Floats, voltage_v: Floats, current: Floats) -> int:
    """1 if the voltage keeps rising with the counted charge, -1 if it keeps falling, else 0."""
    steps_s = np.nan_to_num(np.diff(time_s, prepend=time_s[0]), posinf=0.0).clip(0)
    charge = np.cumsum(current * np.minimum(steps_s, np.quantile(steps_s, _PEAK_QUANTILE)))
    if len(charge) < _TREND_ROWS or np.ptp(voltage_v) < _TREND_V or not np.ptp(charge):
        return 0
    correlation = np.corrcoef(charge, voltage_v)[0, 1]
    goes_on = np.ptp(voltage_v[len(charge) // 2 :]) > _LATE_SHARE * np.ptp(voltage_v)
    return int(np.sign(correlation)) if abs(correlation) > _TREND_CORRELATION and goes_on else 0


@dataclass
class Evidence:
    """Votes for and against charge being positive."""

    steps_for: int = 0
    steps_against: int = 0
    answers_against: int = 0
    drifts_for: int = 0
    drifts_against: int = 0
    trends: int = 0
    holds: int = 0
    first_against: int | None = None
    positive: bool = False
    negative: bool = False

    def add(self, chunk: Chunk, rows: Ints, for_verdict: bool = True) -> None:
        """Weigh these rows of one battery. Holds and trends cost time, and say nothing of an unsigned current."""
        voltage_v = chunk.voltage_v[rows]
        rows = rows[np.isfinite(chunk.current_a[rows]) & (voltage_v > 0) & (voltage_v < _ABSURD_V)]
        if len(rows) < 2 or not (scale := np.quantile(np.abs(chunk.current_a[rows]), _PEAK_QUANTILE)):
            return
        count = chunk.counts.get("" if chunk.cell_ids is None else chunk.cell_ids[rows[0]], chunk.cells_in_series)
        current, voltage_v = chunk.current_a[rows] / scale, chunk.voltage_v[rows] / count
        if for_verdict and chunk.cell_voltages_v is not None:  # one failing cell moves the mean, but not the median
            median_v = row_medians(chunk.cell_voltages_v[rows])
            median_v = np.where(np.isnan(median_v), voltage_v, median_v)
            is_polled = (np.diff(median_v) == 0).mean() > (np.diff(voltage_v) == 0).mean() + _STALE_SHARE
            repeats = (np.diff(chunk.cell_voltages_v[rows], axis=0) == 0).all(axis=1).mean()
            voltage_v = voltage_v if is_polled and repeats > _STALE_SHARE else median_v
        if (usual_v := np.median(voltage_v)) > HIGHEST_CELL_V:  # a pack whose count is not known
            voltage_v = voltage_v * _USUAL_CELL_V / usual_v
        elif for_verdict:
            self.holds += _hold_vote(voltage_v, current)
        self.positive |= bool((current > _FLOWING).any())
        self.negative |= bool((current < -_FLOWING).any())
        change = np.diff(current)
        answers_v = _in_step(change, np.diff(voltage_v)) if for_verdict else np.diff(voltage_v)
        steps_s = np.nan_to_num(np.diff(chunk.time_s[rows]), posinf=0.0)
        gaps = steps_s > max(_GAP_STEPS * np.median(steps_s), _SHORTEST_GAP_S)
        # A charger that meets its voltage limit cuts the current while the voltage still rises.
        limited = (np.diff(np.abs(current)) < 0) & (np.abs(current[1:]) > _BEYOND_OFFSET)
        limited &= (current[1:] * current[:-1] > 0) & (
            voltage_v[1:] > np.quantile(voltage_v, _PEAK_QUANTILE) - _HOLD_SPAN_V
        )
        steps = (np.sign(change) * answers_v)[(np.abs(change) > _STEP) & ~(_fading(current) | gaps | limited)]
        self.answers_against -= int(np.sign(steps[np.abs(steps) > _ANSWER_V]).sum())
        self.steps_for += int((steps > 0).sum())
        self.steps_against += int((steps < 0).sum())
        for part in np.split(np.arange(len(rows)), np.flatnonzero(gaps)[:_MOST_STRETCHES] + 1) if for_verdict else ():
            self.trends += _trend_vote(chunk.time_s[rows[part]], voltage_v[part], current[part])
        size = np.abs(current[1:])
        starts, ends = _runs((np.abs(change) <= _STEADY_CHANGE * size) & (size > _STEADY_FLOWING))
        long_enough = ends - starts > _SHORTEST_LEG_ROWS
        starts, ends = _legs(voltage_v, starts[long_enough], ends[long_enough])
        way = np.sign(current[ends])
        drifts_v = (voltage_v[ends] - voltage_v[starts]) * way
        # A rest under a sensor's offset looks like a steady current, but its voltage levels off.
        late_v = (voltage_v[ends] - voltage_v[(starts + ends) // 2]) * way
        drifts_v = drifts_v * (late_v * np.sign(drifts_v) > _LATE_SHARE * np.abs(drifts_v))
        self.drifts_for += int((drifts_v > _CLEAR_DRIFT_V).sum())
        against = starts[(drifts_v < -_CLEAR_DRIFT_V) & (np.abs(current[ends]) > _BEYOND_OFFSET)]
        self.drifts_against += len(against)
        if len(against) and self.first_against is None:
            self.first_against = int(chunk.rows[rows[against[0]]])

    @property
    def unsigned(self) -> bool:
        """The cell was both charged and discharged under a current of one sign."""
        fewer, more = sorted((self.steps_for, self.steps_against))
        drifts, steps = (
            min(self.drifts_for, self.drifts_against) > 0,
            fewer > max(_UNSIGNED_STEPS, _UNSIGNED_SHARE * more),
        )
        return self.positive != self.negative and (drifts or (steps and self.drifts_against > 0))

    @property
    def is_firm(self) -> bool:
        """Whether many steps of the load bear the verdict out, by a margin that an idle battery's noise never has."""
        fewer, more = sorted((self.steps_for, self.steps_against))
        return -self.verdict * self.answers_against > _CONTRARY_STEPS and fewer < _UNSIGNED_SHARE * more

    @property
    def verdict(self) -> int:
        """1 if charge is positive, -1 if discharge is, 0 if the data do not tell. Turning a log round takes more."""
        if self.holds:
            return int(np.sign(self.holds))
        votes_for = self.steps_for + _DRIFT_VOTES * self.drifts_for
        against = self.steps_against + _DRIFT_VOTES * self.drifts_against
        if votes_for > 2 * against:
            return 1
        if against >= 3 * max(votes_for, 1):
            return -1
        return int(np.sign(self.trends)) if self.trends * (votes_for - against) >= 0 else 0


def choose_sign(head: Chunk, directions: Ints, declared: bool, named_discharge: bool, notes: dict[str, str]) -> Sign:
    """Raises `LogError` if the voltage speaks both ways.

    `declared` is for a format that prescribes charge as positive, and `named_discharge` for a header that says
    "discharge".
    """
    current_a = np.nan_to_num(head.current_a)
    flowing = (directions != 0) & (current_a != 0)
    if flowing.any() and not declared:
        agreement = [np.sign(current_a[flowing & (directions == way)]) * way for way in (1, -1)]
        charge, discharge = (each.mean() if len(each) else np.nan for each in agreement)
        if discharge > 0 and not charge < 0:
            return Sign("charge-positive", "as the state column confirms")
        if charge < 0 and (discharge < 0 or (np.isnan(discharge) and (current_a[directions == 0] > 0).any())):
            return Sign("discharge-positive", "as the state column shows")
        return Sign("from-state", "the state column gives the direction")
    evidence = Evidence()
    for _, rows in head.by_cell():
        evidence.add(head, rows)
    if declared:
        if evidence.verdict < 0 and not evidence.unsigned:
            notes["sign"] = "the voltage suggests that discharge is positive, against BDF; see --current-sign"
        return Sign("charge-positive", "as BDF prescribes")
    if evidence.unsigned:
        return Sign("charge-positive", "as written", 0.0)
    peak_a = float(np.quantile(np.abs(current_a), _PEAK_QUANTILE))
    if evidence.verdict:
        reason = "as it fades at a charge voltage" if evidence.holds else "as the voltage's response shows"
        convention = "charge-positive" if evidence.verdict > 0 else "discharge-positive"
        return Sign(convention, reason, math.inf if evidence.is_firm else peak_a)
    if named_discharge and not evidence.negative:
        return Sign("discharge-positive", "as its header says", peak_a)
    if evidence.positive or evidence.negative:
        if evidence.answers_against > _CONTRARY_STEPS:
            raise LogError("the voltage does not show whether charge or discharge is positive; give --current-sign")
        notes["sign"] = "the data do not show the current's sign; if discharge is positive, give --current-sign"
    return Sign("charge-positive", "assumed", 0.0)


def carried(current_a: Floats, directions: Ints) -> Ints:
    """A row that closes a step may have a state of its own (Maccor's O and S) and still that step's current."""
    closing = (directions[1:] == 0) & np.isclose(current_a[1:], current_a[:-1], rtol=_STEP, atol=0)
    return np.concatenate((directions[:1], np.where(closing, directions[:-1], directions[1:])))


def signed(current_a: Floats, directions: Ints, sign: str) -> Floats:
    """The current with charge positive, from one that is written by the convention `sign`."""
    if sign == "from-state":
        return np.where(directions == 0, current_a, np.abs(current_a) * directions) + 0.0
    return 0.0 - current_a if sign == "discharge-positive" else current_a
