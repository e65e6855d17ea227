"""One hidden layer over delayed measurements and fed-back SoC (the paper's equation 4), and its training."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.filtering.compiled import compiled, inlined, internal
from estimators.interface import Floats

UNITS = 5
DELAYS = 2
MEASURED = 2 * (1 + DELAYS)
"""Voltage and current, each with its past."""
# The weights, in one row: for each unit those of its measurements, its two feedbacks, its bias and its output.
_FEEDBACK, _BIAS, _OUTPUT, _UNIT_SIZE = MEASURED, MEASURED + 2, MEASURED + 3, MEASURED + 4
WEIGHTS = UNITS * _UNIT_SIZE + 1

_FEEDBACK_SCALE = 3.0  # with the centre, gives the fed-back SoC about the variance of the scaled measurements
_FEEDBACK_CENTRE = 0.5
LOOP_GAIN = 0.025
"""In closed-loop training, the share of the network's correction that each step takes."""
FIRST_WEIGHT_STD = 0.3  # keeps the units off their flat ends at first
_STRAIGHT_SHARE = 1e-3  # a unit whose inputs are scaled down by this is linear to within 1e-7 of SoC
_LEAST_SINGULAR_SHARE = 1e-7  # inputs that vary together more closely than this, as under a steady load, count as one
_DECAY = 2e-7  # the penalty on the squared weights, for each row
_PATIENCE, _LEAST_RUN_PARTS = 6, 3  # training stops after so many rounds with no gain, but not in its first third
_FIRST_DAMPING = 1e-3  # Marquardt's λ, for each row
_DAMPING_UP, _DAMPING_DOWN, _MOST_TRIES = 5, 4, 10  # its factors after a bad step and a good one, and the bad in a row


class TrainingSequence(NamedTuple):
    """Rows in order of time. The feedback is `given` where `opened`, and else follows from the network's output."""

    measured: Floats
    soc: Floats
    moved: Floats
    trail: Floats
    given: Floats
    opened: NDArray[np.bool_]


@inlined
def _activation(weights: Floats, base: int, measured: Floats, soc: float, trail: float) -> float:
    total = weights[base + _BIAS]
    for axis in range(MEASURED):
        total += weights[base + axis] * measured[axis]
    fed_back = weights[base + _FEEDBACK] * (soc - _FEEDBACK_CENTRE) + weights[base + _FEEDBACK + 1] * (
        soc + trail - _FEEDBACK_CENTRE
    )
    return 1 - 2 / (1 + math.exp(2 * (total + _FEEDBACK_SCALE * fed_back)))  # tanh, in a third of its time


@inlined
def _feedback_weight(weights: Floats, base: int) -> float:
    return _FEEDBACK_SCALE * (weights[base + _FEEDBACK] + weights[base + _FEEDBACK + 1])


@internal
def respond(weights: Floats, measured: Floats, soc: float, trail: float) -> tuple[float, float]:
    """The network's SoC, and its derivative by the fed-back one."""
    output, slope = weights[-1], 0.0
    for base in range(0, WEIGHTS - 1, _UNIT_SIZE):
        active = _activation(weights, base, measured, soc, trail)
        output += weights[base + _OUTPUT] * active
        slope += weights[base + _OUTPUT] * (1 - active**2) * _feedback_weight(weights, base)
    return output, slope


@inlined
def differentiate(
    weights: Floats, measured: Floats, soc: float, trail: float, direct: Floats
) -> tuple[float, float, float]:
    """As `respond`, and then the derivative by the earlier feedback alone. Puts those by the weights into `direct`."""
    output, slope, earlier_slope = weights[-1], 0.0, 0.0
    for base in range(0, WEIGHTS - 1, _UNIT_SIZE):
        active = _activation(weights, base, measured, soc, trail)
        inner = weights[base + _OUTPUT] * (1 - active**2)
        output += weights[base + _OUTPUT] * active
        slope += inner * _feedback_weight(weights, base)
        earlier_slope += inner * _FEEDBACK_SCALE * weights[base + _FEEDBACK + 1]
        for axis in range(MEASURED):
            direct[base + axis] = inner * measured[axis]
        direct[base + _FEEDBACK] = inner * _FEEDBACK_SCALE * (soc - _FEEDBACK_CENTRE)
        direct[base + _FEEDBACK + 1] = inner * _FEEDBACK_SCALE * (soc + trail - _FEEDBACK_CENTRE)
        direct[base + _BIAS], direct[base + _OUTPUT] = inner, active
    direct[-1] = 1.0
    return output, slope, earlier_slope


def linear_start(measured: Floats, fed_back: Floats, soc: Floats, rng: np.random.Generator) -> Floats:
    """First weights: one unit is the best linear model, on the straight middle of its tanh, and the others are silent.

    From random weights alone, training would take long to find how to pass SoC through to six decimals.
    """
    # Fitted to the change of SoC, with the two feedbacks as a level and a difference, the problem is well conditioned.
    latest, earlier = fed_back.T
    design = np.column_stack((measured, latest - _FEEDBACK_CENTRE, earlier - latest, np.ones(len(soc))))
    *gains, level, difference, constant = np.linalg.lstsq(design, soc - latest, rcond=_LEAST_SINGULAR_SHARE)[0]
    weights = rng.normal(0, FIRST_WEIGHT_STD, WEIGHTS)
    weights[_OUTPUT::_UNIT_SIZE] = 0.0
    feedbacks = np.array([1 + level - difference, difference]) / _FEEDBACK_SCALE
    weights[:_OUTPUT] = _STRAIGHT_SHARE * np.array([*gains, *feedbacks, 0.0])
    weights[_OUTPUT], weights[-1] = 1 / _STRAIGHT_SHARE, _FEEDBACK_CENTRE + constant
    return weights


@compiled
def errors_and_jacobian(weights: Floats, sequence: TrainingSequence) -> tuple[Floats, Floats]:
    """The errors, and their derivatives by the weights, through the feedback where the loop is closed."""
    errors, jacobian = np.empty(len(sequence.soc)), np.empty((len(sequence.soc), WEIGHTS))
    soc, sensitivity = 0.0, np.zeros(WEIGHTS)
    for row in range(len(errors)):
        soc += sequence.moved[row]
        if sequence.opened[row]:
            soc = sequence.given[row]
            sensitivity[:] = 0.0
        direct = jacobian[row]
        output, slope, _ = differentiate(weights, sequence.measured[row], soc, sequence.trail[row], direct)
        for index in range(WEIGHTS):
            direct[index] += slope * sensitivity[index]
            sensitivity[index] += LOOP_GAIN * (direct[index] - sensitivity[index])
        errors[row] = output - sequence.soc[row]
        soc += LOOP_GAIN * (output - soc)
    return errors, jacobian


def mean_square(weights: Floats, sequence: TrainingSequence) -> float:
    return float(np.mean(errors_and_jacobian(weights, sequence)[0] ** 2))


def levenberg_marquardt(
    weights: Floats,
    linearise: Callable[[Floats], tuple[Floats, Floats]],
    validate: Callable[[Floats], float],
    iterations: int,
    decay: float = _DECAY,
) -> Floats:
    """The weights that did best in validation. Stops when that has not improved for a while.

    `linearise` gives the errors at some weights, and their Jacobian.
    """
    errors, jacobian = linearise(weights)
    penalty, damping, identity = decay * len(errors), _FIRST_DAMPING * len(errors), np.eye(WEIGHTS)
    best, best_score, failures = weights, validate(weights), 0
    for iteration in range(iterations):
        curvature, gradient = jacobian.T @ jacobian, jacobian.T @ errors + penalty * weights
        cost = errors @ errors + penalty * weights @ weights
        for _ in range(_MOST_TRIES):
            trial = weights - np.linalg.solve(curvature + (penalty + damping) * identity, gradient)
            errors, jacobian = linearise(trial)
            if errors @ errors + penalty * trial @ trial < cost:
                break
            damping *= _DAMPING_UP
        else:
            break
        weights, damping, failures = trial, damping / _DAMPING_DOWN, failures + 1
        if (score := validate(weights)) < best_score:
            best, best_score, failures = weights, score, 0
        if failures >= _PATIENCE and iteration > iterations // _LEAST_RUN_PARTS:
            break
    return best
