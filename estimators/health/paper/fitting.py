"""Fit the entropy method to check-ups, to whole lives, or to both: a regression for each kind of sequence."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from estimators.errors import DataError
from estimators.filtering.threads import one_thread
from estimators.health.ageing.tracker import AgeingTracker
from estimators.health.paper import sequences
from estimators.health.paper.regression import POINTS, EntropyRegression, stacked
from estimators.health.paper.tracker import PART, like_load
from estimators.health.pulse_fitting import LEAST_CHECKUPS, Checkup, known_pulses
from estimators.health.pulses import Pulses
from estimators.interface import Floats, Recording, Report, Steps
from estimators.model import Model, Part
from estimators.signals import steps_of
from estimators.signals.cycles import full_discharges, survey
from estimators.signals.regimes import LEAST_LIFE_CYCLES

_LEAST_FADE = 0.03  # a share of the capacity; less is within a test's scatter


class Examples(NamedTuple):
    """Sequences of one kind, each with the capacity that its cell then had."""

    voltage_v: Floats
    temperature_c: Floats
    capacity_ah: Floats
    cells: np.ndarray


@one_thread()
def with_entropy(
    model: Model,
    recordings: Sequence[Recording] = (),
    checkups: Sequence[Checkup] = (),
    report: Report = lambda line: None,
) -> Model:
    """A model whose SoH and remaining life are those of Hu et al. (2016).

    Args:
        model: Fitted on the same `recordings` or `checkups`, as its health part recognises the sequences.
        recordings: Logs of cells as they age, one for each. Logs that show no ageing are passed over.
        checkups: Pulses, with the capacity that was measured beside them.
        report: Takes a line on the errors to expect.

    Returns:
        `model` with the part "entropy".

    Raises:
        DataError: Neither source has enough sequences of one kind, from cells that have faded.
    """
    pulses = {kind: fit for kind, each in pulse_examples(model, checkups).items() if (fit := _fitted(model, each))}
    discharges = [(load, fit) for load, each in discharge_examples(model, recordings) if (fit := _fitted(model, each))]
    regressions = [*pulses.values(), *(fit for _, fit in discharges)]
    if not regressions:
        raise DataError(
            f"the entropy method needs check-ups, or logs of cells as they age with {LEAST_LIFE_CYCLES} or more like "
            f"discharges from full to the cut-off, over which the capacity fades by {_LEAST_FADE:.0%} "
            "and the entropy changes"
        )
    errors = sorted(each.error_ah / model.capacity_ah for each in regressions)
    span = " to ".join(dict.fromkeys(f"{error:.1%}" for error in (errors[0], errors[-1])))
    report(
        f"health: sample entropy of {len(pulses)} kinds of pulse and {len(discharges)} of discharge; one sequence "
        f"gives SoH with an RMS error of {span} on cells left out"
    )
    arrays = stacked(regressions)
    if pulses:
        arrays["pulse_kinds"] = np.array(list(pulses), np.float64)
    if discharges:
        arrays["discharge_loads_a"] = np.array([load for load, _ in discharges])
    return model.with_part(PART, Part({"form": "paper"}, arrays))


def _fitted(model: Model, examples: Examples) -> EntropyRegression | None:
    enough = len(examples.capacity_ah) >= LEAST_CHECKUPS
    return (
        EntropyRegression.fit(*examples)
        if enough and np.ptp(examples.capacity_ah) > _LEAST_FADE * model.capacity_ah
        else None
    )


def pulse_examples(model: Model, checkups: Sequence[Checkup]) -> dict[int, Examples]:
    """The check-ups' pulses, by their index among the kinds that the model's health part knows."""
    fitted, rows = Pulses.of(model.parts.get("health")), dict[int, list[tuple[Floats, float, float, str]]]()
    offsets_s = np.linspace(0, fitted.length_s, POINTS)
    for checkup in checkups if len(fitted.currents_a) else ():
        for kind, pulse in known_pulses(model, checkup).items():
            voltage_v = np.interp(pulse.time_s[0] + offsets_s, pulse.time_s, pulse.voltage_v)
            celsius = pulse.temperature_c if np.isfinite(pulse.temperature_c) else model.envelope.usual_temperature_c
            rows.setdefault(kind, []).append((voltage_v, celsius, checkup.capacity_ah, checkup.cell))
    return {kind: Examples(*map(np.array, zip(*each, strict=True))) for kind, each in sorted(rows.items())}


def discharge_examples(model: Model, recordings: Sequence[Recording]) -> Iterator[tuple[Floats, Examples]]:
    """The discharges from full, in groups of like load, each with its usual mean and RMS current in A."""
    health = model.parts.get("health", Part())
    if not recordings or "tests" not in health.arrays:
        return
    recordings, rows = [recording.mean_cell() for recording in recordings], []
    for cell, trace in enumerate(survey(recordings, model.capacity_ah).traces):
        cycles, steps = full_discharges(trace, health.number("empty_voltage_v")), steps_of(model, recordings[cell])
        firsts, lasts = trace.steps.rows[cycles.first], trace.steps.rows[cycles.last]
        for found, load_a in _discharges(model, steps) if len(lasts) >= LEAST_LIFE_CYCLES else ():
            cycle = np.searchsorted(lasts, steps.rows[found.step])
            if cycle < len(lasts) and firsts[cycle] < steps.rows[found.step]:
                rows.append((load_a, found.voltage_v, found.temperature_c, cycles.capacity_ah[cycle], cell))
    while rows:
        loads_a = np.array([row[0] for row in rows])
        usual_a = loads_a[np.argsort(loads_a[:, 0])[len(loads_a) // 2]]
        alike = like_load(loads_a, usual_a)
        own = [row[1:] for row, like in zip(rows, alike, strict=True) if like]
        yield usual_a, Examples(*map(np.array, zip(*own, strict=True)))
        rows = [row for row, like in zip(rows, alike, strict=True) if not like]


def _discharges(model: Model, steps: Steps) -> Iterator[tuple[sequences.Found, Floats]]:
    """Found by the code that will find them in a stream."""
    depth_ah = AgeingTracker(model).follow_new(steps).watched.depth_ah
    return sequences.find_discharges(np.zeros((1, sequences.DISCHARGE_SIZE)), model.capacity_ah, steps, depth_ah)
