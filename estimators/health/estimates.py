"""What `HealthEstimator` gives for each sample."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.frames import Widened, beside, counted, data_frame, names_of
from estimators.health.evidence import evidence_names, reason_text
from estimators.interface import Floats, Ints

if TYPE_CHECKING:
    import pandas


class _Unpacked(NamedTuple):
    """Programs unpack these, so no field may be added here."""

    soh: Floats
    soh_std: Floats
    capacity_ah: Floats
    resistance_ohm: Floats
    equivalent_cycles: Floats
    rul_cycles: Floats
    rul_cycles_low: Floats
    rul_cycles_high: Floats
    evidence: Ints
    reason: Ints
    updated: NDArray[np.bool_]


class HealthEstimates(Widened, _Unpacked):
    """One row for each sample, NaN where unknown. A cycle is the present capacity, once out and once in.

    It unpacks into the attributes down to `updated`. The others stand beside the tuple, as in `os.stat_result`:
    `columns`, `of` and `_replace` carry them along, and they are NaN where nobody gave them.

    Attributes:
        soh: The state of health: present over rated capacity.
        soh_std: Its standard deviation.
        capacity_ah: The present capacity, in Ah.
        resistance_ohm: Voltage step over current step for recent load steps, in Ω.
        equivalent_cycles: Cycles since the cell's first sample.
        rul_cycles: The remaining useful life: cycles until the end of life, and 0 past it.
        rul_cycles_low: Its 5th percentile.
        rul_cycles_high: Its 95th percentile.
        evidence: What `soh` rests on, as bits of `Evidence`.
        reason: A `Reason` why `soh` is NaN, or 0.
        updated: True on a cell's first sample, with new evidence, with the first resistance, and after each cycle.
        rul_days: The remaining life in days, if the use of the last month or so goes on.
        rul_days_low: The same for `rul_cycles_low`.
        rul_days_high: The same for `rul_cycles_high`.
        soh_energy: The energy of a discharge at C/3 and 25 °C, over that of a new cell of the rated capacity.
        soh_energy_std: Its standard deviation.
        reference_resistance_ohm: The resistance after 10 s at C/2, at 25 °C and half charge, in Ω.
        reference_resistance_ohm_std: Its standard deviation.
        resistance_growth: The share by which that has grown since the cell was first seen.
        resistance_growth_std: Its standard deviation.
    """

    rul_days = beside()
    rul_days_low = beside()
    rul_days_high = beside()
    soh_energy = beside()
    soh_energy_std = beside()
    reference_resistance_ohm = beside()
    reference_resistance_ohm_std = beside()
    resistance_growth = beside()
    resistance_growth_std = beside()

    def to_pandas(self) -> "pandas.DataFrame":
        """Every column, with evidence and reason in words. From `estimate_health`, they are on the index of its log."""
        words = {
            "evidence": names_of(self.evidence, evidence_names),
            "reason": names_of(self.reason, lambda code: (reason_text(code) or "",)),
        }
        return data_frame(self.columns() | words, getattr(self, "labels", None))

    def __repr__(self) -> str:
        if np.ndim(self.soh) != 1 or not len(self.soh):
            return f"HealthEstimates(soh={self.soh}, soh_std={self.soh_std}, ...)"
        last = f"last soh {self.soh[-1]:.3f}, soh_std {self.soh_std[-1]:.3f}, rul_cycles {self.rul_cycles[-1]:.0f}"
        return f"<HealthEstimates: {counted(len(self.soh), 'row')}; {reason_text(int(self.reason[-1])) or last}>"


ADDED_COLUMNS = HealthEstimates.added
