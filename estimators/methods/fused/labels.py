"""Label field logs, which are seldom full or empty and often broken off, by running their fleet's model over them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from estimators.flags import Flag
from estimators.health.ageing.tracker import AgeingTracker
from estimators.interface import Floats, Recording
from estimators.methods.fused.method import Fused
from estimators.model import Model
from estimators.signals import steps_of

REPEAT_GAP_S = 86_400.0  # between the run that learns the battery and the one that labels it
WORST_STD = 0.08  # a row whose SoC is less sure gets no label
BIN_SPAN, SMOOTHING_BINS = 0.01, 15  # the filter's corrections are smoothed, both ways, over so many such spans
PARTS = 4  # the log is cut into so many, to be left out of the fit in turn


def label_by_model(recording: Recording, model: Model) -> Recording:
    """Within each stretch between gaps, a label is the counted charge plus the filter's smoothed correction."""
    method, ageing, steps = Fused(model), AgeingTracker(model), steps_of(model, recording)
    soc = np.full(len(recording), np.nan)
    if not len(steps.rows):
        return replace(recording, soc=soc)
    states, aged, memory = np.zeros((1, method.state_size)), ageing.start(), np.zeros((1, ageing.memory_size))
    method.learn(states, steps, ageing.follow(aged, memory, steps).aged)
    steps.begins[0], steps.flags[0] = False, steps.flags[0] | Flag.GAP
    steps.dt_s[0], steps.charge_std_ah[0] = REPEAT_GAP_S, model.capacity_ah
    found, learned = method.learn(states, steps, ageing.follow(aged, memory, steps).aged)
    sure = (found.soc_std < WORST_STD) & (found.flags & Flag.MODEL_MISMATCH == 0)
    present_ah = float(learned.capacity_ah[-1])
    counted, spans = steps.charge_ah.cumsum() / present_ah, np.abs(steps.charge_ah).cumsum() / present_ah
    for rows in np.split(np.arange(len(counted)), np.flatnonzero(steps.flags & Flag.GAP)[1:]):
        correction = _smoothed(found.soc[rows] - counted[rows], found.soc_std[rows] ** -2.0, spans[rows])
        soc[steps.rows[rows]] = np.where(sure[rows], counted[rows] + correction, np.nan)
    cuts = np.searchsorted(spans, np.linspace(0, spans[-1], PARTS + 1)[1:-1] / 2).clip(max=len(spans) - 1)
    soc[steps.rows[cuts]] = np.nan
    return replace(recording, soc=soc)


def _smoothed(values: Floats, weights: Floats, spans: Floats) -> Floats:
    bins = ((spans - spans[0]) / BIN_SPAN).astype(np.int64)
    sums, totals = (
        ndimage.gaussian_filter1d(np.bincount(bins, each), SMOOTHING_BINS) for each in (values * weights, weights)
    )
    return np.interp(
        spans - spans[0], BIN_SPAN * (np.unique(bins) + 1 / 2), sums[np.unique(bins)] / totals[np.unique(bins)]
    )
