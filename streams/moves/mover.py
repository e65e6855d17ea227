"""Handing a battery from the partition that has its state to the one that its samples now come to.

1. The new partition holds the battery's messages back, and enters a `Want` in the directory. Others go on meanwhile.
2. The old one is read to its end, so that no earlier sample is left. Then it saves the state, and enters an `Offer`.
3. The new one saves that state as its own, says so, and applies the messages.
4. The old one keeps only the battery's last offset.

Each step is worked out afresh from the directory and the saved state, so any may be repeated after a crash. A copy is
given up only once a later one is saved. Where two partitions have a copy, the one with the longer history is kept.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from estimators.errors import StateError
from streams.messages.types import MAX_ID_LENGTH, KeyValue, Record
from streams.moves.directory import NOTHING, Directory, Entry, Offer, Place, Want, entry_record, growth_record
from streams.stages.state import Cell, NewerStateError, Shard, decode_cell, encode_cell

HELD_BYTES = 16 << 20
"""A partition that holds this much back is not fetched from until some of it is applied."""
_OFFERED_BYTES = 4 << 20  # of each partition at a time: every worker has all offers in memory
_RECORD_BYTES = 300  # of memory for a held record, beside its value

log = logging.getLogger(__name__)

Batches = dict[int, list[Record]]


class Ends(NamedTuple):
    """Where a partition of the samples and of the SoC topic end now."""

    samples: int
    soc: int


@dataclass
class Plan:
    """To be done in this order, with a commit after the saving to prove that the partitions are still ours."""

    save: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    records: list[KeyValue] = field(default_factory=list)
    """For the directory."""
    release: list[Place] = field(default_factory=list)
    """Their held messages can then be applied."""
    arrived: list[tuple[str, int, int]] = field(default_factory=list)
    """Each battery that moved here, from which partition, and to which."""
    split: list[tuple[str, int, int]] = field(default_factory=list)
    """Each battery that is seen to get samples in two partitions by turns or at once."""
    departed: list[str] = field(default_factory=list)
    """Those that this worker no longer has."""


class _Offered:
    """How much each partition has on offer."""

    def __init__(self, directory: Directory) -> None:
        self._bytes, self._oldest_ms = defaultdict[int, int](int), math.inf
        for entries in directory.unsettled.values():
            for number, entry in entries.items():
                self.add(number, entry.offer)
                self._oldest_ms = min(self._oldest_ms, entry.want.sent_ms if entry.want else math.inf)

    def add(self, number: int, offer: Offer | None) -> None:
        self._bytes[number] += len(offer.soc) + len(offer.window or b"") if offer else 0

    def has_room(self, number: int, want: Want) -> bool:
        """There is always room for the oldest want, since the offers that stand may be waiting for it."""
        return self._bytes[number] < _OFFERED_BYTES or want.sent_ms <= self._oldest_ms


class Mover:
    """One worker's part, from one recovery to the next. `soc` and `window` are its agents' shards by partition.

    What they held back before is to be fetched again.
    """

    def __init__(self, directory: Directory, soc: Mapping[int, Shard], window: Mapping[int, Shard]) -> None:
        self._directory, self._soc, self._window = directory, soc, window
        self._bounds: dict[Place, tuple[object, int]] = {}  # what is to be answered, and the end when that was seen
        self._held_bytes: dict[int, int] = defaultdict(int)
        self._newest_ms: dict[int, int] = defaultdict(int)
        self._doubled: set[Place] = set()
        self._due = {
            (number, key)
            for number, key in directory.places()
            if number in soc and key.decode() not in soc[number].cells
        }
        directory.news.clear()
        for number, shard in soc.items():
            shard.position, shard.held = shard.safe_position, {}
            for cell_id, cell in shard.cells.items():
                if directory.entries(key := cell_id.encode()) != {number: Entry(cell.moves)}:
                    self._due.add((number, key))

    def is_full(self, number: int) -> bool:
        return self._held_bytes[number] >= HELD_BYTES

    def is_busy(self) -> bool:
        """Whether `plan` has anything to look at."""
        directory = self._directory
        while directory.news:
            number, key = directory.news.pop()
            self._due.update((each, key) for each in (number, *directory.entries(key)) if each in self._soc)
        return bool(self._due) or not self._soc.keys().isdisjoint(directory.growth)

    def review(self, number: int, cell_ids: Iterable[str]) -> None:
        """These batteries are gone from a shard."""
        self._due.update((number, cell_id.encode()) for cell_id in cell_ids)

    def admit(self, batches: Batches) -> Batches:
        """The messages that can be applied now. The others are held back."""
        homes, admitted = self._directory.homes, dict(batches)
        strangers = {
            number: [each for each in records if homes.get(each.key) != number or each.key in self._soc[number].held]
            for number, records in batches.items()
        }
        first: dict[bytes, tuple[int, int]] = {}  # a new battery begins where its oldest message is
        for number, records in strangers.items():
            for record in records:
                first[record.key] = min(first.get(record.key, place := (record.timestamp, number)), place)
        for number, records in strangers.items():
            held = self._soc[number].held
            for record in records:
                if (cell_id := _cell_id(record.key)) is None:
                    continue
                self._due.add((number, record.key))
                if record.key in held or self._must_wait(number, cell_id, record, first[record.key][1]):
                    held.setdefault(record.key, []).append(record)
                    self._held_bytes[number] += _size(record)
            if held:
                self._newest_ms[number] = max(self._newest_ms[number], *(each.timestamp for each in batches[number]))
                admitted[number] = [
                    each for each in batches[number] if each.key not in held or each.offset < held[each.key][0].offset
                ]
        return {number: records for number, records in admitted.items() if records}

    def admit_results(self, batches: Batches) -> Batches:
        """For the window agent: all but what a replaced worker said of a battery that has since moved on."""
        admitted = {
            number: [each for each in records if not self._is_elsewhere(number, each.key)]
            for number, records in batches.items()
            if self._window[number].left
        }
        return {number: records for number, records in (batches | admitted).items() if records}

    def plan(self, ends: Mapping[int, Ends]) -> Plan:
        """Take every step that can be taken. `ends` must have been looked up after the directory was last read."""
        plan, offered = Plan(), _Offered(self._directory)
        self._due = {place for place in sorted(self._due) if not self._settle(place, ends[place[0]], offered, plan)}
        self._bounds = {place: bound for place, bound in self._bounds.items() if place in self._due}
        plan.records += [
            growth_record(number, None)
            for number, end in self._directory.growth.items()
            if number in self._soc and self._soc[number].position >= min(end, ends[number].samples)
        ]
        return plan

    def release(self, places: Iterable[Place]) -> Batches:
        batches: Batches = defaultdict(list)
        for number, key in places:
            records = self._soc[number].held.pop(key)
            batches[number] += records
            self._held_bytes[number] -= sum(map(_size, records))
        return {number: sorted(records, key=lambda each: each.offset) for number, records in batches.items()}

    def _is_elsewhere(self, number: int, key: bytes) -> bool:
        if self._directory.homes.get(key) == number or _cell_id(key) not in self._window[number].left:
            return False
        entries = self._directory.entries(key)
        return _cell_id(key) not in self._soc[number].cells and any(
            entry.moves is not None for each, entry in entries.items() if each != number
        )

    def _must_wait(self, number: int, cell_id: str, record: Record, first: int) -> bool:
        shard, others = self._soc[number], self._directory.entries(record.key)
        own = others.pop(number, NOTHING)
        if shard.holds(cell_id, record.offset):
            return False
        if cell_id in shard.cells:
            return own.offer is not None or any(each.moves is not None for each in others.values())
        return bool(others) or first != number or self._may_have_a_past(number, record.offset)

    def _may_have_a_past(self, number: int, offset: int) -> bool:
        """Whether this message came after partitions were added, and some from before are still unread."""
        return bool(growth := self._directory.growth) and offset >= growth.get(number, 0)

    def _settle(self, place: Place, ends: Ends, offered: _Offered, plan: Plan) -> bool:
        """Take one battery's next step in one partition. True if the directory is right, and nothing is awaited."""
        (number, key), cell_id = place, place[1].decode()
        shard, others = self._soc[number], self._directory.entries(key)
        own, cell, held = others.pop(number, NOTHING), shard.cells.get(cell_id), shard.held.get(key)
        want = Want(held[0].offset, held[0].timestamp) if held else own.want
        if want and not held and not shard.position <= want.offset < ends.samples:
            want = None  # else an earlier owner entered it, and the message is about to be fetched again
        wants = {each: entry.want for each, entry in others.items() if entry.want} | ({number: want} if want else {})
        holders = {each: entry for each, entry in others.items() if entry.moves is not None}
        # An older want may turn up after a copy was offered. That offer stands, and waits for the other copies.
        served = [each for each, one in wants.items() if any(_answers(e.offer, each, one) for e in holders.values())]
        first = min(served or wants, key=lambda each: (wants[each].sent_ms, each), default=None)
        wanted = None if first is None else wants[first]
        offer = own.offer if cell and own.moves == cell.moves else None
        self._note_double(place, bool(cell) and not offer, holders, plan)

        if cell and offer:
            if not _answers(offer, offer.to, wants.get(offer.to)):
                offer = None
                if any((each.moves or 0) > cell.moves for each in holders.values()):
                    self._depart(number, cell_id, plan)
                    own = NOTHING
        elif want and (gifts := _gifts(holders, number, want)):
            if self._window_has_all(number, cell_id, ends):
                self._arrive(number, cell_id, want, gifts, plan)
                plan.release += [place] if held else []
                want = None
        elif held and want and first == number:
            if own.want == want and not holders and (cell or not self._may_have_a_past(number, want.offset)):
                # The want has been read back, and with it every entry before it. It stands until the battery has state.
                plan.release.append(place)
        elif (
            cell
            and wanted
            and first is not None
            and first != number
            and (self._is_read(place, wanted, ends) or (served and self.is_full(number)))
            and self._window_has_all(number, cell_id, ends)
            and (served or offered.has_room(number, wanted))
        ):
            window = self._window[number].cells.get(cell_id)
            offer = Offer(first, wanted.offset, encode_cell(cell), encode_cell(window) if window else None)
            offered.add(number, offer)
            plan.save[number].add(cell_id)

        moves = shard.cells[cell_id].moves if cell_id in shard.cells else None
        # An earlier owner may have begun the battery and not saved it, so that its messages are still to be redone.
        # Not so if it has left for a partition that has it: then a replaced worker wrote the entry.
        gone = bool(holders) and cell_id in shard.left
        unsaved = moves is None and own.moves is not None and not (gone or self._is_read(place, wanted, ends))
        entry = Entry(own.moves if unsaved else moves, want, offer)
        if entry != self._directory.entries(key).get(number, NOTHING):
            plan.records.append(entry_record(number, key, entry))
            return False
        return not (wants or offer or unsaved)

    def _is_read(self, place: Place, want: Want | None, ends: Ends) -> bool:
        """Whether the partition has been read past all that may have come before the wanted message."""
        number = place[0]
        if place not in self._bounds or self._bounds[place][0] != want:
            self._bounds[place] = want, ends.samples
        if self._soc[number].position >= self._bounds[place][1]:
            return True
        # Of two full partitions that wait for each other, one has always read as far in time as the other asks.
        return want is not None and self.is_full(number) and want.sent_ms <= self._newest_ms[number]

    def _window_has_all(self, number: int, cell_id: str, ends: Ends) -> bool:
        cell, window = self._soc[number].cells.get(cell_id), self._window[number]
        return cell is None or window.holds(cell_id, cell.offset) or window.position >= ends.soc

    def _note_double(self, place: Place, resident: bool, holders: Mapping[int, Entry], plan: Plan) -> None:
        twins = [number for number, entry in holders.items() if not entry.offer and number > place[0]]
        if not (resident and twins):
            self._doubled.discard(place)
        elif place not in self._doubled:
            self._doubled.add(place)
            plan.split.append((place[1].decode(), twins[0], place[0]))

    def _depart(self, number: int, cell_id: str, plan: Plan) -> None:
        last = self._soc[number].cells[cell_id]
        for shards in (self._soc, self._window):
            shards[number].leave(cell_id, last)
        plan.save[number].add(cell_id)
        if not any(cell_id in shard.cells for shard in self._soc.values()):
            plan.departed.append(cell_id)

    def _arrive(self, number: int, cell_id: str, want: Want, gifts: Mapping[int, Entry], plan: Plan) -> None:
        soc, window = self._soc[number], self._window[number]
        copies = [(soc.cells[cell_id], window.cells.get(cell_id))] if cell_id in soc.cells else []
        copies += [copy for entry in gifts.values() if entry.offer and (copy := _opened(cell_id, entry.offer))]
        if not copies:
            return
        earlier = soc.cells.get(cell_id) or soc.left.get(cell_id)
        moves = 1 + max(earlier.moves if earlier else 0, *(entry.moves or 0 for entry in gifts.values()))
        plan.arrived.append(move := (cell_id, min(gifts), number))
        if cell_id in soc.left:
            plan.split.append(move)
        best, best_window = min(copies, key=lambda copy: copy[0].seniority)
        for shard, cell in ((soc, best), (window, best_window)):
            if cell is None:
                shard.leave(cell_id, best)
                continue
            if cell is not shard.cells.get(cell_id):  # our own may be past the want, if this step is being repeated
                cell.offset = want.offset - 1
            cell.moves = moves
            shard.adopt(cell_id, cell)
        plan.save[number].add(cell_id)


def _gifts(holders: Mapping[int, Entry], number: int, want: Want) -> dict[int, Entry]:
    """The entries whose offers answer this want, once every partition that has a copy has answered someone."""
    if not all(entry.offer for entry in holders.values()):
        return {}
    return {each: entry for each, entry in holders.items() if _answers(entry.offer, number, want)}


def _answers(offer: Offer | None, number: int, want: Want | None) -> bool:
    return offer is not None and want is not None and (offer.to, offer.offset) == (number, want.offset)


def _opened(cell_id: str, offer: Offer) -> tuple[Cell, Cell | None] | None:
    try:
        return decode_cell(offer.soc), decode_cell(offer.window) if offer.window else None
    except NewerStateError:
        raise
    except StateError as error:
        log.error("The state of %r that came from another partition is not used: %s", cell_id, error)
        return None


def _cell_id(key: bytes | None) -> str | None:
    """None for a key that no battery can have. Its message is about to be rejected."""
    try:
        cell_id = (key or b"").decode()
    except UnicodeError:
        return None
    return cell_id if 0 < len(cell_id) <= MAX_ID_LENGTH else None


def _size(record: Record) -> int:
    return len(record.value or b"") + _RECORD_BYTES
