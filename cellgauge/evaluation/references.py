"""The reference SoC that logs are scored against, and what it cannot show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimators.errors import DataError
from estimators.interface import Recording
from estimators.model import Model
from estimators.models.labelling import label
from estimators.signals import steps_of

FAVOURS_COUNTING = "favours estimators that count charge"
"""The words of every note on a reference that was made by counting."""
_COUNT_STRETCHES, _COUNT_TOLERANCE = 10, 0.03
"""A reference is a count if, over most of so many stretches, it follows the charge to within this share."""


def has_reference(recording: Recording) -> bool:
    """Whether any row has a reference SoC."""
    return bool(np.isfinite(recording.soc).any())


def counting_notes(model: Model, recordings: Sequence[Recording]) -> list[str]:
    """One note if any of the logs' own references is a count of its current, or else none."""
    if not (counts := [each.name for each in recordings if has_reference(each) and _is_a_count(model, each)]):
        return []
    return [
        f"The reference SoC of {counts[0]}{f' and {len(counts) - 1} more' * (len(counts) > 1)} follows the charge "
        f"counted from the log's own current. That {FAVOURS_COUNTING}, most of all from a known start, and cannot "
        "show a fault of the current sensor. Compare them from a wrong start too."
    ]


def _is_a_count(model: Model, recording: Recording) -> bool:
    """Whether the reference moves with the counted charge, on whatever capacity. Stretches forgive its resets."""
    steps = steps_of(model, recording)
    known = np.isfinite(soc := recording.soc[steps.rows])
    soc, charge_ah = soc[known], steps.charge_ah.cumsum()[known]
    if len(soc) <= _COUNT_STRETCHES:
        return False
    # Stretches of equal throughput, so that rests weigh nothing.
    moved_ah = np.abs(np.diff(charge_ah, prepend=charge_ah[0])).cumsum()
    ends = np.searchsorted(moved_ah, np.linspace(0, moved_ah[-1], _COUNT_STRETCHES + 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        per_ah = np.diff(soc[ends]) / np.diff(charge_ah[ends])
        if not len(per_ah := per_ah[np.isfinite(per_ah)]):
            return False
        return bool(np.median(np.abs(per_ah / np.median(per_ah) - 1)) < _COUNT_TOLERANCE)


def with_references(recordings: Sequence[Recording], capacity_ah: float, notes: list[str]) -> list[Recording]:
    """Logs without a reference label themselves where they can, each alone, so that one cannot spoil another."""
    labelled, failures = [], []
    lines: list[str] = []
    for recording in recordings:
        told: list[str] = []
        try:
            labelled += label([recording], capacity_ah, told.append)
            lines += told
        except DataError as error:
            labelled.append(replace(recording, soc=np.full(len(recording), np.nan)))
            failures.append((recording.name, str(error)))
    if lines:
        notes.append(
            "Logs with no reference SoC are self-labelled: by counting their own current from a full or empty point. "
            f"That shares any fault of the current sensor or the capacity, and {FAVOURS_COUNTING}."
        )
        notes += lines
    for reason in dict.fromkeys(reason for _, reason in failures):
        names = ", ".join(name for name, why in failures if why == reason)
        notes.append(f"No reference SoC, so no errors or rank, for {names}. Self-labelling failed: {reason}")
    return labelled
