"""Recognise a check-up's pulses in a stream, and read capacity from their resistance, relaxation and entropy."""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import compiled, inlined
from estimators.health.ageing.discharges import Watched, offer
from estimators.health.entropy import ORDER, TOLERANCE, entropy
from estimators.health.evidence import Evidence
from estimators.health.regression import FEATURES, Regressions, predict
from estimators.interface import Floats, Ints, Steps
from estimators.model import Part
from estimators.signals.regimes import PULSE_REST_S

POINTS = 101
"""A pulse and the rest after it are resampled to this many, from the last sample before it."""
MOST_KINDS = 52
"""Sets of kinds are bits of a float."""
MOST_BLOCKS, ENTROPY, TEMPERATURE, REST_VOLTAGE = 29, 29, 30, 31
CHECKUP_CYCLES = 3.0  # pulses within this many cycles belong to one check-up
_LONGEST_STEP_POINTS = 2.5  # a stream that is sampled more thinly cannot show a pulse's shape
_CURRENT_TOLERANCE = 0.05  # the share by which a current may differ from a kind's, beside half the rest current
_DONE_POINT = POINTS - 1.25  # a quarter of a step before the last point, for a clock's jitter
_MOST_ENTROPY = 5.0  # stands in for an infinite or undefined one
_SHARED_ERROR, _OWN_ERROR = 0.7, 0.3  # shares of a pulse's variance: those of one cell have most of it in common
_JOINT_STD_FACTOR = 1.2  # the whole check-up's regression is preferred unless it claims this many times the error

CANDIDATES, _SECONDS, _RESTED_S, _TEMPERATURE, _SEEN, _BEGAN_CYCLES, _COUNT, _WEIGHT, _SUM, _JOINT = range(10)
_VOLTAGES = _JOINT + FEATURES
SIZE = _VOLTAGES + POINTS
_PULSES = int(Evidence.PULSES)


class Pulses(NamedTuple):
    """A *kind* of pulse is a current profile at one SoC."""

    step_s: float
    coldest_c: float
    warmest_c: float
    currents_a: Floats
    edges: Ints
    """The voltage is averaged between these points: closely after each change of current, then more widely."""
    discriminants: Floats
    """A linear score for each kind, with the constant last. The stream has no SoC, so the shape must tell."""
    joint: Floats
    """Projects each kind's features to its share of the whole check-up's."""
    regressions: Regressions
    """One for each kind, then the whole check-up's."""

    @property
    def length_s(self) -> float:
        """Of a pulse with its rest."""
        return self.step_s * (POINTS - 1)

    @classmethod
    def of(cls, part: Part | None) -> Self:
        if part is None or "pulse_currents_a" not in part.arrays:
            empty = (np.zeros((0, POINTS)), np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros((0, 0, 0)))
            return cls(1.0, 0.0, 0.0, *empty, Regressions.of(None, "", 0))
        currents_a = part.array("pulse_currents_a", None, POINTS)
        edges = part.array("pulse_edges", None, dtype=np.int64)
        kinds, step_s = len(currents_a), part.number("pulse_step_s")
        ordered = edges[0] >= 0 and edges[-1] <= POINTS and (np.diff(edges) > 0).all()
        if not ordered or len(edges) > MOST_BLOCKS + 1 or kinds > MOST_KINDS or step_s <= 0:
            raise ModelError("the model's check-up pulses do not fit together; fit it again")
        return cls(
            step_s,
            part.number("pulse_coldest_c"),
            part.number("pulse_warmest_c"),
            currents_a,
            edges,
            part.array("pulse_discriminants", kinds, FEATURES + 1),
            part.array("pulse_joint", kinds, FEATURES, FEATURES),
            Regressions.of(part, "pulse", kinds + 1),
        )


@inlined
def watch(state: Floats, currents_a: Floats, step_s: float, rest_a: float, dt_s: float, last_v: float, voltage_v: float,
          current_a: float, temperature_c: float) -> bool:  # fmt: skip
    """Follow the current against each kind of pulse. True on the step that completes one."""
    resting = abs(current_a) < rest_a
    if state[CANDIDATES] == 0 and not resting and state[_RESTED_S] >= PULSE_REST_S:
        state[CANDIDATES], state[_SECONDS] = (1 << len(currents_a)) - 1, 0.0
        state[_VOLTAGES], state[_TEMPERATURE] = last_v, temperature_c
    # A stream that opens at rest is taken to have rested.
    state[_RESTED_S] = state[_RESTED_S] + (dt_s if last_v else PULSE_REST_S) if resting else 0.0
    if state[CANDIDATES] == 0:
        return False
    before, after = state[_SECONDS] / step_s, (state[_SECONDS] + dt_s) / step_s
    state[_SECONDS] += dt_s
    candidates = int(state[CANDIDATES]) if after - before <= _LONGEST_STEP_POINTS else 0
    point = int(min(after + 0.5, POINTS - 1))
    for kind in range(len(currents_a)):
        low = high = currents_a[kind, point]
        for near in range(max(point - 1, 0), min(point + 2, POINTS)):
            low, high = min(low, currents_a[kind, near]), max(high, currents_a[kind, near])
        low, high = low - _CURRENT_TOLERANCE * abs(low), high + _CURRENT_TOLERANCE * abs(high)
        if not low - rest_a / 2 < current_a < high + rest_a / 2:
            candidates &= ~(1 << kind)
    state[CANDIDATES] = candidates
    done = after >= _DONE_POINT
    if candidates:
        for passed in range(int(before) + 1, POINTS if done else int(after) + 1):
            share = min((passed - before) / (after - before), 1.0)
            state[_VOLTAGES + passed] = last_v + share * (voltage_v - last_v)
    return done and candidates > 0


@compiled
def pulse_features(voltage_v: Floats, temperature_c: float, edges: Ints) -> Floats:
    features, mean_v, variance = np.zeros(FEATURES), 0.0, 0.0
    for block in range(len(edges) - 1):
        for point in range(edges[block], edges[block + 1]):
            features[block] += (voltage_v[point] - voltage_v[0]) / (edges[block + 1] - edges[block])
    for point in range(POINTS):
        mean_v += voltage_v[point] / POINTS
    for point in range(POINTS):
        variance += (voltage_v[point] - mean_v) ** 2 / POINTS
    disorder = entropy(voltage_v, np.int64(ORDER), TOLERANCE * math.sqrt(variance))  # type: ignore[arg-type]
    features[ENTROPY] = disorder if disorder < _MOST_ENTROPY else _MOST_ENTROPY
    features[TEMPERATURE], features[REST_VOLTAGE] = temperature_c, voltage_v[0]
    return features


@compiled
def read(states: Floats, start: int, pulses: Pulses, rest_a: float, steps: Steps, watched: Watched) -> None:
    """Where a pulse ends, put the reading of its check-up so far into `watched`. The last slot is the last voltage."""
    for cell in range(len(states)):
        state = states[cell, start:]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            if watch(
                state, pulses.currents_a, pulses.step_s, rest_a, steps.dt_s[step], state[SIZE], steps.voltage_v[step],
                steps.current_a[step], steps.temperature_c[step],
            ):  # fmt: skip
                kind, features = identify(state, pulses)
                if pulses.coldest_c <= state[_TEMPERATURE] <= pulses.warmest_c:
                    capacity_ah, std_ah = merge(state, pulses, kind, features, watched.rated_cycles[step])
                    offer(watched, step, capacity_ah, std_ah, _PULSES)
            state[SIZE] = steps.voltage_v[step]


@compiled
def identify(state: Floats, pulses: Pulses) -> tuple[int, Floats]:
    """The kind and the features of the pulse that has just ended. It frees `state` to watch for the next."""
    candidates, state[CANDIDATES] = int(state[CANDIDATES]), 0.0
    features = pulse_features(state[_VOLTAGES:SIZE], state[_TEMPERATURE], pulses.edges)
    best, best_score = 0, -math.inf
    for kind in range(len(pulses.currents_a)):
        score = pulses.discriminants[kind, FEATURES]
        for feature in range(FEATURES):
            score += pulses.discriminants[kind, feature] * features[feature]
        if candidates >> kind & 1 and score > best_score:
            best, best_score = kind, score
    return best, features


@compiled
def merge(state: Floats, pulses: Pulses, kind: int, features: Floats, cycles: float) -> tuple[float, float]:
    """Add a pulse to its check-up: a mean of single pulses at first, and one regression on all once all are there."""
    capacity_ah, std_ah = predict(pulses.regressions, kind, features)
    kinds = len(pulses.currents_a)
    if not std_ah < math.inf:
        return 0.0, math.inf
    if cycles - state[_BEGAN_CYCLES] > CHECKUP_CYCLES or not 0 < state[_COUNT] < kinds:
        for slot in range(_SEEN, _VOLTAGES):
            state[slot] = 0.0
        state[_BEGAN_CYCLES] = cycles
    state[_SEEN] = int(state[_SEEN]) | 1 << kind
    state[_COUNT] += 1
    state[_WEIGHT] += std_ah**-2
    state[_SUM] += capacity_ah * std_ah**-2
    for feature in range(FEATURES):
        for axis in range(FEATURES):
            state[_JOINT + axis] += features[feature] * pulses.joint[kind, feature, axis]
    mean_ah = state[_SUM] / state[_WEIGHT]
    mean_std_ah = math.sqrt((_SHARED_ERROR * state[_COUNT] + _OWN_ERROR) / state[_WEIGHT])
    if state[_SEEN] == (1 << kinds) - 1:
        capacity_ah, std_ah = predict(pulses.regressions, kinds, state[_JOINT:_VOLTAGES])
        if std_ah < _JOINT_STD_FACTOR * mean_std_ah:
            return capacity_ah, std_ah
    return mean_ah, mean_std_ah
