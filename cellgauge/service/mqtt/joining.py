"""Joins a bridge's readings, which come one by one and with no time, into samples."""

import json
import math
import re
from collections.abc import Callable
from statistics import fmean
from typing import Any, NamedTuple

from cellgauge.service.mqtt.layouts import COUNT, ONLINE, Rule, Source
from estimators.interface import HIGHEST_CELL_V, MAX_CELLS_IN_SERIES, PLACEHOLDERS
from streams.messages.decoding import Refusal
from streams.messages.types import Frame

MOST_PAYLOAD_BYTES = 64 * 1024  # a list of 1,024 cells with every digit has a third of that
BURST_S = 1.0  # a bridge has sent one moment's readings within this long
LAPSE_S = 90.0  # for a bridge that polls: it holds an unchanged value back for 10 s at most
LIST_LAPSE_S = 10.0  # a list of cells comes seldom, and belongs only to the sample that follows it
LIVE_CELL_V = 0.5  # a channel that reads less has no cell
PLAUSIBLE_C = (-39.0, 120.0)  # a probe that is not connected reads beyond these
_NO_READING = ("", "nan", "none", "null", "unknown", "unavailable")
_OFFLINE = ("offline", "no", "false", "0")
_TICK_S = 0.001
_PATIENCE = 3  # samples for which a count of cells may still come


class Known(NamedTuple):
    """What the store or the options say of a battery."""

    series: int | None = None
    last_s: float | None = None


class Joiner:
    """One source's batteries. It does no I/O, and is told the time."""

    def __init__(self, source: Source, known: Callable[[str], Known]) -> None:
        self._source, self._known = source, known
        self._rules = [(re.compile(rule.pattern), rule) for rule in source.rules]
        self._batteries: dict[str, _Battery] = {}
        self._instance: str | None = None

    def take(self, topic: str, payload: bytes, is_retained: bool, now_s: float) -> list[Frame]:
        """The samples that this message completes. Raises `Refusal` if it is one of ours, and cannot be read."""
        matches = [(found.groupdict(), rule) for pattern, rule in self._rules if (found := pattern.fullmatch(topic))]
        if not matches or (is_retained and not self._source.on_change):
            return []
        if len(payload) > MOST_PAYLOAD_BYTES:
            raise Refusal("too_large", f"the payload has {len(payload):,} bytes; the limit is {MOST_PAYLOAD_BYTES:,}")
        (groups, first), text = matches[0], payload.decode(errors="replace").strip()
        if first.quantity == ONLINE:
            return self.end(now_s) if text.lower() in _OFFLINE else []
        self._instance = self._instance or groups.get("instance")
        if groups.get("instance") != self._instance:
            raise Refusal("key_mismatch", "the device has several batteries; give each a source with its instance")
        if not text and first.path and first.quantity in ("voltage_v", "current_a"):  # the device has gone
            return self.end(now_s)
        if (number := int((groups.get("n") or "0")[:9])) > MAX_CELLS_IN_SERIES:
            raise Refusal("out_of_range", f"a pack has at most {MAX_CELLS_IN_SERIES:,} cells")
        values = [(rule, _value(rule, text)) for _, rule in matches]
        cell_id = self._source.cell_id + (f"-{groups['unit']}" if groups.get("unit") else "")
        if cell_id not in self._batteries:
            self._batteries[cell_id] = _Battery(cell_id, self._source, self._known(cell_id))
        battery = self._batteries[cell_id]
        frames = battery.close() if topic in battery.heard else battery.due(now_s)
        for place, (rule, value) in enumerate(values):
            battery.put(rule.quantity, number if "n" in groups else -place - 1, value, now_s)
        if not is_retained:
            battery.hear(topic, {rule.quantity for rule, _ in values}, now_s)
        return frames

    def due(self, now_s: float) -> list[Frame]:
        """The samples whose readings must all have come by now."""
        return [frame for battery in self._batteries.values() for frame in battery.due(now_s)]

    def end(self, now_s: float) -> list[Frame]:
        """The bridge or the broker has gone, so no value holds any longer."""
        return [frame for battery in self._batteries.values() for frame in battery.end(now_s)]


def _value(rule: Rule, text: str) -> float | list[float | None] | None:
    found: Any = text
    if rule.path and text:
        try:
            found = json.loads(text, parse_int=float)
        except (ValueError, RecursionError) as error:
            raise Refusal("broken_json", str(error)) from None
        if not isinstance(found, dict | list):
            raise Refusal("wrong_type", "the payload must be a JSON object")
        for name in rule.path:
            found = dict(zip(map(str, range(len(found))), found, strict=True)) if isinstance(found, list) else found
            found = found.get(name) if isinstance(found, dict) else None
    if rule.quantity == "cell_voltages_v" and isinstance(found, str) and "," in found:
        found = found.strip("[]").split(",")
    if isinstance(found, list) and rule.quantity == "cell_voltages_v":
        if len(found) > MAX_CELLS_IN_SERIES:
            raise Refusal("out_of_range", f"a pack has at most {MAX_CELLS_IN_SERIES:,} cells")
        return [_number(each, rule.scale) for each in found]
    return _number(found, rule.scale)


def _number(found: Any, scale: float) -> float | None:
    if found is None or found == [] or (isinstance(found, str) and found.strip().lower() in _NO_READING):
        return None
    try:
        number = math.nan if isinstance(found, bool) else float(found)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise Refusal("wrong_type", f"{str(found)[:40]!r} is not a number")
    return None if number in PLACEHOLDERS else round(scale * number, 9)


class _Battery:
    """Its newest readings, each with the time when it came. `heard` has the topics since its last sample."""

    def __init__(self, cell_id: str, source: Source, known: Known) -> None:
        self._cell_id, self._source, self._known = cell_id, source, known
        self._values: dict[str, dict[int, tuple[Any, float]]] = {}
        self._series, self._tries = source.series, 0
        self._opened_s = self._time_s = math.nan
        self._sent_s, self._is_flowing = known.last_s, False
        self.heard: set[str] = set()

    def put(self, quantity: str, number: int, value: Any, now_s: float) -> None:
        self._values.setdefault(quantity, {})[number] = (value, now_s)

    def hear(self, topic: str, quantities: set[str], now_s: float) -> None:
        """A sample has the time of its current, or else of its voltage. Other readings alone make none."""
        self._opened_s = self._opened_s if self.heard else now_s
        if "current_a" in quantities or ("voltage_v" in quantities and math.isnan(self._time_s)):
            self._time_s = now_s
        self.heard.add(topic)

    def due(self, now_s: float) -> list[Frame]:
        return self.close() if self.heard and not 0 <= now_s - self._opened_s < BURST_S else []

    def close(self) -> list[Frame]:
        time_s, self._time_s, self.heard = round(self._time_s, 3), math.nan, set()
        if math.isnan(time_s) or not (frame := self._sample(time_s)):
            return []
        # After a kill, the last current that was stored must not be taken to have lasted until now.
        ended = self._break(self._sent_s + _TICK_S) if self._sent_s and not self._is_flowing else []
        self._sent_s, self._is_flowing = time_s, True
        return [*ended, frame]

    def end(self, now_s: float) -> list[Frame]:
        frames, self._values = self.close(), {}
        if self._is_flowing:
            frames += self._break(round(max(now_s, (self._sent_s or 0) + _TICK_S), 3))
        self._sent_s, self._is_flowing = None, False
        return frames

    def _break(self, time_s: float) -> list[Frame]:
        blank = Frame(self._cell_id, [time_s], [None], [None], cells_in_series=self._series, current_holds=True)
        return [blank] * self._source.current_holds

    def _fresh(self, quantity: str, time_s: float) -> dict[int, Any]:
        return {
            number: value
            for number, (value, then_s) in self._values.get(quantity, {}).items()
            if value is not None
            and (self._source.on_change or time_s - then_s < (LIST_LAPSE_S if isinstance(value, list) else LAPSE_S))
        }

    def _one(self, quantity: str, time_s: float) -> float | None:
        return next(iter(self._fresh(quantity, time_s).values()), None)

    def _sample(self, time_s: float) -> Frame | None:
        voltage_v, current_a, lowest_v, highest_v = (
            self._one(name, time_s) for name in ("voltage_v", "current_a", "min_cell_v", "max_cell_v")
        )
        cells = self._fresh("cell_voltages_v", time_s)
        if lists := [each for each in cells.values() if isinstance(each, list)]:
            cells = {number: each for number, each in enumerate(lists[0], 1) if each is not None}
            if not self._source.on_change:
                del self._values["cell_voltages_v"]
        elif 0 in cells:  # some count their cells from 0
            cells = {number + 1: each for number, each in cells.items()}
        if voltage_v is None and cells and not any(rule.quantity == "voltage_v" for rule in self._source.rules):
            voltage_v = round(sum(cells.values()), 6) if len(cells) == (self._series or max(cells)) else None
        if voltage_v is None or current_a is None:
            return None
        if not self._series:
            self._series, self._tries = self._count(time_s, voltage_v, cells, lowest_v, highest_v), self._tries + 1
            if not self._series and self._tries <= _PATIENCE:
                return None
        probes = [
            each for each in self._fresh("temperature_c", time_s).values() if PLAUSIBLE_C[0] < each < PLAUSIBLE_C[1]
        ]
        frame = Frame(self._cell_id, [time_s], [voltage_v], [self._source.sign * current_a + 0.0])
        frame.temperature_c = [round(fmean(probes), 2)] if probes else None
        frame.cells_in_series, frame.current_holds = self._series, self._source.current_holds
        if self._series and self._series > 1 and cells and _count_of(cells) <= self._series:
            frame.cell_voltages_v = [[cells.get(number) for number in range(1, self._series + 1)]]
        elif self._series and (lowest_v or highest_v):
            frame.min_cell_v, frame.max_cell_v = [lowest_v], [highest_v]
        return frame

    def _count(
        self, time_s: float, voltage_v: float, cells: dict[int, float], lowest_v: float | None, highest_v: float | None
    ) -> int | None:
        """The first count that the voltage bears out. A bridge's own may be that of one module among several."""
        live_v = [
            each for each in (*cells.values(), lowest_v, highest_v) if each and LIVE_CELL_V < each < HIGHEST_CELL_V
        ]
        ratio = voltage_v / fmean(live_v) if live_v else math.nan
        for count in (_count_of(cells), self._known.series, self._one(COUNT, time_s)):
            if count and 1 <= count <= MAX_CELLS_IN_SERIES and not abs(ratio - count) > max(0.5, 0.02 * count):
                return round(count)
        if 1 <= ratio <= MAX_CELLS_IN_SERIES and (self._tries >= _PATIENCE or not cells):
            return round(ratio)
        return 1 if 0 < voltage_v < HIGHEST_CELL_V else None


def _count_of(cells: dict[int, float]) -> int:
    """Spare channels come last, and read 0."""
    return max((number for number, each in cells.items() if each > LIVE_CELL_V), default=0)
