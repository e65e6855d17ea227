"""Reads a header word by word, for the names that people and devices make up: `sensor.shed_bms_total_voltage`."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from cellgauge.logs.naming.vocabulary import CELL_STEMS, MEANINGS, MODULES, OTHER_UNITS, QUANTITIES, SYMBOLS, UNITS

BY_WORDS = 10
"""The best rank of a header that is known by its words. Every header that is known as a whole goes before it."""
LONGEST_NAME = 300
_MEANING_OF = {word: meaning for meaning, words in MEANINGS.items() for word in words.split()}
_QUANTITIES = ("time", "voltage", "current", "temperature", "other quantity")
_OF_THE_BATTERY = {"battery", "pack", "monitor", "cell"}
_EXTREMES = {
    "min_cell": "lowest",
    "max_cell": "highest",
    "min_temperature": "lowest",
    "max_temperature": "highest",
}
_DIRECTIONS = {"charge_current": "charge", "discharge_current": "discharge"}
# Short words would be found inside too many others.
_PARTS = sorted((word for word in _MEANING_OF if len(word) > 2 or not word.isascii()), key=len, reverse=True)
_PART = re.compile("|".join(_PARTS))
_WORD = re.compile(r"m[VA](?![a-z])|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[\u4e00-\u9fff]+")
_SCALED_UNIT = re.compile(r"[ _/(\[]x?(?P<size>0[.,]0?1|100? ?m) ?(?P<unit>[VA])[)\]]?$")
"""A register's unit, as in `Voltage (0.1V)` and `current_10mA`."""
_PHRASES = {
    r"So([CH])": r" so\1 ",
    r"(?i)state.?of.?(charge|health)| so[ch] ": " soc ",
    r"(?i)mid.?(point|(?=volt))": " midpoint ",
    r"(?i)high.?voltage(?=.?(batt|pack|curr))": " hv ",
    r"(?i)(?<![a-z\d])12 ?v(?=.?bat)": " accessory ",
    r"(?i)(?<=[{,]) ?(?!cell)\w+ ?[=:]": " ",  # the keys of labels, as in {job="bms"}
}


class Name(NamedTuple):
    """A header's words in lower case, what each means ("" if nothing), and what it measures in which unit."""

    words: tuple[str, ...]
    meanings: tuple[str, ...]
    quantity: str | None
    unit: str | None


def squash(name: str) -> str:
    """A header's letters and digits, in lower case."""
    name = unicodedata.normalize("NFKC", name).replace("%", "pct")
    # The micro sign seldom survives a change of code page, and dropping it would turn µA into A.
    name = re.sub(r"(?:[^\x00-\x7f\u4e00-\u9fff]|\?)+(?=[AaVvs]\b)", "u", name)
    return re.sub(r"[^a-z0-9\u4e00-\u9fff]", "", name.lower())


def unit_of(quantity: str, spelling: str) -> str | None:
    """The unit of `quantity` that is spelt so, once squashed."""
    units = UNITS.get(quantity, {})
    return next((unit for unit, (pattern, _) in units.items() if re.fullmatch(pattern, spelling)), None)


def quantity_in(spelling: str) -> str | None:
    """The quantity that a squashed unit belongs to."""
    if re.fullmatch(OTHER_UNITS, spelling):
        return "other quantity"
    return next((quantity for quantity in UNITS if not spelling.isdigit() and unit_of(quantity, spelling)), None)


def _parts(word: str) -> list[str]:
    """`maxcellvoltage` and `vbat` as their words. A word that is not made of known ones stays whole."""
    if word in _MEANING_OF:
        return [word]
    parts, rest = _PART.findall(word), _PART.sub(" ", word).split()
    if not word.isascii():
        return parts or [word]
    return parts + rest if parts and len(rest) <= 1 and set(rest) <= SYMBOLS.keys() else [word]


@lru_cache(maxsize=4096)
def parse(header: str) -> Name:
    """The last word for a quantity says what is measured: `current_temperature` is a temperature."""
    text = unicodedata.normalize("NFKC", header[:LONGEST_NAME]).strip()
    if (scale := _SCALED_UNIT.search(text)) and (scale[0][0] in "([" or "cell" not in text.lower()):
        prefix = "deci" if scale["size"].replace(",", ".").replace(" ", "") in ("0.1", "100m") else "centi"
        text = f"{text[: scale.start()]} ({prefix}{'volt' if scale['unit'] == 'V' else 'amp'})"
    bracket = re.search(r"[(\[]([^()\[\]]*)[)\]]$|/([^/]*)$", text)
    spelling = squash(bracket[0]) if bracket else ""
    stated = quantity_in(spelling)
    if bracket and stated:
        text = text[: bracket.start()]
    for phrase, word in _PHRASES.items():
        text = re.sub(phrase, word, text)
    words = tuple(part for word in _WORD.findall(text) for part in _parts(word.lower()))
    meanings = tuple(_MEANING_OF.get(word, "") for word in words)
    named = [meaning for meaning in meanings if meaning in _QUANTITIES]
    named = named or [SYMBOLS[word] for word in words if word in SYMBOLS and _OF_THE_BATTERY.intersection(meanings)]
    quantity = named[-1] if named else None
    if stated and quantity != stated:
        quantity = stated if quantity is None and stated in SYMBOLS.values() else "other quantity"
    if not stated and words and meanings[-1] not in _QUANTITIES and text[-1] not in ")]":
        spelling = words[-1]
    if not stated and quantity and quantity in meanings and len(after := words[meanings.index(quantity) + 1 :]) > 1:
        spelling = (
            after[0] if len(after[0]) > 1 and unit_of(quantity, after[0]) else spelling
        )  # current_amperes{job="x"}
    return Name(words, meanings, quantity, unit_of(quantity or "", spelling))


def rank_by_words(role: str, header: str) -> int | None:
    """How well a header suits a role, from `BY_WORDS` up; None if not at all."""
    name = parse(header)
    said = set(name.meanings)
    if role == "time" or name.quantity != QUANTITIES.get(role, role) or "no reading" in said:
        return None
    if said & {"lowest", "highest"} != ({_EXTREMES[role]} if role in _EXTREMES else set()):
        return None
    directions = said & {"charge", "discharge"}
    if role != "current" and directions != ({_DIRECTIONS[role]} if role in _DIRECTIONS else set()):
        return None
    if role == "clock":
        return BY_WORDS
    if "elsewhere" in said:
        last = max(place for place, meaning in enumerate(name.meanings) if meaning == "elsewhere")
        if not _OF_THE_BATTERY.intersection(name.meanings[last:]):
            return None
    whole_battery = role in ("voltage", "current")
    # Each of these counts for more than all that follow it.
    drawbacks = (
        role == "current" and bool(directions),
        whole_battery and "cell" in said and ("average" in said or is_numbered_cell(header)),
        whole_battery and "cell" in said and "pack" not in said,
        "elsewhere" in said,
        role in ("min_cell", "max_cell") and "cell" not in said,
        "pack" not in said,
        "monitor" not in said,
        not said & _OF_THE_BATTERY,
    )
    return BY_WORDS + sum(drawback << place for place, drawback in enumerate(reversed(drawbacks)))


def names_the_battery(header: str) -> bool:
    """Whether the header has a word for the battery or a part of it."""
    return bool(_OF_THE_BATTERY.intersection(parse(header).meanings))


def kinship(header: str, other: str) -> int:
    """The number of words that two headers share. The sensors of one device share its name."""
    return len(set(parse(header).words).intersection(parse(other).words) - {"sensor"})


def may_be_a_cell(header: str) -> bool:
    """Whether nothing in a header speaks against one cell's voltage."""
    name = parse(header)
    against = {"no reading", "lowest", "highest", "charge", "discharge"}
    is_average = "average" in name.meanings and not any(map(str.isdigit, name.words))
    return name.quantity in (None, "voltage") and not against.intersection(name.meanings) and not is_average


def is_numbered_cell(header: str) -> bool:
    """Whether a header is of the kind `Cell 7`, `cell_7_mv`, `Voltage 7` or `V7`."""
    name = parse(header)
    if not may_be_a_cell(header):
        return False
    for place in range(1, len(name.words)):
        if name.words[place].isdigit():
            if "cell" in name.meanings[:place] or name.meanings[place - 1] == "voltage":
                return True
            others = {word for word in name.words if not word.isdigit()} - {*CELL_STEMS, *MODULES, "mv"}
            if name.words[place - 1] in CELL_STEMS and not others:
                return True
    return False


def cell_families(headers: Sequence[str]) -> list[list[int]]:
    """The positions of numbered headers that differ in their numbers alone: largest family first, each by number."""
    families: dict[tuple[str, ...], list[tuple[tuple[int, ...], int]]] = {}
    for position, header in enumerate(headers):
        if is_numbered_cell(header):
            words = parse(header).words
            numbers = tuple(int(word) for word in words if word.isdigit())
            families.setdefault(tuple(word for word in words if not word.isdigit()), []).append((numbers, position))
    found = [[position for _, position in sorted(members)] for members in families.values() if len(members) > 1]
    return sorted(found, key=len, reverse=True)
