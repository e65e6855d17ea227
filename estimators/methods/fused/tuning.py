"""The noise levels of the fused estimator's model: one set for fitted models, and one for starters.

`python -m benchmarks.tuning` searches them, on training logs only. docs/fused.md has the equations that they enter.
A span is a change of SoC, and the polarisation is the voltage across the middle and slow branches.
"""

from typing import NamedTuple

from estimators.errors import ModelError
from estimators.model import Part


class Tuning(NamedTuple):
    # The curve's prior, beyond what the library's cells differ by.
    level_v: float
    """The standard deviation of the curve's height, in V."""
    shift: float
    """And of its position along SoC."""
    search_span: float
    """The span over which the curve's error renews itself."""
    learned_curve: float
    """The share of that error that is left however well the estimator of ageing has learned the curve."""

    # The Gauss-Markov bias: what differs from run to run, and so cannot be learned. These add in squares.
    bias_v: float
    """At least this, in V."""
    bias_measured: float
    """Times the error that `fit` measured on logs left out."""
    bias_shift: float
    """As a shift of the curve along SoC."""
    bias_polarisation: float
    """In V for each V of polarisation."""
    bias_novelty: float
    """The same, times the logarithm of the factor by which the resistance is not the model's."""
    bias_scatter: float
    """Times the recent scatter of the innovations: a model that errs in seconds errs over minutes too."""
    bias_hysteresis: float
    """Times the hysteresis, as far as its state is not the one that the curve was measured in."""
    bias_sag: float
    """Times the sag, which is the voltage lost if the particles' surface runs ahead of their bulk."""
    sag_span: float
    """By how much SoC it does, for each V of polarisation."""
    bias_cold_v: float
    """In V for each K below room temperature."""
    bias_extrapolation_v: float
    """In V for each K outside the training logs' temperatures."""
    bias_span: float
    """The span over which the bias renews itself."""
    learned_bias: float
    """The share of the bias that is left once the curve has been learned."""

    # The white noise on a block's mean voltage, set high as neighbouring blocks err alike. These add in squares.
    white_v: float
    """At least this, in V."""
    white_scatter: float
    """Times the recent scatter of the innovations."""
    white_load: float
    """In V for each V of overpotential."""
    white_bias: float
    """Times the bias's standard deviation."""
    white_sag: float
    """Times the sag."""
    shape_trust: float
    """The share of the resistances' slope along SoC that enters the Jacobian."""
    occam: float
    """The power of the likelihood's normalising factor. Below 1, as real errors are smoother than Gauss-Markov ones."""
    found_std: float
    """The standard deviation of SoC below which a search may end."""

    # The factors on the model's resistances: their priors, and their random walks for each root span.
    fast_std: float
    middle_std: float
    slow_std: float
    common_walk: float
    own_walk: float
    """Of the fast and the middle factor, each by itself."""
    slow_walk: float
    polarisation_noise: float
    """The standard deviation of the slowest branch's current, as a share of the load."""
    start_rate_std: float
    """And on meeting a battery under load, in C."""

    # The count.
    offset_probability: float
    """That the current sensor has an offset."""
    usual_probability: float
    """That the scale is 1, to within `usual_scale_std`."""
    usual_scale_std: float
    scale_mean: float
    scale_std: float
    """The scale's prior otherwise: a worn cell, or a sensor's gain error."""
    wide_probability: float
    """That the scale is not even near 1."""

    interval_factor: float
    """Times the posterior's standard deviation."""


RETIRED = {"curve_span"}
"""Settings that a model of release 0.2.0 may have, and that no longer do anything."""


class Tunings(NamedTuple):
    first: Tuning
    learned: Tuning
    """From the time that the estimator of ageing knows the battery's curve and resistances."""


def tunings_of(part: Part) -> Tunings:
    """A starter's if the model allows for another make of cell. Its settings may override any of them."""
    given = [part.settings.get(name, {}) for name in ("tuning", "learned_tuning")]
    if any(not isinstance(each, dict) or each.keys() - {*Tuning._fields, *RETIRED} for each in given):
        raise ModelError(f"the model's setting 'tuning' may only name {', '.join(Tuning._fields)}")
    own, learned = ({name: Part(each).number(name) for name in each.keys() - RETIRED} for each in given)
    first = (STARTER if part.number("make_std") else FITTED)._replace(**own)
    return Tunings(first, first._replace(**(LEARNED if part.number("make_std") else {}) | learned))


FITTED = Tuning(
    level_v=0.0018,
    shift=0.005,
    learned_curve=0.8,
    bias_v=0.0011,
    bias_measured=0.42,
    bias_shift=0.0022,
    bias_polarisation=0.049,
    bias_novelty=0.28,
    bias_scatter=0.55,
    bias_hysteresis=0.75,
    bias_sag=0.75,
    sag_span=0.069,
    bias_cold_v=0.0002,
    bias_extrapolation_v=0.0005,
    bias_span=0.06,
    search_span=0.36,
    learned_bias=1.0,
    white_v=0.0071,
    white_scatter=2.8,
    white_load=0.11,
    white_bias=3.0,
    white_sag=0.43,
    shape_trust=1.0,
    occam=0.13,
    found_std=0.06,
    fast_std=0.15,
    middle_std=0.092,
    slow_std=0.087,
    common_walk=0.12,
    own_walk=0.74,
    slow_walk=0.21,
    polarisation_noise=0.13,
    start_rate_std=0.24,
    offset_probability=0.25,
    usual_probability=0.45,
    usual_scale_std=0.005,
    scale_mean=1.0,
    scale_std=0.05,
    wide_probability=0.003,
    interval_factor=1.1,
)
STARTER = Tuning(
    level_v=0.0086,
    shift=0.025,
    learned_curve=0.3,
    bias_v=0.0039,
    bias_measured=1.0,
    bias_shift=0.026,
    bias_polarisation=0.083,
    bias_novelty=0.061,
    bias_scatter=0.31,
    bias_hysteresis=0.7,
    bias_sag=0.41,
    sag_span=0.89,
    bias_cold_v=0.0011,
    bias_extrapolation_v=0.0003,
    bias_span=0.12,
    search_span=0.24,
    learned_bias=0.7,
    white_v=0.014,
    white_scatter=6.0,
    white_load=0.18,
    white_bias=1.6,
    white_sag=0.61,
    shape_trust=0.068,
    occam=0.3,
    found_std=0.06,
    fast_std=0.64,
    middle_std=0.34,
    slow_std=1.5,
    common_walk=0.16,
    own_walk=0.36,
    slow_walk=1.1,
    polarisation_noise=0.061,
    start_rate_std=0.36,
    offset_probability=0.02,
    usual_probability=0.6,
    usual_scale_std=0.04,
    scale_mean=1.1,
    scale_std=0.1,
    wide_probability=0.01,
    interval_factor=1.1,
)
LEARNED = {
    "search_span": 0.12,
    "learned_curve": 0.1,
    "learned_bias": 0.35,
    "bias_polarisation": 0.04,
    "sag_span": 0.2,
    "white_v": 0.02,
    "white_scatter": 3.5,
    "white_bias": 0.54,
    "shape_trust": 0.4,
    "fast_std": 0.4,
    "middle_std": 0.3,
    "slow_std": 0.9,
    "common_walk": 0.05,
    "own_walk": 0.7,
    "slow_walk": 0.5,
    "interval_factor": 1.6,
}
"""What changes in a starter's once the battery has been learned."""
