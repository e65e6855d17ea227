"""The call that advances what ages, for many batteries."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from estimators.filtering.compiled import Record, Records, compiled, internal
from estimators.flags import Flag
from estimators.health import curves, pulses
from estimators.health.ageing import capacity, digest, discharges, learning
from estimators.health.ageing.discharges import Ends, Watched
from estimators.health.ageing.prior import Prior
from estimators.health.ageing.reading import Aged
from estimators.health.ageing.state import AGEING, KNOWN, MEMORY
from estimators.health.evidence import Evidence, Reason
from estimators.interface import SECONDS_PER_HOUR, Floats, Ints, Steps
from estimators.life.history import SECONDS_PER_CYCLE
from estimators.model import Model
from estimators.signals.regimes import REST_RATE, at_rest, equivalent_cycles

INITIAL_STD = 0.02  # of an SoH that someone states: new cells hold a few percent more or less than they are rated for
TEST_STD = 0.01  # of a capacity test, in rated capacities: a tester's sensor, and a few degrees of temperature
UNLOGGED_CYCLES_PER_S = 1 / (24 * SECONDS_PER_HOUR)  # the use that is allowed for since an old test
SAME_RATING = 0.01  # blocks serve a model whose rated capacity is within this share
_CARRYING_STEPS = 12
_MOST_BLOCKS_IN_A_STEP = 3
_WORKSPACE = np.dtype([("jacobian", "f8", (capacity.ORDER,)), ("cross", "f8", (capacity.ORDER,))])
_FULL_CYCLE, _PULSES, _RESTARTED = map(int, (Evidence.FULL_CYCLE, Evidence.PULSES, Flag.RESTARTED))


class Memories(Protocol):
    """A row for each battery, as in an array. Few batteries close a block in any one call, and only those are read."""

    def __getitem__(self, batteries: Ints, /) -> Floats: ...
    def __setitem__(self, batteries: Ints, rows: Floats, /) -> None: ...


class Followed(NamedTuple):
    aged: Aged
    cycles: Floats
    """For each step, the equivalent cycles so far."""
    watched: Watched


class AgeingTracker:
    """Its state is an `AGEING` record, then the recorders of the model's curves and pulses, if it has any.

    Raises:
        ModelError: The model's circuit or health part is damaged.
    """

    record_size, memory_size = AGEING.itemsize // 8, -(-MEMORY.itemsize // 8)

    def __init__(self, model: Model) -> None:
        part, self._fits = model.parts.get("health"), "circuit" in model.parts
        self.prior, self._ends = Prior.of(model), Ends.of(model)
        self._curves, self._pulses = curves.Curves.of(part, model.capacity_ah), pulses.Pulses.of(part)
        self._first_pulse = self.record_size + curves.SIZE * bool(len(self._curves.windows))
        self.state_size = self._first_pulse + (pulses.SIZE + 1) * bool(len(self._pulses.currents_a))
        self._key, self._new = float(int(model.fingerprint, 16)), np.zeros(self.state_size)
        record, waits = record_of(self._new), len(self._pulses.currents_a) and not self._fits
        record["model"], record["rated_ah"] = self._key, model.capacity_ah
        record["known"]["reason"] = Reason.NO_CHECKUP if waits else Reason.NO_KNOWN_SOC
        self._read(record, None, 0.0, 0.0, 0)

    def start(self, count: int = 1, initial_soh: ArrayLike = math.nan) -> Floats:
        """The states of new batteries, with the SoH that each is said to have, or NaN. Their memories are zeros."""
        states, stated = np.tile(self._new, (count, 1)), np.broadcast_to(initial_soh, count)
        for number in np.flatnonzero(~np.isnan(stated)):
            self._read(record_of(states[number]), capacity.STATED, stated[number], INITIAL_STD, 0)
        return states

    def adopt(self, state: Floats, memory: Floats) -> Floats:
        """A battery's state from that on any model. Its `memory` is changed in place.

        On another model it keeps its capacity and its blocks, and the shape is fitted anew.
        """
        adopted = self._new.copy()
        adopted[: self.record_size] = state[: self.record_size]
        record = record_of(adopted)
        if record["model"] != self._key:
            ratio, known = record["rated_ah"] / self._ends.rated_ah, record["known"]
            if abs(ratio - 1) > SAME_RATING:
                memory[:], record["block"] = 0.0, np.zeros((), digest.OPEN_BLOCK)
            record["model"] = self._key
            record["rated_ah"] = self._ends.rated_ah
            record["referenced"] = 0
            record["until_fit"] = 0
            known["found"] = known["gain"] = known["shaped"] = known["passed"] = known["family"] = record[
                "provisional"
            ] = 0
            self.carry(adopted, ratio * known["capacity"], ratio * known["capacity_std"], int(known["evidence"]))
        return adopted

    def carry(self, state: Floats, soh: float, std: float, evidence: int) -> None:
        """Make this the state's figure, in place. It has what batteries in use are like in it already."""
        record, reading, reading_std = record_of(state), soh, std
        source = next((source for source, bits in enumerate(learning.EVIDENCE) if evidence & bits), None)
        for _ in range(_CARRYING_STEPS):
            self._read(record, source, reading, reading_std, evidence)
            reading += soh - record["known"]["capacity"]
            reading_std = min(reading_std * std / record["known"]["capacity_std"], max(learning.WORST_STD, std))
        if evidence:
            record["known"]["counted"], record["known"]["counted_std"] = soh, std

    def take_test(self, state: Floats, capacity_ah: float, age_s: float) -> None:
        """Read a capacity that was measured so long ago, in place. It overrules a figure that it contradicts."""
        soh, std = _aged(capacity_ah / self._ends.rated_ah, TEST_STD, max(age_s, 0.0) * UNLOGGED_CYCLES_PER_S)
        _take_test(self.prior, record_of(state), np.zeros(1, _WORKSPACE)[0], soh, std)

    def take_initial_soh(self, state: Floats, soh: float) -> None:
        """Read the SoH at the first sample, in place, unless the samples have given a figure since."""
        record = record_of(state)
        if not record["known"]["evidence"] & ~int(Evidence.INITIAL_SOH):
            self._read(record, capacity.STATED, *_aged(soh, INITIAL_STD, float(record["age_cycles"])), 0)

    def _read(self, record: Record, source: int | None, reading: float, std: float, evidence: int) -> None:
        """Forget the capacity, and take one reading, if there is a source."""
        work = np.zeros(1, _WORKSPACE)[0]
        _restart(self.prior, record, work, -1 if source is None else source, float(reading), float(std), evidence)

    def follow(self, states: Floats, memories: Memories, steps: Steps) -> Followed:
        """Advance `states` and `memories` in place."""
        own, count = np.ascontiguousarray(states[:, : self.record_size]), len(steps.dt_s)
        records, watched = own.reshape(-1).view(AGEING), Watched._make(np.zeros((len(Watched._fields), count)))
        blocks, ends = np.empty((_MOST_BLOCKS_IN_A_STEP * count, digest.COLUMNS)), np.empty(count + 1, np.int64)
        _watch(records, self._ends, steps, self._fits, watched, blocks, ends)
        # Loops of their own, so that a model without ageing data never waits for them to compile.
        if len(self._curves.windows):
            curves.read(states, self.record_size, self._curves, steps, watched)
        if len(self._pulses.currents_a):
            pulses.read(states, self._first_pulse, self._pulses, REST_RATE * self._ends.rated_ah, steps, watched)

        closing = np.flatnonzero(ends[steps.bounds[1:]] > ends[steps.bounds[:-1]])
        rows = memories[closing] if len(closing) else np.zeros((0, self.memory_size))
        known = np.zeros(len(states) + min(ends[-1] + np.count_nonzero(watched.evidence), count), KNOWN)
        found = Followed(Aged(known, np.empty(count, np.int64)), np.empty(count), watched)
        work = np.zeros(1, _WORKSPACE)
        _learn(
            self.prior, self._ends.rated_ah, records, rows.reshape(-1).view(MEMORY), work, steps, blocks, ends, found
        )
        if len(closing):
            memories[closing] = rows
        states[:, : self.record_size] = own
        return found

    def follow_new(self, steps: Steps) -> Followed:
        """For one battery that has not been seen before."""
        return self.follow(self.start(), np.zeros((1, self.memory_size)), steps)


def _aged(soh: float, std: float, cycles: float) -> tuple[float, float]:
    """What an SoH of so many cycles ago says of today's."""
    fade = capacity.USUAL_FADE * cycles
    std = math.sqrt(std**2 + capacity.WALK**2 * cycles + fade**2)
    return max(soh + fade, capacity.LEAST_CAPACITY), min(std, learning.WORST_STD)


def record_of(state: Floats) -> Record:
    """The `AGEING` record in one battery's state. It shares that memory."""
    return state[: AgeingTracker.record_size].view(AGEING)[0]


@internal
def _restart(prior: Prior, state: Record, work: Record, source: int, reading: float, std: float, evidence: int) -> None:
    capacity.reopen(state.filter, prior.new if source < 0 else reading)
    if source >= 0:
        learning.take_reading(state, work, source, reading, std, evidence)
    learning.describe(prior, state)


@internal
def _take_test(prior: Prior, state: Record, work: Record, soh: float, std: float) -> None:
    readings = state.known.readings
    learning.take_reading(state, work, capacity.COUNTED, soh, std, _FULL_CYCLE)
    if state.known.readings == readings:
        _restart(prior, state, work, capacity.COUNTED, soh, std, _FULL_CYCLE)
    learning.describe(prior, state)


@internal
def _watch(
    records: Records, ends: Ends, steps: Steps, fits: bool, watched: Watched, blocks: Floats, closed: Ints
) -> None:
    """Fill `watched`. Step k closes the `blocks` from `closed[k]` to `closed[k + 1]`."""
    closed[0] = 0
    for number in range(len(records)):
        state = records[number]
        discharge = state.discharge
        for step in range(steps.bounds[number], steps.bounds[number + 1]):
            closed[step + 1] = digest.thin(state.block, steps, step, ends.rated_ah, blocks, closed[step]) if fits else 0
            watched.unlogged[step] = state.block.unlogged
            counted_ah, std_ah, hours = discharges.follow(discharge, ends, steps, step)
            if counted_ah:
                watched.reading_ah[step], watched.reading_std_ah[step] = counted_ah, std_ah
                watched.reading_hours[step], watched.evidence[step] = hours, _FULL_CYCLE
            state.rated_cycles += equivalent_cycles(steps.charge_ah[step], ends.rated_ah)
            watched.depth_ah[step] = discharges.depth_ah(discharge, ends.rated_ah)
            watched.rated_cycles[step] = state.rated_cycles
            watched.steady_s[step], watched.steady_c[step] = discharge.steady_s, discharge.steady_c
            watched.step_ohm[step] = discharges.step_ohm(discharge)


@compiled
def _learn(
    prior: Prior, rated_ah: float, records: Records, memories: Records, works: Records, steps: Steps, blocks: Floats,
    closed: Ints, found: Followed,
) -> None:  # fmt: skip
    """`memories` are those of the batteries that close a block.

    Each record's `block` and `discharge` are at the batch's end already, so only `watched` may be read of them.
    """
    filled, memory, ((known, places), cycles, watched) = len(records), -1, found
    for number in range(len(records)):
        state, first, end, place = records[number], steps.bounds[number], steps.bounds[number + 1], number
        known[number], memory = state.known, memory + (closed[end] > closed[first])
        for step in range(first, end):
            moved = (
                0.0 if at_rest(steps.current_a[step], rated_ah) else equivalent_cycles(steps.charge_ah[step], rated_ah)
            )
            state.cycles += moved / state.known.capacity
            aged = moved + steps.dt_s[step] * (1 / SECONDS_PER_CYCLE)
            state.filter.cycles, state.age_cycles = state.filter.cycles + aged, state.age_cycles + aged
            if closed[step + 1] > closed[step] or watched.evidence[step]:
                if steps.flags[step] & _RESTARTED and not state.filter.weights[capacity.STATED]:
                    capacity.reopen(state.filter, prior.new)  # the current had been read with the wrong sign or unit
                state.unlogged = watched.unlogged[step]
                if watched.evidence[step]:
                    _take_reading(prior, state, works[0], rated_ah, watched, step)
                for block in range(closed[step], closed[step + 1]):
                    learning.take_block(prior, state, memories[memory], works[0], blocks[block])
                learning.describe(prior, state)
                known[filled], place, filled = state.known, filled, filled + 1
            places[step], cycles[step] = place, state.cycles


@internal
def _take_reading(prior: Prior, state: Record, work: Record, rated_ah: float, watched: Watched, step: int) -> None:
    evidence = int(watched.evidence[step])
    source = capacity.COUNTED if evidence == _FULL_CYCLE else capacity.PULSES if evidence == _PULSES else capacity.CURVE
    reading = watched.reading_ah[step] / rated_ah + state.known.offset * watched.reading_hours[step]
    std = math.hypot(watched.reading_std_ah[step] / rated_ah, prior.calibration.count_std * (evidence == _FULL_CYCLE))
    learning.take_reading(state, work, source, reading, std, evidence)
