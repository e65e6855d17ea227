"""A third party's SoC method, written against release 0.1.0: charge counting with a learned gain of the sensor."""

import math

import numpy as np

from estimators.errors import ModelError
from estimators.flags import Flag
from estimators.interface import Estimates, Method, Part


class Counter(Method):
    state_size = 2

    def __init__(self, model):
        part = model.part("counter")
        self._gain, (self._unknown_std,) = part.number("gain"), part.array("unknown_std", 1)
        if self._gain <= 0:
            raise ModelError("the gain must be positive")

    def advance(self, states, steps):
        dt_s, _, _, _, charge_ah, charge_std_ah, capacity_ah, begins, hint_soc, hint_std, _, _, bounds = steps
        estimates = Estimates.blank(len(dt_s))
        soc, soc_std, flags = estimates
        for cell, state in enumerate(states):
            for step in range(bounds[cell], bounds[cell + 1]):
                state += (
                    self._gain * charge_ah[step] / capacity_ah[step],
                    (charge_std_ah[step] / capacity_ah[step]) ** 2,
                )
                if begins[step] and math.isnan(hint_soc[step]):
                    state[:] = 0.5, self._unknown_std**2
                elif begins[step]:
                    state[:] = hint_soc[step], hint_std[step] ** 2
                soc[step], soc_std[step] = state[0], math.sqrt(state[1])
                flags[step] = Flag.CONVERGING if soc_std[step] > 0.1 else 0
        return Estimates(soc, soc_std, flags)

    @classmethod
    def fit(cls, model, recordings, report, unknown_std=0.3):
        counted_ah = sum(np.abs(each.current_a[1:] * np.diff(each.time_s)).sum() for each in recordings) / 3600
        true_ah = model.capacity_ah * sum(np.abs(np.diff(each.soc)).sum() for each in recordings)
        report(f"counter: gain {true_ah / counted_ah:.2f}")
        return Part({"gain": float(true_ah / counted_ah)}, {"unknown_std": np.array([unknown_std])})
