"""Tell field logs, which are streamed, from laboratory logs, which are read whole."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimators.errors import DataError
from estimators.fleet.inputs import Source
from estimators.interface import Recording
from estimators.models.labelling import cut_off_v, label
from estimators.signals.cycles import full_discharges, survey, throughput_ah
from estimators.signals.regimes import LEAST_LIFE_CYCLES, cycles_throughput_ah

FIELD_CYCLES, COUNTED_SHARE = 1.5, 0.5
"""A log of so many cycles is a field log if counting from full or empty labels less than that share of its rows,"""
LONG_CYCLES = 2 * LEAST_LIFE_CYCLES
"""and one of so many is if few of them are full discharges."""
BENCH_SPAN, MANY_CYCLES = 0.75, 3
"""A laboratory's logs have one that covers so much SoC. Logs of so many cycles that lack it are field logs, and so is
one of so many that never reaches the cut-off."""
HEAD_ROWS = (250_000, 1_000_000, 4_000_000)
"""A log is judged after so many rows. One that goes on beyond the last, and is no ageing test, is a field log too."""
MOST_HEADS, MOST_HEAD_ROWS = 5, 250_000  # the first rows of some field batteries are kept


@dataclass
class Sorted:
    bench: list[Recording] = field(default_factory=list)
    """The batteries of the logs that are no field logs."""
    bench_sources: list[Source] = field(default_factory=list)
    field_sources: list[Source] = field(default_factory=list)
    heads: list[Recording] = field(default_factory=list)
    failures: dict[Source, DataError | OSError] = field(default_factory=dict)
    """The other logs, and why each cannot be read."""


def sort_logs(
    sources: Sequence[Source], capacity_ah: float, of_fleet: bool, progress: Callable[[float], None]
) -> Sorted:
    """If the logs are said to be `of_fleet`, any without a reference SoC is a field log."""
    found = Sorted()
    for number, source in enumerate(sources):
        progress(number / len(sources))
        try:
            batteries, is_field = _read(source, capacity_ah, of_fleet, len(found.heads) < MOST_HEADS)
        except (DataError, OSError) as error:
            found.failures[source] = error
            continue
        (found.field_sources if is_field else found.bench_sources).append(source)
        if is_field:
            kept = batteries[: MOST_HEADS - len(found.heads)]
            found.heads += [each[np.arange(min(len(each), MOST_HEAD_ROWS))] for each in kept]
        else:
            found.bench += batteries
    return found


def has_reference(recording: Recording) -> bool:
    return bool(np.isfinite(recording.soc).any())


def are_partial_use(recordings: Sequence[Recording], capacity_ah: float) -> bool:
    """Whether logs that are each too short to be a field log are one together, as those of used cells are."""
    moved_ah = [throughput_ah(each) for each in recordings]
    if any(map(has_reference, recordings)) or sum(moved_ah) < cycles_throughput_ah(FIELD_CYCLES, capacity_ah):
        return False
    shares, spans = _labelled(recordings, capacity_ah)
    many = sum(moved_ah) > cycles_throughput_ah(MANY_CYCLES, capacity_ah)
    return max(spans) < BENCH_SPAN and bool(many or np.average(shares, weights=moved_ah) < COUNTED_SHARE)


def bench_beside_field(logs: Sorted, capacity_ah: float) -> list[Recording]:
    """The logs that can give a better circuit than a starter's. A fleet's short logs cannot."""
    referenced = [each for each in (*logs.bench, *logs.heads) if has_reference(each)]
    unlabelled = [each for each in logs.bench if not has_reference(each)]
    return referenced + unlabelled * (bool(unlabelled) and max(_labelled(unlabelled, capacity_ah)[1]) >= BENCH_SPAN)


def _labelled(recordings: Sequence[Recording], capacity_ah: float) -> tuple[list[float], list[float]]:
    """For each, the share of its rows that counting from full or empty labels, and the SoC that those span."""
    try:
        socs = [each.soc for each in label(recordings, capacity_ah, lambda line: None)]
    except DataError:
        return [0.0] * len(recordings), [0.0] * len(recordings)
    known = [soc[np.isfinite(soc)] for soc in socs]
    shares = [len(own) / max(len(soc), 1) for own, soc in zip(known, socs, strict=True)]
    return shares, [float(np.ptp(own)) if len(own) else 0.0 for own in known]


def _read(source: Source, capacity_ah: float, of_fleet: bool, head_wanted: bool) -> tuple[list[Recording], bool]:
    """The batteries of a log: whole, or as far as it took to see that it is a field log."""
    parts: dict[str, list[Recording]] = defaultdict(list)
    rows, limits, is_field = 0, list(HEAD_ROWS), False
    for recording, *_ in source.pieces():
        is_field = of_fleet and not has_reference(recording) and (is_field or not rows)
        if is_field and not head_wanted:
            return [], True
        parts[recording.name].append(recording)
        rows += len(recording)
        if limits and rows > limits[0]:
            limits, batteries = [each for each in limits if each >= rows], list(map(Recording.joined, parts.values()))
            if is_field or _is_field(batteries, capacity_ah, not limits):
                return batteries, True
    batteries = list(map(Recording.joined, parts.values()))
    return batteries, is_field or (bool(limits) and _is_field(batteries, capacity_ah, False))


def _is_field(batteries: Sequence[Recording], capacity_ah: float, too_long: bool) -> bool:
    """By the battery that was used most."""
    battery = max(batteries, key=throughput_ah)
    cycles = throughput_ah(battery) / cycles_throughput_ah(1, capacity_ah)
    if cycles < FIELD_CYCLES or (has_reference(battery) and cycles < LONG_CYCLES):
        return too_long
    found = survey([battery], capacity_ah)
    if len(full_discharges(found.traces[0], found.empty_v).last) < LEAST_LIFE_CYCLES and (
        too_long or cycles > LONG_CYCLES
    ):
        return True
    if cycles > MANY_CYCLES and found.traces[0].steps.voltage_v.min(initial=np.inf) > cut_off_v(found.top_v) > 0:
        return True
    return _labelled([battery], capacity_ah)[0][0] < COUNTED_SHARE
