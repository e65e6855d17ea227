"""One SoC method alone, with no health: two of the parts of `estimators.battery`, on one row."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import StateError
from estimators.health import released
from estimators.health.common import Common, checked_fractions, is_present, split
from estimators.interface import Estimates, Floats, Samples
from estimators.methods.tracker import SLOTS, ChargeTracker, Stepped
from estimators.model import Model
from estimators.registry import DEFAULT

__all__ = ["Estimator", "Stepped"]


class Estimator:
    """One SoC method on one model, for any number of cells. Results do not depend on how samples are batched.

    It keeps nothing of any cell: the caller holds the states, one row of numbers for each.

    Args:
        model: A fitted or starter model.
        name: An estimator of `estimators.registry.REGISTRY`.

    Attributes:
        families: The families of cell types that the model weighs, such as "lfp"; none for a fitted model.
        state_size: The length of a cell's state.
        layout: Equal layouts mean that a saved state can be used whole; any other goes through `adopt`.

    Raises:
        ModelError: The name is unknown, or the model was not fitted for it or is damaged.
    """

    def __init__(self, model: Model, name: str = DEFAULT) -> None:
        self.model, self.name = model, name
        self._charge, self._common = ChargeTracker(model, name), Common(model)
        self.families = self._charge.families
        self.state_size = self._common.state_size + Common.memory_size + self._charge.state_size
        self.layout = f"{self._charge.kind}/{self.state_size}/{model.fingerprint}"

    def __repr__(self) -> str:
        return f"<Estimator {self.name!r} on {self.model!r}>"

    def start(
        self, count: int = 1, initial_soc: ArrayLike | None = None, initial_soh: ArrayLike | None = None
    ) -> Floats:
        """The states of new cells.

        Args:
            count: How many cells.
            initial_soc: A strong hint from 0 to 1, for all or for each. NaN or None gives none.
            initial_soh: The same for the SoH: 1 for a new cell.

        Returns:
            An array of `count` by `state_size`.

        Raises:
            DataError: A SoC lies outside 0 to 1, or an SoH outside 0.05 to 1.5.
        """
        own = self._charge.start(checked_fractions("initial_soc", initial_soc, count, 0, 1))
        return np.hstack(
            (self._common.start(count, initial_soc, initial_soh), np.zeros((count, Common.memory_size)), own)
        )

    def adopt(self, state: Floats) -> Floats:
        """Carry a cell over from any other estimator, model or release.

        Args:
            state: Its one row there.

        Returns:
            Its row here, which keeps its capacity, its SoC and the standard deviations of both.

        Raises:
            StateError: `state` is not one row, or too short to be an estimator's.
        """
        if not is_present(state):
            common, memory, own = released.common_of_soc(self._common, state), np.zeros(Common.memory_size), state
        elif len((parts := split(state))[-1]) < SLOTS:
            raise StateError(f"an estimator's state has more than these {len(state)} numbers")
        else:
            (common, memory), own = self._common.adopt(*parts[:-1]), parts[-1]
        return np.concatenate((common, memory, self._charge.adopt(own)))

    def step(self, states: Floats, samples: Samples) -> tuple[Floats, Estimates]:
        """Advance each cell by its run of samples. Faulty samples are flagged, and raise nothing.

        Args:
            states: A row for each cell of `samples`, from `start`, `adopt` or an earlier step. It is left unchanged.
            samples: The cells' next samples, in s, V, A and °C.

        Returns:
            The new states, and a finite estimate for every sample.

        Raises:
            StateError: `states` is not cells by `state_size`.
        """
        return self.advance(states, samples)[:2]

    def advance(self, states: Floats, samples: Samples) -> Stepped:
        """As `step`, with the screened samples and the capacity in use, on which packs build."""
        if states.shape != (len(samples.bounds) - 1, self.state_size):
            raise StateError(
                f"{self.name} needs states of shape {(len(samples.bounds) - 1, self.state_size)} "
                f"for these samples, not {states.shape}"
            )
        states = np.array(states, np.float64, order="C")
        common, memories, own = split(states, self._common.state_size)
        return self._charge.advance(own, self._common.advance(common, memories, samples))._replace(states=states)
