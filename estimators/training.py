"""Fit a model from logs: laboratory tests give a circuit, and field logs teach the type of their fleet."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estimators.errors import DataError
from estimators.filtering.threads import one_thread
from estimators.fleet.inputs import CapacityTest, Source
from estimators.fleet.learning import learn_fleet, starter_for
from estimators.fleet.sorting import are_partial_use, bench_beside_field, has_reference, sort_logs
from estimators.health import fit_health
from estimators.health.common import checked_initial_soh
from estimators.interface import Recording, Report
from estimators.methods.learning.forms import DEFAULT_FORM, PAPER_FORM, PUBLISHED, check_form, with_window_form
from estimators.model import Model
from estimators.models.campaign import label_campaign
from estimators.models.checks import check_conventions, check_coverage
from estimators.models.circuit_runs import FittedLogs
from estimators.models.preparation import envelope_of, prepare
from estimators.models.series import checked_mean_cell
from estimators.registry import REGISTRY, method_class
from estimators.signals.cycles import survey

Options = Mapping[str, Mapping[str, Any]]
Progress = Callable[[float], None]

SORTING_SHARE = 0.1  # of a fleet's fit, for the progress bar
CIRCUIT_METHODS = ("coulomb", "ekf", "cdkf", "fused")  # a starter serves these, so a fleet's model does


class _Methods(NamedTuple):
    """The estimators to fit, in their order."""

    names: list[str]
    options: Options
    required: bool


def fit(
    recordings: Sequence[Recording | Source],
    capacity_ah: float,
    estimators: Sequence[str] | None = None,
    report: Report = lambda line: None,
    options: Options | None = None,
    chemistry: str = "auto",
    *,
    form: str = DEFAULT_FORM,
    initial_soh: float | None = None,
    tests: Sequence[CapacityTest] = (),
    progress: Progress = lambda share: None,
) -> Model:
    """Fit the circuit, the named estimators (all by default) and, if the recordings show ageing, the health model.

    Args:
        recordings: Logs of one type of cell, or of packs of it, which count as their mean cell. Laboratory logs with
            no reference SoC label themselves. Field logs teach the type's curve, resistances and ageing jointly.
        capacity_ah: The rated capacity, in Ah.
        estimators: Names from `estimators.registry.REGISTRY`. The estimators that they run are fitted too.
        report: Takes lines of progress, the errors measured, and what the logs lack.
        options: Keyword arguments for each estimator's `fit`, by its name, as in `{"xgboost": {"form": "paper"}}`.
        chemistry: The starter that a fleet's model begins from.
        form: "paper" fits each learned method in its published form, unless its `options` name another.
        initial_soh: Each battery's SoH at its first sample: 1 if they were new. The logs are then field logs.
        tests: Measured capacities of some of the batteries. The logs are then field logs.
        progress: Takes the share of a fleet's fit that is done.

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
    checked_initial_soh(initial_soh, 1)
    names = _with_needs(list(REGISTRY) if estimators is None else estimators)
    for name in names:
        method_class(name)
    methods, of_fleet = _Methods(names, _with_form(options or {}, form), estimators is not None), initial_soh or tests
    with one_thread():
        logs = sort_logs(
            _sources(recordings), capacity_ah, bool(of_fleet), lambda share: progress(SORTING_SHARE * share)
        )
        if logs.failures and not (logs.field_sources or (of_fleet and logs.bench)):
            raise next(iter(logs.failures.values()))
        if not (logs.field_sources or of_fleet or are_partial_use(logs.bench, capacity_ah)):
            return _fit_laboratory(logs.bench, capacity_ah, methods, report)
        if bench := bench_beside_field(logs, capacity_ah):
            base = _fit_laboratory(bench, capacity_ah, methods, report)
        else:
            base = starter_for(chemistry, capacity_ah, logs.heads or logs.bench, report)
        sources = logs.field_sources + logs.bench_sources * (bool(of_fleet) or not bench) + list(logs.failures)
        model = learn_fleet(
            base,
            sources,
            initial_soh,
            tests,
            report,
            lambda share: progress(np.interp(share, (0, 1), (SORTING_SHARE, 1))),
        )
        return model if bench else _with_learned_methods(model, logs.heads or logs.bench, methods, report)


def _sources(recordings: Sequence[Recording | Source]) -> list[Source]:
    """Recordings that share a name are different batteries."""
    seen, sources = Counter[str](), []
    for each in recordings:
        if isinstance(each, Recording):
            seen[each.name] += 1
            name = each.name + f" ({seen[each.name]})" * (seen[each.name] > 1)
            sources.append(Source.of(replace(checked_mean_cell(each), name=name)))
        else:
            sources.append(each)
    return sources


def _fit_laboratory(recordings: Sequence[Recording], capacity_ah: float, methods: _Methods, report: Report) -> Model:
    model = _fit_labelled(recordings, capacity_ah, methods, report)
    health = fit_health(model, recordings, report)
    return model if health is None else model.with_part("health", health)


def _fit_labelled(recordings: Sequence[Recording], capacity_ah: float, methods: _Methods, report: Report) -> Model:
    """The circuit and the SoC estimators."""
    traces = survey(recordings, capacity_ah).traces
    for recording, trace in zip(recordings, traces, strict=True):
        check_conventions(recording, trace, capacity_ah)
    labelled, capacity_std = label_campaign(recordings, capacity_ah, report)
    prepared = prepare(labelled, traces, capacity_ah, report)
    check_coverage(prepared, capacity_ah, report)
    model = Model(capacity_ah, envelope_of(prepared))
    usual_c = model.envelope.usual_temperature_c
    prepared = [replace(each, temperature_c=np.nan_to_num(each.temperature_c, nan=usual_c)) for each in prepared]
    logs = FittedLogs(model, prepared, report)
    circuit = logs.circuit_fit.part
    model = model.with_part("circuit", circuit)
    for name in methods.names:
        started = time.monotonic()
        if (part := method_class(name).fit(model, logs, report, **methods.options.get(name, {}))) is not None:
            model = model.with_part(name, part)
            report(f"{name}: fitted in {time.monotonic() - started:.0f} s")
    if capacity_std:
        model = model.with_part("circuit", replace(circuit, settings={**circuit.settings, "label_std": capacity_std}))
    return with_window_form(model, methods.options.get("slm-ukf", {}).get("form", DEFAULT_FORM))


def _with_learned_methods(model: Model, heads: Sequence[Recording], methods: _Methods, report: Report) -> Model:
    """They learn from the SoC that the fleet's model gives for the first rows of some batteries."""
    from estimators.methods.fused.labels import label_by_model

    model = with_window_form(model, methods.options.get("slm-ukf", {}).get("form", DEFAULT_FORM))
    if not (names := [name for name in methods.names if name not in (*CIRCUIT_METHODS, "slm-ukf")]):
        return model
    try:
        labelled = [each for head in heads if has_reference(each := label_by_model(head, model))]
        if not labelled:
            raise DataError("no log's SoC is known well enough")
        fitted = _fit_labelled(labelled, model.capacity_ah, methods._replace(names=names), _about(names, report))
    except DataError as error:
        if methods.required:
            raise DataError(f"{', '.join(names)} cannot be fitted: {error}") from error
        report(f"{', '.join(names)}: not fitted, as {error}")
        return model
    return replace(model, parts={**fitted.parts, **model.parts})


def _about(names: Sequence[str], report: Report) -> Report:
    """A report that passes on only the lines of these estimators."""
    return lambda line: report(line) if line.partition(":")[0] in names else None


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
