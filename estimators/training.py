"""Fit a model from recordings."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimators.errors import DataError
from estimators.filtering.threads import one_thread
from estimators.health import fit_health
from estimators.interface import Recording, Report
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM, PUBLISHED, check_form, with_window_form
from estimators.model import Model
from estimators.models.checks import check_conventions, check_coverage
from estimators.models.circuit_runs import FittedLogs
from estimators.models.labelling import label
from estimators.models.preparation import envelope_of, prepare
from estimators.models.series import checked_mean_cell
from estimators.registry import REGISTRY, method_class
from estimators.signals.cycles import Trace, survey
from estimators.signals.regimes import cycles_throughput_ah

Options = Mapping[str, Mapping[str, Any]]

FIELD_CYCLES, COUNTED_SHARE = 1.5, 0.5
"""A log of so many cycles is a field log if counting from full or empty labels less than that share of its rows."""


@one_thread()
def fit(
    recordings: Sequence[Recording],
    capacity_ah: float,
    estimators: Sequence[str] | None = None,
    report: Report = lambda line: None,
    options: Options | None = None,
    chemistry: str = "auto",
    *,
    form: str = DEFAULT_FORM,
) -> Model:
    """Fit the circuit, the named estimators (all by default) and, if the recordings show ageing, the health model.

    Args:
        recordings: Logs of one type of cell, or of packs of it, which count as their mean cell. Those with no
            reference SoC label themselves.
        capacity_ah: The rated capacity, in Ah.
        estimators: Names from `estimators.registry.REGISTRY`. The estimators that they run are fitted too.
        report: Takes lines of progress, the errors measured, and what the logs lack.
        options: Keyword arguments for each estimator's `fit`, by its name, as in `{"xgboost": {"form": "paper"}}`.
        chemistry: The starter that labels field logs, in which the cell is seldom full or empty.
        form: "paper" fits each learned method in its published form, unless its `options` name another.

    Returns:
        The model. The same arguments give the same one.

    Raises:
        DataError: The capacity or an option is impossible, or the logs would give a wrong model: they are too few or
            too short, have the wrong sign or units, or a SoC that cannot be found or disagrees with the capacity.
        ModelError: An estimator's name is unknown.
    """
    if not 0 < capacity_ah < math.inf:
        raise DataError(f"the capacity must be a positive number of Ah, not {capacity_ah}")
    if not recordings:
        raise DataError("a fit needs at least one log")
    check_form(form)
    options = _with_form(options or {}, form)
    methods = {name: method_class(name) for name in _with_needs(list(REGISTRY) if estimators is None else estimators)}
    recordings = [checked_mean_cell(recording) for recording in recordings]
    traces = survey(recordings, capacity_ah).traces
    for recording, trace in zip(recordings, traces, strict=True):
        check_conventions(recording, trace, capacity_ah)
    labelled, label_std = _label(recordings, traces, capacity_ah, chemistry, report)
    prepared = prepare(labelled, traces, capacity_ah, report)
    check_coverage(prepared, capacity_ah, report)
    model = Model(capacity_ah, envelope_of(prepared))
    usual_c = model.envelope.usual_temperature_c
    prepared = [replace(each, temperature_c=np.nan_to_num(each.temperature_c, nan=usual_c)) for each in prepared]
    logs = FittedLogs(model, prepared, report)
    model = model.with_part("circuit", logs.circuit_fit.part)
    for name, method in methods.items():
        started = time.monotonic()
        if (part := method.fit(model, logs, report, **options.get(name, {}))) is not None:
            model = model.with_part(name, part)
            report(f"{name}: fitted in {time.monotonic() - started:.0f} s")
    if label_std:
        from estimators.methods.fused.labels import with_label_error

        model = with_label_error(model, label_std)
    model = with_window_form(model, options.get("slm-ukf", {}).get("form", DEFAULT_FORM))
    health = fit_health(model, recordings, report)
    return model if health is None else model.with_part("health", health)


def _label(
    recordings: Sequence[Recording], traces: Sequence[Trace], capacity_ah: float, chemistry: str, report: Report
) -> tuple[list[Recording], float]:
    """Every recording with a reference, and the standard deviation of those that a starter gave, or 0."""
    long = [
        number
        for number, (recording, trace) in enumerate(zip(recordings, traces, strict=True))
        if not np.isfinite(recording.soc).any()
        and np.abs(trace.steps.charge_ah).sum() > cycles_throughput_ah(FIELD_CYCLES, capacity_ah)
    ]
    lines: list[str] = []
    try:
        labelled = label(recordings, capacity_ah, lines.append)
        field = [number for number in long if np.isfinite(labelled[number].soc).mean() < COUNTED_SHARE]
    except DataError:
        if not (field := long):
            raise
    if not field:
        for line in lines:
            report(line)
        return labelled, 0.0

    from estimators.methods.fused.labels import label_by_starter

    found = {number: label_by_starter(recordings[number], capacity_ah, chemistry, report) for number in field}
    labelled = [found[number].recording if number in found else each for number, each in enumerate(recordings)]
    return label(labelled, capacity_ah, report), max(each.soc_std for each in found.values())


def _with_form(options: Options, form: str) -> Options:
    """The ensemble is not told, as it takes the form of its network."""
    told = [name for name in PUBLISHED if form == PAPER_FORM and name != "cdkf-narx"]
    return {**options, **{name: {"form": form, **options.get(name, {})} for name in told}}


def _with_needs(names: Sequence[str]) -> list[str]:
    """The names, each after those that it runs."""
    ordered: dict[str, None] = {}
    for name in names:
        ordered |= dict.fromkeys([*_with_needs(REGISTRY[name].needs if name in REGISTRY else ()), name])
    return list(ordered)
