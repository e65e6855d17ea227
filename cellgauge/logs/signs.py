"""Settles what the current's sign means, from the state column or from how the voltage answers."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellgauge.logs.errors import LogError
from cellgauge.logs.plan import Chunk
from estimators.interface import Floats, Ints

_CLEAR_DRIFT_V = 0.25
"""More than a cell relaxes by after a change of load."""


def _legs(voltage_v: Floats, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Runs of steady current, cut where the voltage turns: an unsigned current may reverse without a step."""
    legs: list[tuple[int, int]] = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        run = voltage_v[start : end + 1]
        turns = sorted({start, start + int(run.argmin()), start + int(run.argmax()), end})
        # A lone spike is no turn, so a leg ends short of it.
        legs += [(first + (first > start), last - (last < end)) for first, last in pairwise(turns) if last - first > 4]
    bounds = np.array(legs, np.int64).reshape(-1, 2)
    return bounds[:, 0], bounds[:, 1]


@dataclass
class Evidence:
    """Votes for and against charge being positive."""

    steps_for: int = 0
    steps_against: int = 0
    drifts_for: int = 0
    drifts_against: int = 0
    first_against: int | None = None
    positive: bool = False
    negative: bool = False

    def add(self, chunk: Chunk, rows: Ints) -> None:
        rows = rows[np.isfinite(chunk.current_a[rows]) & (chunk.voltage_v[rows] > 0) & (chunk.voltage_v[rows] < 1e6)]
        if len(rows) < 2 or not (scale := np.quantile(np.abs(chunk.current_a[rows]), 0.99)):
            return
        current, voltage = chunk.current_a[rows] / scale, chunk.voltage_v[rows]
        self.positive |= bool((current > 0.01).any())
        self.negative |= bool((current < -0.01).any())
        change, rise = np.diff(current), np.diff(voltage)
        steps = (change * rise)[np.abs(change) > 0.1]
        self.steps_for += int((steps > 0).sum())
        self.steps_against += int((steps < 0).sum())
        steady = (np.abs(change) <= 0.05 * np.abs(current[1:])) & (np.abs(current[1:]) > 0.02)
        starts, ends = np.flatnonzero(np.diff(steady, prepend=False, append=False)).reshape(-1, 2).T
        starts, ends = _legs(voltage, starts[ends - starts > 4], ends[ends - starts > 4])
        way = np.sign(current[ends]) / max(np.median(voltage) / 4, 1)
        drifts = (voltage[ends] - voltage[starts]) * way
        # A rest under a sensor's offset looks like a steady current, but its voltage levels off.
        late = (voltage[ends] - voltage[(starts + ends) // 2]) * way
        drifts = drifts * (late * np.sign(drifts) > 0.25 * np.abs(drifts))
        self.drifts_for += int((drifts > _CLEAR_DRIFT_V).sum())
        against = starts[(drifts < -_CLEAR_DRIFT_V) & (np.abs(current[ends]) > 0.1)]  # less may be an offset
        self.drifts_against += len(against)
        if len(against) and self.first_against is None:
            self.first_against = int(chunk.rows[rows[against[0]]])

    @property
    def unsigned(self) -> bool:
        """The cell was both charged and discharged under a current of one sign."""
        drifts = min(self.drifts_for, self.drifts_against) > 0
        steps = min(self.steps_for, self.steps_against) > max(20, 0.25 * max(self.steps_for, self.steps_against))
        return self.positive != self.negative and (drifts or (steps and self.drifts_against > 0))

    @property
    def verdict(self) -> int:
        """1 if charge is positive, -1 if discharge is, 0 if the data do not tell."""
        votes_for, against = self.steps_for + 3 * self.drifts_for, self.steps_against + 3 * self.drifts_against
        return 1 if votes_for > 2 * against else -1 if against >= max(3 * votes_for, 3) else 0


def choose_sign(head: Chunk, directions: Ints, declared: bool, notes: dict[str, str]) -> tuple[str, str]:
    """The convention, and the reason for it. `declared` is for a format that prescribes charge as positive."""
    flowing = (directions != 0) & (np.nan_to_num(head.current_a) != 0)
    if flowing.any() and not declared:
        agreement = [np.sign(head.current_a[flowing & (directions == way)]) * way for way in (1, -1)]
        charge, discharge = (each.mean() if len(each) else np.nan for each in agreement)
        if discharge > 0 and not charge < 0:
            return "charge-positive", "as the state column confirms"
        if charge < 0 and discharge < 0:
            return "discharge-positive", "as the state column shows"
        return "from-state", "the state column gives the direction"
    evidence = Evidence()
    for _, rows in head.by_cell():
        evidence.add(head, rows)
    if declared:
        if evidence.verdict < 0 and not evidence.unsigned:
            notes["sign"] = "the voltage suggests that discharge is positive, against BDF; see --current-sign"
        return "charge-positive", "as BDF prescribes"
    if evidence.unsigned:
        return "charge-positive", "as written"
    if evidence.verdict:
        return "charge-positive" if evidence.verdict > 0 else "discharge-positive", "as the voltage's response shows"
    if evidence.positive or evidence.negative:
        if evidence.steps_against > max(10, evidence.steps_for):
            raise LogError("the voltage does not show whether charge or discharge is positive; give --current-sign")
        notes["sign"] = "the data do not show the current's sign; if discharge is positive, give --current-sign"
    return "charge-positive", "assumed"


def carried(current_a: Floats, directions: Ints) -> Ints:
    """A row that closes a step may have a state of its own (Maccor's O and S) and still that step's current."""
    closing = (directions[1:] == 0) & np.isclose(current_a[1:], current_a[:-1], rtol=0.1, atol=0)
    return np.concatenate((directions[:1], np.where(closing, directions[:-1], directions[1:])))


def signed(current_a: Floats, directions: Ints, sign: str) -> Floats:
    if sign == "from-state":
        return np.where(directions == 0, current_a, np.abs(current_a) * directions) + 0.0
    return 0.0 - current_a if sign == "discharge-positive" else current_a
