"""Label field logs, which are seldom full or empty and often broken off, by running a starter over them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from estimators.circuit.equations import OCV, SOC_POINTS
from estimators.errors import DataError
from estimators.flags import Flag
from estimators.health.ageing.tracker import AgeingTracker
from estimators.interface import Floats, Recording, Report
from estimators.methods.fused.method import Fused
from estimators.methods.fused.prior import LIBRARY_FACTOR
from estimators.model import Model, Part
from estimators.models.library import shifts_v
from estimators.models.starter import starter_model
from estimators.signals import steps_of

REPEAT_GAP_S = 86_400.0  # between the run that learns the battery and the one that labels it
WORST_STD = 0.08  # a row whose SoC is less sure gets no label
MOST_MISMATCHED = 0.2  # of the rows; with more, the chemistry or the capacity is not this battery's
BIN_SPAN, SMOOTHING_BINS = 0.01, 15  # the filter's corrections are smoothed, both ways, over so many such spans
PARTS = 4  # the log is cut into so many, to be left out of the fit in turn


class Labelled(NamedTuple):
    recording: Recording
    soc_std: float
    """Of the labels, which all err alike: by the starter's curve."""


def label_by_starter(recording: Recording, capacity_ah: float, chemistry: str, report: Report) -> Labelled:
    """Within each stretch between gaps, a label is the counted charge plus the filter's smoothed correction.

    Raises:
        DataError: The starter cannot follow the log.
    """
    model = starter_model(chemistry, capacity_ah)
    method, ageing, steps = Fused(model), AgeingTracker(model), steps_of(model, recording)
    states, aged, memory = np.zeros((1, method.state_size)), ageing.start(), np.zeros((1, ageing.memory_size))
    method.learn(states, steps, ageing.follow(aged, memory, steps).aged)
    steps.begins[0], steps.flags[0] = False, steps.flags[0] | Flag.GAP
    steps.dt_s[0], steps.charge_std_ah[0] = REPEAT_GAP_S, capacity_ah
    found, learned = method.learn(states, steps, ageing.follow(aged, memory, steps).aged)
    sure = found.soc_std < WORST_STD
    if np.mean(found.flags & Flag.MODEL_MISMATCH > 0) > MOST_MISMATCHED or not sure.any():
        raise DataError(
            f"{recording.name}: the cell is seldom full or empty, and no {chemistry!r} starter of {capacity_ah:g} Ah "
            "follows it; check --chemistry and --capacity, or log a charge to full"
        )
    present_ah = float(learned.capacity_ah[-1])
    counted, spans = steps.charge_ah.cumsum() / present_ah, np.abs(steps.charge_ah).cumsum() / present_ah
    soc = np.full(len(recording), np.nan)
    for rows in np.split(np.arange(len(counted)), np.flatnonzero(steps.flags & Flag.GAP)[1:]):
        correction = _smoothed(found.soc[rows] - counted[rows], found.soc_std[rows] ** -2.0, spans[rows])
        soc[steps.rows[rows]] = np.where(sure[rows], counted[rows] + correction, np.nan)
    soc[steps.rows[np.searchsorted(spans, np.linspace(0, spans[-1], PARTS + 1)[1:-1] / 2).clip(max=len(spans) - 1)]] = (
        np.nan
    )
    std, family = float(np.median(found.soc_std[sure])), method.families[learned.family[-1]]
    report(
        f"{recording.name}: SoC {np.nanmin(soc):.2f} to {np.nanmax(soc):.2f} on {np.isfinite(soc).mean():.0%} of the "
        f"rows, by the {family} starter, give or take {100 * std:.1f} points; its capacity is about {present_ah:.3g} Ah"
    )
    return Labelled(replace(recording, soc=soc), std)


def _smoothed(values: Floats, weights: Floats, spans: Floats) -> Floats:
    bins = ((spans - spans[0]) / BIN_SPAN).astype(np.int64)
    sums, totals = (
        ndimage.gaussian_filter1d(np.bincount(bins, each), SMOOTHING_BINS) for each in (values * weights, weights)
    )
    return np.interp(
        spans - spans[0], BIN_SPAN * (np.unique(bins) + 1 / 2), sums[np.unique(bins)] / totals[np.unique(bins)]
    )


def with_label_error(model: Model, soc_std: float) -> Model:
    """The model, allowing for labels that may all be off by `soc_std`: no count of its own errors shows that."""
    for name in {"circuit", "ekf"} & model.parts.keys():
        part = model.part(name)
        deviations_v = shifts_v(part.arrays["table"][:, :, OCV].mean(axis=0), soc_std)
        error_v = np.hypot(part.arrays["error_v"], np.sqrt((deviations_v**2).sum(axis=0)))
        model = model.with_part(name, Part(part.settings, {**part.arrays, "error_v": error_v}))
        if name == "circuit" and "fused" in model.parts:
            fused = model.part("fused")
            family = {
                "family_shares": np.ones(1),
                "deviations_v": deviations_v.reshape(1, -1, SOC_POINTS) / LIBRARY_FACTOR,
            }
            settings = {**fused.settings, "make_std": 1.0, "interval_factor": 1.0}
            model = model.with_part("fused", Part(settings, {**fused.arrays, **family}))
    return model
