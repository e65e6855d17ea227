"""How the other estimators read what ages."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from estimators.filtering.compiled import Records
from estimators.health.ageing.state import KNOWN
from estimators.interface import Estimates, Floats, Ints, Method, Steps


class Aged(NamedTuple):
    known: Records
    """A `KNOWN` for each battery as it was before its steps, and then one for each time that it changed."""
    places: Ints
    """For each step, its record among those."""

    @classmethod
    def none(cls, steps: int, batteries: int = 1) -> Self:
        known = np.zeros(batteries, KNOWN)
        known["capacity"] = known["counted"] = 1.0
        return cls(known, np.zeros(steps, np.int64))


class Learned(NamedTuple):
    """For each step, what a method counts with.

    Attributes:
        capacity_ah: The capacity of which SoC is a fraction, in Ah.
        capacity_std_ah: Its standard deviation.
        family: The likeliest of the model's families of cell types, as an index into `Estimator.families`.
    """

    capacity_ah: Floats
    capacity_std_ah: Floats
    family: Ints

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(np.zeros(count), np.zeros(count), np.zeros(count, np.int64))


class LearningMethod(Method):
    """It reads all that is known of the battery, and finds the capacity itself until that is among it."""

    families: tuple[str, ...] = ()
    """The names of the families of cell types that it weighs."""

    @abstractmethod
    def learn(self, states: Floats, steps: Steps, aged: Aged) -> tuple[Estimates, Learned]:
        """As `advance`."""

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        return self.learn(states, steps, Aged.none(len(steps.dt_s)))[0]
