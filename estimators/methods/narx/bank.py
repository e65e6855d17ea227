"""A model's networks, one for each temperature, with what both forms of NARX need to run them."""

import math
from typing import NamedTuple, Self

import numpy as np

from estimators.errors import ModelError
from estimators.filtering.compiled import inlined
from estimators.interface import Floats, Steps
from estimators.methods.learning.delays import with_past
from estimators.methods.learning.training_set import TrainingSet
from estimators.methods.narx.network import DELAYS, MEASURED, WEIGHTS
from estimators.model import Model, Part

LIMIT_RATE = 0.1
"""Only below this C-rate does a voltage limit mean full or empty. A cold cell under load reaches it half full."""
_SEEN_EMPTY_SOC, _SEEN_FULL_SOC = 0.05, 0.98  # logs that never came this near empty or full do not show that limit
_NO_LIMIT_V = 1e6
_LEAST_SCALE_V, _LEAST_SCALE_H = 0.02, 4  # 20 mV and C/4, so that the noise of a steady log is not magnified
_ARRAY_FIELDS = 4  # `Networks` begins with this many arrays, and the rest are settings


class Networks(NamedTuple):
    temperatures_c: Floats
    weights: Floats
    centres: Floats
    scales: Floats
    """The measurements' means and standard deviations in training."""
    delay_s: float
    empty_voltage_v: float
    full_voltage_v: float

    @classmethod
    def of(cls, part: Part) -> Self:
        temperatures_c = part.array("temperatures_c", None)
        networks = cls(
            temperatures_c,
            part.array("weights", len(temperatures_c), WEIGHTS),
            part.array("centres", MEASURED),
            part.array("scales", MEASURED),
            *(part.number(name) for name in cls._fields[_ARRAY_FIELDS:]),
        )
        if (np.diff(temperatures_c) <= 0).any() or min(networks.scales.min(), networks.delay_s) <= 0:
            raise ModelError("the NARX temperatures must rise, and its scales be positive; fit the model again")
        return networks

    def as_part(self, **settings: float) -> Part:
        values = self._asdict()
        arrays = {name: values.pop(name) for name in self._fields[:_ARRAY_FIELDS]}
        return Part(values | settings, arrays)

    @classmethod
    def untrained(cls, model: Model, training: TrainingSet, delay_s: float) -> Self:
        """The scaling and the voltage limits that a training set gives, with no networks yet."""
        steps, loaded = training.steps, training.loaded
        columns = np.repeat([steps.voltage_v[loaded], steps.current_a[loaded]], 1 + DELAYS, axis=0)
        least_scales = np.repeat([_LEAST_SCALE_V, model.capacity_ah / _LEAST_SCALE_H], 1 + DELAYS)
        return cls(
            np.empty(0),
            np.empty(0),
            columns.mean(axis=1),
            np.maximum(columns.std(axis=1), least_scales),
            delay_s,
            model.envelope.min_voltage_v if training.soc.min() < _SEEN_EMPTY_SOC else 0.0,
            model.part("circuit").number("full_voltage_v") if training.soc.max() > _SEEN_FULL_SOC else _NO_LIMIT_V,
        )

    def inputs(self, lines: Floats, steps: Steps) -> Floats:
        """The scaled measurements of each step. Advances each cell's `MEASURED` slots of delay lines in place."""
        columns = (steps.voltage_v, steps.current_a)
        return (with_past(lines, steps, columns, DELAYS, self.delay_s) - self.centres) / self.scales

    def steady_inputs(self, voltage_v: Floats, current_a: Floats) -> Floats:
        """The same for measurements that have not changed lately."""
        return (np.column_stack((voltage_v, current_a)).repeat(1 + DELAYS, axis=1) - self.centres) / self.scales


@inlined
def soc_at_limit(networks: Networks, steps: Steps, step: int) -> float:
    """1 or 0 at the voltage limits, where the feedback is forced (the paper's section III-D), and else NaN."""
    rate, voltage_v = steps.current_a[step] / steps.capacity_ah[step], steps.voltage_v[step]
    if voltage_v >= networks.full_voltage_v and rate < LIMIT_RATE:
        return 1.0
    return 0.0 if voltage_v <= networks.empty_voltage_v and rate > -LIMIT_RATE else math.nan
