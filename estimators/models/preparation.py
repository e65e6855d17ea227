"""Cut labelled recordings down to what the SoC methods are fitted on: clean, continuous and early in life."""

from collections.abc import Sequence

import numpy as np

from estimators.errors import DataError
from estimators.interface import ROOM_TEMPERATURE_C, Recording, Report, floats
from estimators.model import Envelope
from estimators.signals.cycles import Trace
from estimators.signals.regimes import cycles_throughput_ah

MOST_ROWS = 250_000  # bounds a fit's time and memory
MOST_CYCLES = 10
"""Of a whole life only the first cycles serve the SoC methods, whose model is the cell when new."""
SHORTEST_PIECE = 50  # rows; in fewer, the circuit's branches are still at their unknown start
_USUAL_PERCENTILES = (10, 90)  # the usual temperature is the room's, if that lies between these
_FAST_STEP_S = 0.6  # a log with shorter steps is faster than 1 Hz by more than its clock's jitter
_LEAST_WEIGHT_S = 1e-6  # so that rows which share a time still have a mean


def prepare(
    recordings: Sequence[Recording], traces: Sequence[Trace], capacity_ah: float, report: Report
) -> list[Recording]:
    """Pieces whose every row passed the screen and has a reference. Temperature stays NaN where it was not logged."""
    pieces = []
    for recording, trace in zip(recordings, traces, strict=True):
        steps = trace.steps
        temperature_c = steps.temperature_c if np.isfinite(recording.temperature_c).any() else np.nan * steps.dt_s
        soc = recording.soc[steps.rows]
        columns = (np.cumsum(steps.dt_s), steps.voltage_v, steps.current_a, temperature_c, soc)
        clean = Recording(recording.name, *columns, current_holds=recording.current_holds)
        usable = np.isfinite(soc)
        early = np.cumsum(np.abs(steps.charge_ah) * usable) <= cycles_throughput_ah(MOST_CYCLES, capacity_ah)
        if not early.all():
            report(f"{recording.name}: the SoC methods are fitted on its first {MOST_CYCLES} cycles")
        edges = np.flatnonzero(np.diff(usable & early, prepend=False, append=False)).reshape(-1, 2)
        pieces += [_at_most_1_hz(clean[first:end]) for first, end in edges if end - first >= SHORTEST_PIECE]
    pieces = [piece for piece in pieces if len(piece) >= SHORTEST_PIECE]
    if not pieces:
        raise DataError(
            f"no log has {SHORTEST_PIECE} good samples in a row with a known SoC; give a drive cycle from full to empty"
        )
    if (total := sum(map(len, pieces))) > MOST_ROWS:
        # Thinning keeps the whole range of SoC, which cutting the logs short would lose.
        every = -(-total // MOST_ROWS)
        report(f"the SoC methods are fitted on means of {every} samples, as the logs have {total:,} in all")
        pieces = [_averaged(piece, np.arange(len(piece)) // every) for piece in pieces]
    return pieces


def envelope_of(recordings: Sequence[Recording]) -> Envelope:
    voltage_v, current_a, temperature_c = (
        np.concatenate([getattr(recording, name) for recording in recordings])
        for name in ("voltage_v", "current_a", "temperature_c")
    )
    logged = np.isfinite(temperature_c)
    temperature_c = temperature_c[logged] if logged.any() else np.array([ROOM_TEMPERATURE_C])
    return Envelope(
        min_voltage_v=voltage_v.min(),
        max_voltage_v=voltage_v.max(),
        min_temperature_c=temperature_c.min(),
        max_temperature_c=temperature_c.max(),
        usual_temperature_c=float(np.clip(ROOM_TEMPERATURE_C, *np.percentile(temperature_c, _USUAL_PERCENTILES))),
        max_charge_a=max(current_a.max(), 0.0),
        max_discharge_a=max(-current_a.min(), 0.0),
    )


def _at_most_1_hz(recording: Recording) -> Recording:
    if np.median(np.diff(recording.time_s)) > _FAST_STEP_S:
        return recording
    return _averaged(recording, np.ceil(recording.time_s))


def _averaged(recording: Recording, groups: np.ndarray) -> Recording:
    """Each group's mean voltage and current, at the time, temperature and SoC of its last row."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    ends = np.append(firsts[1:], len(groups))
    weights = np.diff(recording.time_s, prepend=recording.time_s[0]) + _LEAST_WEIGHT_S
    flowed_a = (
        np.append(recording.current_a[0], recording.current_a[:-1]) if recording.current_holds else recording.current_a
    )
    voltage_v, current_a = (
        floats(np.add.reduceat(column * weights, firsts) / np.add.reduceat(weights, firsts))
        for column in (recording.voltage_v, flowed_a)
    )
    last = recording[ends - 1]
    return Recording(recording.name, last.time_s, voltage_v, current_a, last.temperature_c, last.soc)
