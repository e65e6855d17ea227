"""State of health and remaining life from a stream: find the evidence, merge it by its uncertainty, and forecast."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.errors import DataError, StateError
from estimators.filtering.compiled import compiled, inlined
from estimators.health import curves, life, pulses
from estimators.health.capacity import CapacityTracker, Track, alike
from estimators.health.capacity_filter import drift_variance, faded
from estimators.health.curves import Curves
from estimators.health.estimates import HealthEstimates
from estimators.health.evidence import Evidence, Reason
from estimators.health.field.resistance import Resistances, ResistanceTracker
from estimators.health.field.tracker import FieldTracker
from estimators.health.life import END_OF_LIFE, Ageing, LifeTracker
from estimators.health.pulses import Pulses
from estimators.health.regression import predict
from estimators.interface import Floats, Ints, Samples, Steps
from estimators.model import Model
from estimators.signals import Rows, Screen
from estimators.signals.regimes import LOAD_STEP_H, REST_RATE

STATE_VERSION = 2
_VERSION_1_SIZES = (199, 221, 363)
"""Its length alone tells such a row. Its history is wide, and what depends on the fit follows the first length."""

_LONGEST_STEP_S = 35  # between two samples that give a resistance: cyclers log every 30 s
_STEP_MEMORY, _STEP_FORGETTING_S = 0.98, 200  # what is kept at each load step, less its interval over this time
_ENERGY_STD_SHARE = 0.06  # of the fade: wear also shifts the mean voltage, and some came before the first sample
_NAMED_SHARE = 0.05  # a source with less of the weight is not named as evidence

# A state is these slots, the outlook on life, the sources, the history, the screen's, the tracker's, the rate of use,
# and whether the field's filters follow. Then come those, the curves and the pulses, and last the entropy method's, as
# far as the model has them.
(
    _SEEN,
    _VOLTAGE,
    _CURRENT,
    _STEP_PRODUCT,
    _STEP_SQUARE,
    _CYCLES,
    _FADE,
    _WAITING,  # 0 before any SoC is known, 1 after, or else a `Reason`, which all lie above those
    _CAPACITY,
    _VARIANCE,
    _EVIDENCE,
    _MERGED_CYCLES,
    _OUTLOOK,
) = range(13)
_SOURCES = _OUTLOOK + life.OUTLOOK_SIZE
_SOURCE_COUNT, _SOURCE_SIZE = 3, 4
_SOURCE_CAPACITY, _SOURCE_VARIANCE, _SOURCE_CYCLES, _SOURCE_EVIDENCE = range(_SOURCE_SIZE)
_HISTORY = _SOURCES + _SOURCE_COUNT * _SOURCE_SIZE
_COUNTED, _CURVE, _PULSE = range(_SOURCES, _HISTORY, _SOURCE_SIZE)
_SCREEN = _HISTORY + life.HISTORY_SIZE
_TRACKER = _SCREEN + Screen.state_size
_USE = _TRACKER + CapacityTracker.state_size
_HAS_FIELD = _USE + life.USE_SIZE
_FIELD = _HAS_FIELD + 1
_RESISTANCE = _FIELD + FieldTracker.state_size
_FIELD_END = _RESISTANCE + ResistanceTracker.state_size

_DISCHARGE_CURVE, _CHARGE_CURVE, _PULSES = (
    int(bit) for bit in (Evidence.DISCHARGE_CURVE, Evidence.CHARGE_CURVE, Evidence.PULSES)
)
_NO_KNOWN_SOC, _ONE_KNOWN_SOC, _NO_CHECKUP = (
    int(code) for code in (Reason.NO_KNOWN_SOC, Reason.ONE_KNOWN_SOC, Reason.NO_CHECKUP)
)


class _Merged(NamedTuple):
    """For each sample, the columns of `HealthEstimates` that `_merge` fills, and what else remaining life needs."""

    soh: Floats
    soh_std: Floats
    capacity_ah: Floats
    resistance_ohm: Floats
    equivalent_cycles: Floats
    evidence: Ints
    reason: Ints
    updated: NDArray[np.bool_]
    fresh: NDArray[np.bool_]
    adopted: NDArray[np.bool_]
    cycles_per_day: Floats


class _Learned(NamedTuple):
    """For each step, what a curve or a pulse that it completed says of the capacity; zeros if none did."""

    capacity_ah: Floats
    std_ah: Floats
    evidence: Floats


_MERGED_TYPES = {"evidence": np.int64, "reason": np.int64, "updated": np.bool_, "fresh": np.bool_, "adopted": np.bool_}


class HealthEstimator:
    """Health on one model, for any number of cells. Results do not depend on how samples are batched.

    Args:
        model: Any model. One fitted on ageing logs or check-ups gives more kinds of evidence and a better forecast.
            One from `with_entropy` gives that method's SoH and forecast in their place.
        end_of_life: The SoH that remaining life is counted to, as a fraction.

    Attributes:
        families: Those that the model weighs, where it has several, as in `Estimator`; none for any other model.
        state_size: The length of a cell's state.
        layout: Equal layouts mean that a saved state can be used whole; any other goes through `adopt`.

    Raises:
        DataError: `end_of_life` is not between 0 and 1.
        ModelError: The model's circuit or health part is damaged.
    """

    def __init__(self, model: Model, end_of_life: float = END_OF_LIFE) -> None:
        self.model, self.end_of_life = model, end_of_life
        part = model.parts.get("health")
        self._screen, self._tracker = Screen(model), CapacityTracker(model)
        self._curves, self._pulses = Curves.of(part, model.capacity_ah), Pulses.of(part)
        self._life = LifeTracker(model, end_of_life)
        self._field = FieldTracker(model) if "circuit" in model.parts else None
        self._resistance = self._field and ResistanceTracker(self._field)
        self.families = model.families
        self.state_size = self._curve_state = _FIELD_END if self._field else _FIELD
        if len(self._pulses.currents_a):
            self.state_size += curves.SIZE + pulses.SIZE
        elif len(self._curves.windows):
            self.state_size += curves.SIZE
        self._entropy = None
        if "entropy" in model.parts:
            from estimators.health.paper.tracker import EntropyTracker  # which needs scipy, and that is slow to load

            self._entropy = EntropyTracker(model, end_of_life)
            self.state_size += self._entropy.state_size
        self.layout = f"health/{STATE_VERSION}/{self.state_size}/{end_of_life:g}/{model.fingerprint}"

    def __repr__(self) -> str:
        return f"<HealthEstimator to SoH {self.end_of_life:g} on {self.model!r}>"

    def start(self, count: int = 1) -> Floats:
        """The states of `count` new cells: an array of `count` by `state_size`."""
        return np.zeros((count, self.state_size))

    def adopt(self, state: Floats) -> Floats:
        """Carry a cell over from any other model, end of life or release.

        Args:
            state: Its one row there.

        Returns:
            Its row here. It keeps its figures and its history. A curve or pulse under way is lost, and on another
            model so is what had been learned of how the cell differs from the old one.

        Raises:
            StateError: `state` is not one row of finite numbers, or too short to be a health state.
        """
        kept = _FIELD
        if state.ndim == 1 and len(state) in _VERSION_1_SIZES:
            before, history, after = np.split(
                state[: _VERSION_1_SIZES[0]], [_HISTORY, _HISTORY + life.WIDE_HISTORY_SIZE]
            )
            state, kept = np.concatenate((before, life.narrowed(history), after)), _USE
        if state.ndim == 1 and len(state) > kept == _FIELD and state[_HAS_FIELD] and self._field:
            kept = _FIELD_END
        if state.ndim != 1 or len(state) < kept or not np.isfinite(state).all():
            raise StateError(f"a health state is one row of at least {kept} finite numbers, not {state.shape}")
        adopted = np.zeros(self.state_size)
        adopted[:kept] = state[:kept]
        adopted[_HAS_FIELD] = kept == _FIELD_END
        adopted[_SEEN] = 0.0  # so that the next sample forecasts and reports afresh
        if self._entropy:
            self._entropy.adopt(state, adopted)
        return adopted

    def step(self, states: Floats, samples: Samples, families: Ints | None = None) -> tuple[Floats, HealthEstimates]:
        """Advance each cell by its run of samples. Faulty samples are set aside, and raise nothing.

        Args:
            states: A row for each cell of `samples`, from `start`, `adopt` or an earlier step. It is left unchanged.
            samples: The cells' next samples, in s, V, A and °C.
            families: Read only on a model that has several: for each sample, its battery's as an index into
                `families`, or -1 for the same as before. `Stepped.sample_families` gives them.

        Returns:
            The new states, and a row of figures for every sample.

        Raises:
            StateError: `states` is not cells by `state_size`.
            DataError: `families` has not one index for each sample.
        """
        return self.advance(states, samples, families)[:2]

    def advance(
        self, states: Floats, samples: Samples, families: Ints | None = None
    ) -> tuple[Floats, HealthEstimates, Steps, Rows]:
        """As `step`, and also what the screen made of the samples, so that others need not screen them again."""
        shape, size = (len(samples.bounds) - 1, self.state_size), len(samples.time_s)
        if states.shape != shape:
            raise StateError(f"health needs states of shape {shape} for these samples, not {states.shape}")
        states = np.array(states, np.float64, order="C")
        steps, rows = self._screen.sort(states[:, _SCREEN:_TRACKER], samples)
        track = self._tracker.track(states[:, _TRACKER:_USE], steps)
        reasons, resistances = self._follow(states, samples, steps, track, families)
        learned = _Learned(*np.zeros((len(_Learned._fields), len(steps.dt_s))))
        # Loops of their own, so that a model without ageing data never waits for them to compile.
        if len(self._curves.windows):
            _read_curves(states, self._curve_state, self._curves, steps, track, learned)
        if len(self._pulses.currents_a):
            first, rest_a = self._curve_state + curves.SIZE, REST_RATE * self.model.capacity_ah
            _read_pulses(states, first, self._pulses, rest_a, steps, track.cycles, learned)
        merged = _Merged._make(np.empty(size, _MERGED_TYPES.get(name, np.float64)) for name in _Merged._fields)
        waiting = _NO_KNOWN_SOC if "circuit" in self.model.parts or not len(self._pulses.currents_a) else _NO_CHECKUP
        _merge(states, self.model.capacity_ah, waiting, samples.bounds, steps, track, reasons, learned, merged)
        ageing = Ageing(
            merged.equivalent_cycles, merged.soh, merged.soh_std, merged.fresh, merged.adopted, merged.cycles_per_day
        )
        left = self._life.track(states[:, _OUTLOOK:_SOURCES], states[:, _HISTORY:_SCREEN], samples.bounds, ageing)
        columns = merged._asdict() | left
        if self._entropy:
            columns |= self._entropy.advance(
                states[:, -self._entropy.state_size :], samples.bounds, steps, track, columns
            )
        if resistances:
            soh, share = columns["soh"], resistances.energy_share
            columns |= resistances._asdict()
            columns["soh_energy"] = share * soh
            columns["soh_energy_std"] = np.hypot(share * columns["soh_std"], _ENERGY_STD_SHARE * (1 - soh))
        return states, HealthEstimates.of(columns), steps, rows

    def _follow(
        self, states: Floats, samples: Samples, steps: Steps, track: Track, families: Ints | None
    ) -> tuple[Ints, Resistances | None]:
        """Run the field's filters, which put their capacity into `track`. Gives each step's reason too, or 0."""
        if not (self._field and self._resistance):
            return np.zeros(len(steps.rows), np.int64), None
        chosen = np.full(len(steps.rows), -1 if self.families else 0)
        if self.families and families is not None:
            given = np.asarray(families, np.int64)
            if given.shape != samples.time_s.shape or (given >= len(self.families)).any():
                raise DataError(f"families must give each sample an index into {self.families}, or -1")
            chosen = given[steps.rows]
        states[:, _HAS_FIELD] = 1.0
        followed = self._field.refine(states[:, _FIELD:_RESISTANCE], steps, track, chosen)
        return followed.reason, self._resistance.track(
            states[:, _RESISTANCE:_FIELD_END], samples.bounds, steps, followed
        )


@compiled
def _read_curves(states: Floats, start: int, model: Curves, steps: Steps, track: Track, learned: _Learned) -> None:
    """Put a capacity, its standard deviation and its kind of evidence into `learned` where a window is complete."""
    windows = model.windows
    for cell in range(len(states)):
        state = states[cell, start : start + curves.SIZE]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            current_a = steps.current_a[step]
            passed = curves.follow(
                state, model.grid, steps.voltage_v[step], current_a, steps.charge_ah[step], track.depth_ah[step],
                track.steady_s[step],
            )  # fmt: skip
            for index in range(len(windows) if passed >= 0 else 0):
                first = int(windows[index, curves.FIRST])
                usual = alike(
                    current_a, track.steady_c[step], windows[index, curves.CURRENT], windows[index, curves.TEMPERATURE]
                )
                if usual and windows[index, curves.LAST] == passed and state[curves.EARLIEST] <= first:
                    capacity_ah, std_ah = predict(model.regressions, index, curves.curve_features(state, first, passed))
                    if std_ah < (learned.std_ah[step] or math.inf):
                        learned.capacity_ah[step], learned.std_ah[step] = capacity_ah, std_ah
                        learned.evidence[step] = _CHARGE_CURVE if current_a > 0 else _DISCHARGE_CURVE


@compiled
def _read_pulses(
    states: Floats, start: int, model: Pulses, rest_a: float, steps: Steps, cycles: Floats, learned: _Learned
) -> None:
    for cell in range(len(states)):
        state, last_v = states[cell, start:], states[cell, _VOLTAGE]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            if pulses.watch(
                state, model.currents_a, model.step_s, rest_a, steps.dt_s[step], last_v, steps.voltage_v[step],
                steps.current_a[step], steps.temperature_c[step],
            ):  # fmt: skip
                capacity_ah, std_ah = pulses.finish(state, model, cycles[step])
                if std_ah < math.inf:
                    learned.capacity_ah[step], learned.std_ah[step], learned.evidence[step] = (
                        capacity_ah,
                        std_ah,
                        _PULSES,
                    )
            last_v = steps.voltage_v[step]


@compiled
def _merge(
    states: Floats, rated_ah: float, waiting: int, bounds: Ints, steps: Steps, track: Track, reasons: Ints,
    learned: _Learned, merged: _Merged,
) -> None:  # fmt: skip
    for cell in range(len(states)):
        state, step = states[cell], steps.bounds[cell]
        for row in range(bounds[cell], bounds[cell + 1]):
            due, fresh = state[_SEEN] == 0, False
            if step < steps.bounds[cell + 1] and steps.rows[step] == row:
                due |= math.floor(track.cycles[step]) > state[_CYCLES]
                due |= _measure_resistance(
                    state, rated_ah, steps.dt_s[step], steps.voltage_v[step], steps.current_a[step]
                )
                life.note_use(state, _USE, steps.dt_s[step], track.cycles[step] - state[_CYCLES])
                state[_CYCLES], state[_FADE] = track.cycles[step], track.fade_ah[step]
                state[_WAITING] = reasons[step] or int(not math.isnan(track.depth_ah[step]))
                if track.evidence[step]:
                    fresh = _offer(
                        state, rated_ah, _COUNTED, track.capacity_ah[step], track.std_ah[step], track.evidence[step]
                    )
                if learned.evidence[step]:
                    source = _PULSE if learned.evidence[step] == _PULSES else _CURVE
                    fresh |= _offer(
                        state, rated_ah, source, learned.capacity_ah[step], learned.std_ah[step], learned.evidence[step]
                    )
                step += 1
            adopted = state[_SEEN] == 0 and state[_EVIDENCE] > 0
            if fresh or adopted:
                _conclude(state, rated_ah)
            merged.fresh[row], merged.adopted[row] = fresh, adopted
            state[_SEEN], merged.updated[row] = 1.0, due or fresh
            cycles, known = state[_CYCLES], state[_EVIDENCE] > 0
            capacity_ah = faded(state[_CAPACITY], cycles - state[_MERGED_CYCLES], state[_FADE]) if known else math.nan
            variance = state[_VARIANCE] + drift_variance(cycles - state[_MERGED_CYCLES], state[_FADE], rated_ah)
            merged.soh[row], merged.capacity_ah[row] = capacity_ah / rated_ah, capacity_ah
            merged.soh_std[row] = math.sqrt(variance) / rated_ah if known else math.nan
            measured = state[_STEP_PRODUCT] > 0
            merged.resistance_ohm[row] = state[_STEP_PRODUCT] / state[_STEP_SQUARE] if measured else math.nan
            merged.equivalent_cycles[row] = cycles
            merged.cycles_per_day[row] = life.cycles_per_day(state, _USE)
            merged.evidence[row] = int(state[_EVIDENCE])
            lack = int(state[_WAITING])
            merged.reason[row] = 0 if known else waiting if lack == 0 else _ONE_KNOWN_SOC if lack == 1 else lack


@inlined
def _measure_resistance(state: Floats, rated_ah: float, dt_s: float, voltage_v: float, current_a: float) -> bool:
    """Least squares through the last fifty or so current steps. True when that first gives a figure."""
    jump_v, jump_a, unknown = voltage_v - state[_VOLTAGE], current_a - state[_CURRENT], state[_STEP_PRODUCT] <= 0
    if state[_VOLTAGE] and 0 < dt_s <= _LONGEST_STEP_S and abs(jump_a) > rated_ah / LOAD_STEP_H and jump_v * jump_a > 0:
        # A cycler's few steps a cycle are worth more each than a drive's many, so long intervals forget faster.
        kept = _STEP_MEMORY - dt_s / _STEP_FORGETTING_S
        state[_STEP_PRODUCT] = kept * state[_STEP_PRODUCT] + jump_v * jump_a
        state[_STEP_SQUARE] = kept * state[_STEP_SQUARE] + jump_a**2
    state[_VOLTAGE], state[_CURRENT] = voltage_v, current_a
    return unknown and state[_STEP_PRODUCT] > 0


@inlined
def _offer(state: Floats, rated_ah: float, source: int, capacity_ah: float, std_ah: float, evidence: float) -> bool:
    """Replace a source's figure. Windows of one curve share their errors, so of those the best is kept."""
    age = state[_CYCLES] - state[source + _SOURCE_CYCLES]
    held = state[source + _SOURCE_VARIANCE] + drift_variance(age, state[_FADE], rated_ah)
    if source == _CURVE and state[source + _SOURCE_EVIDENCE] and age < 1 and held < std_ah**2:
        return False
    state[source + _SOURCE_CAPACITY], state[source + _SOURCE_VARIANCE] = capacity_ah, std_ah**2
    state[source + _SOURCE_CYCLES], state[source + _SOURCE_EVIDENCE] = state[_CYCLES], evidence
    return True


@compiled
def _conclude(state: Floats, rated_ah: float) -> None:
    """Merge the sources by their inverse variances, each grown with its age."""
    cycles, weights, capacities_ah = state[_CYCLES], np.zeros(_SOURCE_COUNT), np.zeros(_SOURCE_COUNT)
    total = mean = scatter = 0.0
    for index in range(_SOURCE_COUNT):
        source = _SOURCES + _SOURCE_SIZE * index
        if state[source + _SOURCE_EVIDENCE]:
            age = cycles - state[source + _SOURCE_CYCLES]
            weights[index] = 1 / (state[source + _SOURCE_VARIANCE] + drift_variance(age, state[_FADE], rated_ah))
            capacities_ah[index] = faded(state[source + _SOURCE_CAPACITY], age, state[_FADE])
            total, mean = total + weights[index], mean + weights[index] * capacities_ah[index]
    mean, evidence = mean / total, 0
    for index in range(_SOURCE_COUNT):
        share = weights[index] / total
        scatter += share * (1 - share) * (capacities_ah[index] - mean) ** 2
        evidence |= int(state[_SOURCES + _SOURCE_SIZE * index + _SOURCE_EVIDENCE]) if share > _NAMED_SHARE else 0
    # Sources that disagree are worse than they claim.
    variance = max(1 / total, scatter)
    state[_CAPACITY], state[_VARIANCE], state[_EVIDENCE], state[_MERGED_CYCLES] = mean, variance, evidence, cycles
