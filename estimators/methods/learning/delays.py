"""Past measurements as inputs, with delays in seconds so that they mean the same at any sample rate."""

import numpy as np

from estimators.filtering.compiled import compiled, inlined
from estimators.flags import Flag
from estimators.interface import Floats, Steps

_GAP = int(Flag.GAP)


@inlined
def forgets(steps: Steps, step: int) -> bool:
    """Whether what came before this step says nothing of the load just now."""
    return steps.begins[step] or steps.flags[step] & _GAP != 0


@inlined
def _shift(line: Floats, taps: int, value: float, delays: float) -> None:
    """Push `value` into a delay line, which starts with the present value.

    At a step of one delay this is a plain shift. Shorter steps move each tap part of the way, and longer ones
    interpolate between the last two values.
    """
    for tap in range(taps, 0, -1):
        if delays <= 1:
            line[tap] += delays * (line[tap - 1] - line[tap])
        elif tap <= delays:
            line[tap] = value + tap / delays * (line[0] - value)
        else:
            older = int(tap - delays)
            share = tap - delays - older
            line[tap] = (1 - share) * line[older] + share * line[older + 1]
    line[0] = value


@inlined
def trail(behind: float, steps: Steps, step: int, delay_s: float) -> float:
    """The counted SoC of one delay ago less the present one, from what that was at the step before."""
    moved, delays = steps.charge_ah[step] / steps.capacity_ah[step], steps.dt_s[step] / delay_s
    return 0.0 if forgets(steps, step) else behind * max(1 - delays, 0.0) - moved / max(delays, 1.0)


@compiled
def delayed(lines: Floats, steps: Steps, values: Floats, delay_s: float) -> Floats:
    """For each step, one measurement and its past: as many columns as `lines`, which has a row for each cell."""
    taps = lines.shape[1] - 1
    found = np.empty((len(values), taps + 1))
    for cell in range(len(lines)):
        line = lines[cell]
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            if forgets(steps, step):
                line[:] = values[step]
            else:
                _shift(line, taps, values[step], steps.dt_s[step] / delay_s)
            for tap in range(taps + 1):
                found[step, tap] = line[tap]
    return found


def with_past(states: Floats, steps: Steps, columns: tuple[Floats, ...], taps: int, delay_s: float) -> Floats:
    """Each of `columns` followed by its `taps` past values. Advances the delay lines in `states` in place."""
    found = []
    for number, values in enumerate(columns):
        own = slice(number * (taps + 1), (number + 1) * (taps + 1))
        lines = states[:, own].copy()
        found.append(delayed(lines, steps, values, delay_s))
        states[:, own] = lines
    return np.hstack(found)
