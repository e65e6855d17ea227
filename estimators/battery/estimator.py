"""The one object that advances a battery, from its samples to all its results. Files, Python and the agents call it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import StateError
from estimators.filtering.compiled import Records
from estimators.health import released
from estimators.health.common import AGEING, Common, checked_fractions, checked_initial_soh, checked_test, is_present
from estimators.health.estimates import HealthEstimates
from estimators.health.figures import HealthTracker
from estimators.health.life import END_OF_LIFE
from estimators.interface import Floats, Samples
from estimators.methods.tracker import ChargeTracker, Stepped
from estimators.model import Model
from estimators.packs import PackEstimator
from estimators.registry import DEFAULT

COMMON, MEMORY, HEALTH, LOAD, CHARGE = range(5)
"""The parts of a state. Each further SoC estimator adds one."""


class Advanced(NamedTuple):
    """All that a batch of samples gave.

    Attributes:
        charge: What each SoC estimator found, in their order.
        health: A row for each sample.
        described: A record for each sample. `packs.step` adds a pack's cell voltages to its records, and
            `packs.estimates` then gives what each battery can still deliver. It is empty without a SoC estimator.
    """

    charge: list[Stepped]
    health: HealthEstimates
    described: Records


class BatteryEstimator:
    """SoC, health, remaining life and available energy on one model, for any number of batteries.

    Each sample is screened once, and all parts read one estimate of the capacity, the curve and the resistances.
    Results do not depend on how samples are batched. It keeps nothing of any battery: the caller holds the states.
    Those are a list of *parts*, each with one row of numbers for each battery.

    Args:
        model: A fitted or starter model.
        estimators: Names from `estimators.registry.REGISTRY`. Available energy and a pack's cells follow the first.
        end_of_life: The SoH that remaining life is counted to, as a fraction.

    Attributes:
        names: Those of the estimators.
        families: The families of cell types that the first estimator weighs, if the model has several.
        packs: Compares a pack's cells.
        layouts: One for each part. Equal layouts mean that saved rows can be used whole; any others go through `adopt`.

    Raises:
        ModelError: A name is unknown, or the model was not fitted for it or is damaged.
        DataError: `end_of_life` is not between 0 and 1.
    """

    def __init__(self, model: Model, estimators: Sequence[str] = (DEFAULT,), end_of_life: float = END_OF_LIFE) -> None:
        self.model, self.names = model, tuple(estimators)
        self._charges, self._common = [ChargeTracker(model, name) for name in estimators], Common(model)
        self._health, self.packs = HealthTracker(model, self._common.ageing.prior, end_of_life), PackEstimator(model)
        self.families = self._charges[0].families if model.families and self._charges else ()
        own = (self._health, self.packs, *self._charges)
        self.layouts = (self._common.layout, Common.memory_layout, *(part.layout for part in own))  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"<BatteryEstimator with {', '.join(self.names) or 'no SoC'} on {self.model!r}>"

    def start(
        self, count: int = 1, initial_soc: ArrayLike | None = None, initial_soh: ArrayLike | None = None
    ) -> list[Floats]:
        """The states of new batteries.

        Args:
            count: How many.
            initial_soc: The SoC at the first sample, from 0 to 1, for all or for each. NaN or None gives none.
            initial_soh: The same for the SoH: 1 for a new battery. Both are strong evidence, which samples may refute.

        Raises:
            DataError: A SoC lies outside 0 to 1, or an SoH outside 0.05 to 1.5.
        """
        hints = checked_fractions("initial_soc", initial_soc, count, 0, 1)
        blank = (np.zeros((count, size)) for size in (Common.memory_size, self._health.state_size))
        charges = (each.start(hints) for each in self._charges)
        return [self._common.start(count, hints, initial_soh), *blank, self.packs.start(count), *charges]

    def adopt(self, saved: Mapping[str, Floats], released_health: Floats | None = None) -> list[Floats]:
        """Carry one battery over from other estimators, another model or another end of life.

        Args:
            saved: Its row of each part, by that part's layout and in their order. From releases 0.1.0 and 0.2.0, the
                rows of its SoC estimators.
            released_health: From those releases, its row of health too.

        Returns:
            Its row of each part here. The first SoC estimator, and any new one, begin at the old first one's SoC.

        Raises:
            StateError: The rows are no battery's.
        """
        rows, parts = list(saved.values()), [part[0] for part in self.start()]
        by_name = {layout.partition("/")[0]: row for layout, row in saved.items()}
        if is_present(rows[COMMON]):
            if len(rows) < CHARGE:
                raise StateError(f"a battery's state has at least {CHARGE} parts, not {len(rows)}")
            (parts[COMMON], parts[MEMORY]), health = self._common.adopt(rows[COMMON], rows[MEMORY]), rows[HEALTH]
            first = rows[CHARGE] if len(rows) > CHARGE else None
        else:
            parts[COMMON], health, first = released.common_of_soc(self._common, rows[0]), parts[HEALTH], rows[0]
            if released_health is not None:
                health = released.read_health(self._common, released_health, parts[COMMON])[1]
        parts[HEALTH], load = self._health.adopt(health), by_name.get("load", parts[LOAD])[: len(parts[LOAD])]
        parts[LOAD][: len(load)] = load
        for place, tracker in enumerate(self._charges, CHARGE):
            if first is not None:
                parts[place] = tracker.adopt(by_name.get(tracker.name, first) if place > CHARGE else first)
        return [
            part if place == MEMORY else saved.get(layout, part)
            for place, (layout, part) in enumerate(zip(self.layouts, parts, strict=True))
        ]

    def take_test(self, parts: Sequence[Floats], capacity_ah: float, age_s: float = 0.0) -> None:
        """Tell one battery its measured capacity. Its next sample reports the new SoH.

        Args:
            parts: Its row of each part. They are changed in place.
            capacity_ah: What it held, in Ah.
            age_s: How long ago that was, in s. An older test counts for less.

        Raises:
            DataError: The capacity is not from 5 to 150 % of the rated one.
        """
        checked_test(capacity_ah, self.model.capacity_ah)
        self._common.ageing.take_test(parts[COMMON].reshape(-1)[AGEING], capacity_ah, age_s)

    def take_initial_soh(self, parts: Sequence[Floats], initial_soh: float) -> None:
        """As `take_test`, for an SoH that was not known at `start`. It is ignored once the samples have given one."""
        self._common.ageing.take_initial_soh(parts[COMMON].reshape(-1)[AGEING], checked_initial_soh(initial_soh, 1)[0])

    def take_initial_soc(self, parts: Sequence[Floats], initial_soc: float | None) -> None:
        """Likewise for a battery that has had no sample with readings. All but its health begins as from `start`."""
        ageing = parts[COMMON].reshape(-1)[AGEING].copy()
        for place, (part, first) in enumerate(zip(parts, self.start(1, initial_soc), strict=True)):
            if place != MEMORY:
                part[...] = first[0]
        parts[COMMON].reshape(-1)[AGEING] = ageing

    def advance(self, states: Sequence[Any], samples: Samples) -> Advanced:
        """Advance each battery by its run of samples. Faulty samples are flagged, and raise nothing.

        Args:
            states: From `start`, or stacked from `adopt`, with a row for each battery. They are advanced in place.
            samples: The batteries' next samples, in s, V, A and °C. A pack's are those of its mean cell.

        Raises:
            StateError: `states` are not those of so many batteries.
        """
        count = len(samples.bounds) - 1
        sizes = (self._common.state_size, Common.memory_size, self._health.state_size, self.packs.state_size)
        shapes = [(count, size) for size in (*sizes, *(each.state_size for each in self._charges))]
        if [part.shape for part in states] != shapes:
            raise StateError(f"these samples need states of the shapes {shapes}")
        seen = self._common.advance(states[COMMON], states[MEMORY], samples)
        charge = [each.advance(own, seen) for each, own in zip(self._charges, states[CHARGE:], strict=True)]
        described = np.zeros(0)
        if charge:
            states[LOAD][:], described = self.packs.follow(states[LOAD], samples, charge[0], seen.followed)
        return Advanced(charge, self._health.advance(states[HEALTH], seen), described)
