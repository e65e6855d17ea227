"""State of health and remaining life alone, with no SoC: two of the parts of `estimators.battery`, on one row."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError, StateError
from estimators.health import released
from estimators.health.common import Common, is_present, split
from estimators.health.estimates import HealthEstimates
from estimators.health.figures import RECORD_SIZE, HealthTracker
from estimators.health.life import END_OF_LIFE
from estimators.interface import Floats, Ints, Samples, Steps
from estimators.model import Model
from estimators.signals import Rows


class HealthEstimator:
    """Health on one model, for any number of cells. Results do not depend on how samples are batched.

    Args:
        model: Any model. One fitted on ageing logs or check-ups gives more kinds of evidence and a better forecast.
            One from `with_entropy` gives that method's SoH and forecast in their place.
        end_of_life: The SoH that remaining life is counted to, as a fraction.

    Attributes:
        families: Those that the model weighs, where it has several, as in `Estimator`; none for any other model.
        state_size: The length of a cell's state.
        layout: Equal layouts mean that a saved state can be used whole; any other goes through `adopt`.

    Raises:
        DataError: `end_of_life` is not between 0 and 1.
        ModelError: The model's circuit or health part is damaged.
    """

    def __init__(self, model: Model, end_of_life: float = END_OF_LIFE) -> None:
        self.model, self.end_of_life, self.families = model, end_of_life, model.families
        self._common = Common(model)
        self._health = HealthTracker(model, self._common.ageing.prior, end_of_life)
        self.state_size = self._common.state_size + Common.memory_size + self._health.state_size
        self.layout = f"{self._health.layout}/{self.state_size}"

    def __repr__(self) -> str:
        return f"<HealthEstimator to SoH {self.end_of_life:g} on {self.model!r}>"

    def start(self, count: int = 1, initial_soh: ArrayLike | None = None) -> Floats:
        """The states of new cells.

        Args:
            count: How many cells.
            initial_soh: The SoH at the first sample, for all or for each: 1 for a new cell. It is strong evidence,
                which the samples may refute. NaN or None gives none.

        Returns:
            An array of `count` by `state_size`.

        Raises:
            DataError: An SoH lies outside 0.05 to 1.5.
        """
        own = np.zeros((count, Common.memory_size + self._health.state_size))
        return np.hstack((self._common.start(count, initial_soh=initial_soh), own))

    def adopt(self, state: Floats) -> Floats:
        """Carry a cell over from any other model, end of life or release.

        Args:
            state: Its one row there.

        Returns:
            Its row here. It keeps its figures and its history. A curve or pulse under way is lost. On another
            model, the way that the cell differs from it is fitted anew.

        Raises:
            StateError: `state` is not one row of finite numbers, or too short to be a health state.
        """
        if not is_present(state):
            (common, own), memory = released.read_health(self._common, state), np.zeros(Common.memory_size)
        elif len((parts := split(state))[-1]) < RECORD_SIZE:
            raise StateError(f"a health state has more than these {len(state)} numbers")
        else:
            (common, memory), own = self._common.adopt(*parts[:-1]), parts[-1]
        return np.concatenate((common, memory, self._health.adopt(own)))

    def step(self, states: Floats, samples: Samples, families: Ints | None = None) -> tuple[Floats, HealthEstimates]:
        """Advance each cell by its run of samples. Faulty samples are set aside, and raise nothing.

        Args:
            states: A row for each cell of `samples`, from `start`, `adopt` or an earlier step. It is left unchanged.
            samples: The cells' next samples, in s, V, A and °C.
            families: Not needed, as health finds each battery's family itself. If given, it is checked: for each
                sample an index into `families`, or -1.

        Returns:
            The new states, and a row of figures for every sample.

        Raises:
            StateError: `states` is not cells by `state_size`.
            DataError: `families` has not one index for each sample.
        """
        return self.advance(states, samples, families)[:2]

    def advance(
        self, states: Floats, samples: Samples, families: Ints | None = None
    ) -> tuple[Floats, HealthEstimates, Steps, Rows]:
        """As `step`, and also what the screen made of the samples, so that others need not screen them again."""
        if states.shape != (shape := (len(samples.bounds) - 1, self.state_size)):
            raise StateError(f"health needs states of shape {shape} for these samples, not {states.shape}")
        given = np.asarray(families) if self.families and families is not None else None
        if given is not None and (given.shape != samples.time_s.shape or (given >= len(self.families)).any()):
            raise DataError(f"families must give each sample an index into {self.families}, or -1")
        states = np.array(states, np.float64, order="C")
        common, memories, own = split(states, self._common.state_size)
        seen = self._common.advance(common, memories, samples)
        return states, self._health.advance(own, seen), seen.steps, seen.rows
