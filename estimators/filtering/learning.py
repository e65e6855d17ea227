"""What passes between `Estimator` and a method that learns each battery's capacity itself."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from estimators.interface import Estimates, Floats, Ints, Method, Steps


class Tested(NamedTuple):
    """For each step, a new figure of the capacity tracker, in Ah, or 0. Its evidence may overlap the method's own."""

    capacity_ah: Floats
    std_ah: Floats

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count), np.zeros(count))


class Learned(NamedTuple):
    """For each step, what is known of the battery besides its SoC.

    Attributes:
        capacity_ah: The present capacity, of which SoC is a fraction, in Ah.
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
    """It does not count with `Steps.capacity_ah`, which has the voltage curve in it already."""

    families: tuple[str, ...] = ()
    """The names of the families of cell types that it weighs."""

    @abstractmethod
    def learn(self, states: Floats, steps: Steps, tested: Tested) -> tuple[Estimates, Learned]:
        """As `advance`, with the capacity going in and coming out."""

    def advance(self, states: Floats, steps: Steps) -> Estimates:
        return self.learn(states, steps, Tested.none(len(steps.dt_s)))[0]
