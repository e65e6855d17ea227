"""The calls that files and streams both make for packs, and for what any battery can still deliver."""

from collections.abc import Callable
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimators.errors import DataError, StateError
from estimators.filtering.compiled import Record, Records
from estimators.frames import Widened, beside, counted, data_frame
from estimators.health.ageing.reading import Aged
from estimators.health.ageing.tracker import Followed
from estimators.interface import MAX_CELLS_IN_SERIES, Floats, Ints, Samples, floats
from estimators.methods.tracker import Stepped
from estimators.model import Model
from estimators.packs import diagnoses, load, loop, reserve
from estimators.packs.diagnoses import Diagnosis
from estimators.packs.differences import FIRST_STDS
from estimators.packs.findings import Finding
from estimators.packs.prior import Prior
from estimators.packs.state import (
    BATTERY,
    BELIEF,
    CELL,
    EXPLANATIONS,
    FINDINGS,
    HIGHEST,
    ROW,
    STATE_VERSION,
    beliefs_of,
    blank,
    cells_of,
    pack_of,
    upgraded,
)
from estimators.packs.table import CellTable, cell_table

if TYPE_CHECKING:
    import pandas

_FLOAT_BYTES, _EMPTY_BYTES = 8, blank(0).nbytes
_OF_CELLS = ("weakest_cell", "soc_min", "soc_max", "balancing_gain_wh", "replacement_gain_wh")
_DECIMALS = 6  # far below any error


class _Unpacked(NamedTuple):
    """Programs unpack these, so no field may be added here."""

    weakest_cell: Ints
    soc_min: Floats
    soc_max: Floats
    usable_ah: Floats
    energy_wh: Floats
    time_to_empty_s: Floats


class PackEstimates(Widened, _Unpacked):
    """One row for each sample of a cell or a pack. What the log cannot show is NaN.

    It unpacks into the attributes down to `time_to_empty_s`. The others stand beside the tuple.

    Attributes:
        weakest_cell: The cell that would end a discharge first, from 1; 0 if that is not known.
        soc_min: The lowest SoC among the cells, as a fraction.
        soc_max: The highest.
        usable_ah: The charge until the weakest cell meets the cut-off, in Ah: under the present discharge, or at C/5.
        energy_wh: The energy that the whole battery delivers until then, in Wh.
        time_to_empty_s: How long that takes, in s; NaN while no discharge is running.
        energy_wh_low: The lower end of the energy's 95 % interval.
        energy_wh_high: Its upper end.
        max_charge_w: The power that the battery could take for 10 s before a cell meets its highest voltage, in W.
        max_discharge_w: The power that it could give for 10 s before a cell meets the cut-off, in W.
        balancing_gain_wh: The energy that a full discharge would gain if all cells were full together, in Wh.
        replacement_gain_wh: What it would gain if the weakest cell were like the median one, in Wh.
    """

    energy_wh_low = beside()
    energy_wh_high = beside()
    max_charge_w = beside()
    max_discharge_w = beside()
    balancing_gain_wh = beside()
    replacement_gain_wh = beside()

    def to_pandas(self) -> "pandas.DataFrame":
        """The columns, with an unknown `weakest_cell` missing. From `estimate_pack`, they are on its log's index."""
        frame = data_frame(self.columns(), getattr(self, "labels", None))
        return frame.assign(weakest_cell=frame["weakest_cell"].astype("Int64").replace(0, None))

    def __repr__(self) -> str:
        last = ", ".join(f"{name} {column[-1]:.4g}" for name, column in self._asdict().items() if len(column))
        return f"<PackEstimates: {counted(len(self.usable_ah), 'row')}{f'; last {last}' * bool(last)}>"

    def rounded(self) -> "PackEstimates":
        """With the digits that files and messages carry. The range of SoC is rounded outward."""
        scale = 10.0**_DECIMALS
        outward = {"soc_min": np.floor(scale * self.soc_min) / scale, "soc_max": np.ceil(scale * self.soc_max) / scale}
        return PackEstimates.of({name: column.round(_DECIMALS) for name, column in self.columns().items()} | outward)


class Event(NamedTuple):
    """A finding, as it is made.

    Attributes:
        row: The sample that made it.
        cell: The cell's number, from 1; None for a `pack_fault`, and where only the extreme voltages are logged.
        finding: A `Finding`'s name, in lower case.
        detail: The evidence, in words.
    """

    row: int
    cell: int | None
    finding: str
    detail: str


class PackEstimator:
    """Each cell against its pack's mean cell, on one model. Results do not depend on how samples are batched.

    It keeps nothing of any battery. `follow` takes the mean cells of many batteries; `step` adds
    one pack's cell voltages; `estimates` gives the results of both.

    Args:
        model: The model of the mean cell's estimator.

    Attributes:
        layout: Of the states for `follow`. Equal layouts mean that a saved state can be used whole.
        pack_layout: Of those for `step`; any other goes through `adopt_pack`.

    Raises:
        ModelError: The model's circuit is damaged.
    """

    state_size = BATTERY.itemsize // _FLOAT_BYTES

    def __init__(self, model: Model) -> None:
        self._prior = Prior.of(model)
        self.layout = f"load/{STATE_VERSION}/{self.state_size}/{model.fingerprint}"
        self.pack_layout = f"pack/{STATE_VERSION}/{model.fingerprint}"

    def start(self, count: int = 1) -> Floats:
        """The states of `count` new batteries, for `follow`."""
        return np.zeros((count, self.state_size))

    def follow(
        self, states: Floats, samples: Samples, stepped: Stepped, followed: Followed | None = None
    ) -> tuple[Floats, Records]:
        """Follow the load of cells, or of packs' mean cells.

        Args:
            states: A row for each battery of `samples`. It is left unchanged.
            samples: Their next samples.
            stepped: What a SoC estimator made of those.
            followed: What is known of their ageing. Without it, they have the model's curve and resistances.

        Returns:
            The new states, and a record for each sample, to be given to `step` and `estimates`.

        Raises:
            StateError: `states` is not batteries by `state_size`.
        """
        if states.shape != (shape := (len(samples.bounds) - 1, self.state_size)):
            raise StateError(f"these samples need states of shape {shape}, not {states.shape}")
        aged = followed.aged if followed else Aged.none(len(stepped.family), len(states))
        step_ohm = followed.watched.step_ohm if followed else np.zeros(len(stepped.family))
        states, rows = np.array(states, np.float64, order="C"), np.empty(len(samples.time_s), ROW)
        load.follow(
            self._prior, states.reshape(-1).view(BATTERY), samples.time_s, samples.voltage_v, samples.bounds,
            stepped.steps, stepped.capacity_ah, stepped.capacity_std_ah, stepped.family, aged, step_ohm,
            stepped.estimates, rows,
        )  # fmt: skip
        return states, rows

    @staticmethod
    def start_pack(cells: int | None) -> Floats:
        """The state of a new pack, for `step`.

        Args:
            cells: How many cell voltages it logs; None if only the lowest and the highest.

        Raises:
            DataError: There are fewer than 2 cells, or more than 1,024.
        """
        if cells is not None and not 2 <= cells <= MAX_CELLS_IN_SERIES:
            raise DataError(f"cells are compared in packs of 2 to {MAX_CELLS_IN_SERIES:,}, not {cells}")
        state = blank(cells or HIGHEST + 1)
        pack_of(state)["extremes"] = cells is None
        return state

    @staticmethod
    def cell_count(state: Floats) -> int | None:
        """What a pack's state was started with. Raises `StateError` if it is no such state."""
        count, left = divmod(state.nbytes - _EMPTY_BYTES, CELL.itemsize)
        if (
            state.ndim != 1
            or left >= _FLOAT_BYTES
            or count < 2
            or (pack_of(state)["extremes"][0] and count != HIGHEST + 1)
        ):
            raise StateError(f"no pack has a state of shape {state.shape}")
        return None if pack_of(state)["extremes"][0] else count

    def adopt_pack(self, state: Floats, layout: str) -> Floats:
        """Carry a pack over from another model or release. It keeps its cells, its findings and its curve.

        Raises:
            StateError: The state is of a later version, or is none.
        """
        version = layout.rpartition("/")[0]
        if version not in ("pack/1", f"pack/{STATE_VERSION}"):
            raise StateError(f"this release cannot read a pack's state of layout {layout!r}")
        adopted = upgraded(state) if version == "pack/1" else state.copy()
        self.cell_count(adopted)
        pack_of(adopted)["curve_family"] = pack_of(adopted)["family"] = 0
        return adopted

    def step(
        self, state: Floats, rows: Records, readings_v: ArrayLike, on_table: Callable[[int], None] | None = None
    ) -> tuple[list[Event], bool]:
        """Advance one pack. Faulty readings are set aside, and raise nothing. `advance` gives endings too.

        Args:
            state: From `start_pack` or an earlier step. It is advanced in place.
            rows: This pack's part of what `follow` gave. What its cells show is added in place.
            readings_v: For each row its cells' voltages, or else the lowest and the highest, in V; NaN where missing.
            on_table: Called with the row, whenever a new table is due; `state` is then as of that row.

        Returns:
            The findings that were made, and whether a table fell due: at a change of findings, or after five minutes.

        Raises:
            DataError: `readings_v` is not rows by cells.
            StateError: `state` is not a pack's.
        """
        changes, due = self.advance(state, rows, readings_v, on_table)
        return [Event(row, *each[:2], each.detail) for row, each in changes if each.until is None], due

    def advance(
        self,
        state: Floats | None,
        rows: Records,
        readings_v: ArrayLike | None,
        on_table: Callable[[int], None] | None = None,
    ) -> tuple[list[tuple[int, Diagnosis]], bool]:
        """As `step`, for any battery: `state` and `readings_v` are None if no voltages of cells are logged.

        Returns:
            Each finding that was made or ended, after its row; and whether a table fell due.
        """
        readings_v = None if readings_v is None else floats(readings_v)
        given = () if readings_v is None else readings_v.shape
        if state is not None and given != (shape := (len(rows), self.cell_count(state) or 2)):
            raise DataError(f"this pack needs cell voltages of shape {shape}, not {given}")
        changes = [(row, diagnoses.of_battery(rows[row])) for row in np.flatnonzero(rows["turned"]).tolist()]
        if state is None or readings_v is None:
            return changes, bool(changes)
        pack, cells, beliefs, done, any_due = pack_of(state), cells_of(state), beliefs_of(state), 0, bool(changes)
        while done < len(rows):
            done, due = loop.run(self._prior, pack, cells, beliefs, rows, readings_v, done, on_table is not None)
            if not due:
                continue
            any_due = True
            for number, finding in _each(cells["findings"] ^ cells["reported"]):
                changes.append((done - 1, diagnoses.of_change(state, self._prior.rated_ah, number, finding)))
            cells["fresh"], cells["reported"] = 0, cells["findings"]
            if on_table:
                on_table(done - 1)
        return sorted(changes, key=itemgetter(0)), any_due

    def replace_cell(self, state: Floats, cell: int) -> None:
        """Forget what is known of one cell, in place. Its findings end at the pack's next sample.

        Args:
            state: The pack's. If only its extreme voltages are logged, those are learned anew.
            cell: The cell's number, from 1.

        Raises:
            DataError: The pack has no such cell.
        """
        count, cells = self.cell_count(state), cells_of(state)
        if not 1 <= cell <= (count or MAX_CELLS_IN_SERIES):
            raise DataError(f"a pack of {count} cells has no cell {cell}")
        for number in range(len(cells)) if count is None else [cell - 1]:
            own = cells[number : number + 1]
            if trial := int(own["trial"][0]):
                beliefs_of(state)[(trial - 1) * EXPLANATIONS : trial * EXPLANATIONS] = np.zeros((), BELIEF)
            reported, own[:] = own["reported"].copy(), np.zeros((), CELL)
            own["reported"], own["root"][0] = reported, np.diag(FIRST_STDS)[np.tril_indices(len(FIRST_STDS))]
        pack = pack_of(state)
        pack["news"], pack["balancing_gain_v"], pack["replacement_gain_v"] = pack["blocks"] > 0, np.nan, np.nan

    def holding(self, state: Floats | None, row: Record) -> list[Diagnosis]:
        """The findings that hold at a battery's newest row, gravest first, each with today's evidence."""
        of_cells = []
        if state is not None:
            of_cells = [
                diagnoses.of_cell(state, self._prior.rated_ah, *each) for each in _each(cells_of(state)["findings"])
            ]
        return diagnoses.gravest_first(of_cells + ([diagnoses.of_battery(row)] if row["faulty"] else []))

    def estimates(self, rows: Records, cells_in_series: ArrayLike, chosen: Ints | None = None) -> PackEstimates:
        """The results for records from `follow` and `step`.

        Args:
            rows: The records.
            cells_in_series: For all results, or for each.
            chosen: The places of the rows that are wanted; None for all.
        """
        chosen = np.arange(len(rows)) if chosen is None else chosen
        series = np.full(len(chosen), cells_in_series, np.int64)
        figures = dict(zip(reserve.FIGURES, reserve.deliverable(self._prior, rows, chosen, series), strict=True))
        return PackEstimates.of(figures | {name: rows[name][chosen] for name in _OF_CELLS})

    def cells(self, state: Floats) -> CellTable:
        """A pack's cells as of its newest sample; none before its first readings, or if it logs only extremes."""
        return cell_table(state, self._prior)

    @staticmethod
    def findings(state: Floats) -> Finding:
        """The findings that hold now, of any cell of a pack."""
        return Finding(int(np.bitwise_or.reduce(cells_of(state)["findings"])))


def _each(bits: Ints) -> list[tuple[int, int]]:
    """Each cell's place with each of its findings."""
    numbers = np.flatnonzero(bits).tolist()
    return [(number, finding) for number in numbers for finding in range(FINDINGS) if bits[number] & 1 << finding]
