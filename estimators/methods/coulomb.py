"""Charge counting, started from the hint or from the voltage."""

import math

from estimators.circuit.equations import Circuit, soc_from_voltage, stored
from estimators.filtering.compiled import internal
from estimators.filtering.kalman import update_scalar
from estimators.flags import Flag
from estimators.interface import SECONDS_PER_HOUR, Estimates, Floats, Method, Steps
from estimators.model import Model

GAIN_STD = 0.01
OFFSET_STD_PER_HOUR = 0.002
"""What a usual current sensor may be off by, as a share of the reading and of the capacity each hour."""
LOWEST_SOC, HIGHEST_SOC = -0.05, 1.02  # a count may run this far past the ends, and no further, as no cell does

_SOC, _VARIANCE, _COUNTED, _HOURS = range(4)
_GAP = int(Flag.GAP)


class Coulomb(Method):
    state_size = 4

    def __init__(self, model: Model) -> None:
        self._circuit = Circuit.of(model)

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        estimates = Estimates.blank(len(steps.dt_s))
        _advance(self._circuit, states, steps, estimates)
        return estimates


@internal
def _advance(circuit: Circuit, states: Floats, steps: Steps, estimates: Estimates) -> None:
    for cell in range(len(states)):
        soc, variance, counted, hours = (
            states[cell, _SOC],
            states[cell, _VARIANCE],
            states[cell, _COUNTED],
            states[cell, _HOURS],
        )
        for step in range(steps.bounds[cell], steps.bounds[cell + 1]):
            moved = stored(circuit, steps.charge_ah[step]) / steps.capacity_ah[step]
            soc, counted, hours = soc + moved, counted + moved, hours + steps.dt_s[step] / SECONDS_PER_HOUR
            variance += (steps.charge_std_ah[step] / steps.capacity_ah[step]) ** 2
            drift = (GAIN_STD * counted) ** 2 + (OFFSET_STD_PER_HOUR * hours) ** 2
            if steps.begins[step] and not math.isnan(steps.hint_soc[step]):
                soc, variance, counted, hours, drift = steps.hint_soc[step], steps.hint_std[step] ** 2, 0.0, 0.0, 0.0
            elif steps.begins[step] or steps.flags[step] & _GAP:
                read, read_std = soc_from_voltage(
                    circuit, steps.voltage_v[step], steps.current_a[step], steps.temperature_c[step]
                )
                # At a start the count knows nothing, so the gain is 1.
                prior, noise = (1.0, 0.0) if steps.begins[step] else (variance + drift, read_std**2)
                soc, gain = update_scalar(soc, prior, prior + noise, read - soc)
                variance, counted, hours, drift = gain * read_std**2, 0.0, 0.0, 0.0
            soc = min(max(soc, LOWEST_SOC), HIGHEST_SOC)
            estimates.soc[step], estimates.soc_std[step] = soc, math.sqrt(variance + drift)
        states[cell, _SOC], states[cell, _VARIANCE], states[cell, _COUNTED], states[cell, _HOURS] = (
            soc,
            variance,
            counted,
            hours,
        )
