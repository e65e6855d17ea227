"""Finds the header and tells which column is which."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from cellgauge.logs.errors import LogError
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.vocabulary import HISTORY_NAMES, NAMES, NAMES_THAT_ARE_UNITS, UNITS, VENDORS, Vendor

_PATTERNS = {
    role: [
        re.compile(f"(?:{name})(?:(?:in)?(?P<unit>{'|'.join(s for s, _ in UNITS.get(role, {}).values())}))??")
        for name in names
    ]
    for role, names in (NAMES | HISTORY_NAMES).items()
}


class Column(NamedTuple):
    position: int
    name: str
    unit: str | None
    rank: int


def squash(name: str) -> str:
    """A header's letters and digits, in lower case."""
    name = unicodedata.normalize("NFKC", name).replace("%", "pct")
    # The micro sign seldom survives a change of code page, and dropping it would turn µA into A.
    name = re.sub(r"(?:[^\x00-\x7f\u4e00-\u9fff]|\?)+(?=[AaVvs]\b)", "u", name)
    return re.sub(r"[^a-z0-9\u4e00-\u9fff]", "", name.lower())


def _last_word(name: str) -> str:
    return squash(re.split(r"[\s_/(\[]", name.strip(" )]"))[-1])


def _unit(role: str, spelling: str) -> str | None:
    units = UNITS.get(role, {})
    return next((unit for unit, (pattern, _) in units.items() if re.fullmatch(pattern, spelling)), None)


def _recognise(role: str, position: int, name: str) -> Column | None:
    word = squash(re.sub(r"(?<=[)\]])[ _]?\d+$", "", name) if role == "temperature" else name)  # "Temperature (C)_1"
    if word == "test" or (word == "t" and ("t" in name) != (role == "time")):  # t is time, T is temperature
        return None
    if role == "time" and name.strip().lower() in ("td", "th", "ts"):
        return None
    for rank, pattern in enumerate(_PATTERNS[role]):
        if match := pattern.fullmatch(word):
            return Column(position, name, _unit(role, match["unit"] or "") or NAMES_THAT_ARE_UNITS.get(word), rank)
    return None


def candidates(role: str, names: Sequence[str], options: ReadOptions) -> list[Column]:
    """The columns that could play `role`, best first."""
    wanted: str | None = getattr(options, f"{role}_column", None)
    if wanted is None:
        found = (_recognise(role, position, name) for position, name in enumerate(names) if 0 < len(name) < 100)
        return sorted((column for column in found if column), key=lambda column: column.rank)
    if wanted.lower() == "none":
        return []
    positions = (
        [position for position, name in enumerate(names) if name == wanted]
        or [position for position, name in enumerate(names) if squash(name) and squash(name) == squash(wanted)]
        or [position for position in range(len(names)) if str(position + 1) == wanted]
    )
    columns = []
    for position in positions:
        name = names[position]
        known = _recognise(role, position, name)
        columns.append(Column(position, name, known.unit if known else _unit(role, _last_word(name)), 0))
    return columns


def lacking(names: Sequence[str], options: ReadOptions) -> list[str]:
    """Which of the needed columns these headers lack."""
    roles = [role for role in options.roles if not candidates(role, names, options)]
    if options.time_column is None and candidates("clock", names, options):
        return [role for role in roles if role != "time"]
    return roles


def no_header(guesses: Sequence[Sequence[str]], options: ReadOptions) -> LogError:
    """The error for a file in which none of `guesses` is a header."""
    names = min(guesses, key=lambda names: len(lacking(names, options)), default=[])
    roles = lacking(names, options)
    shown = ", ".join(repr(name[:40]) for name in names[:20] if name) or "nothing"
    flags = ", ".join(f"--{role}-column" for role in roles)
    return LogError(f"found no {' or '.join(roles)} column; the likeliest header has {shown}. Name it with {flags}")


def could_be_header(text: str, options: ReadOptions) -> bool:
    """A quick test that spares most rows of data and preamble the full one."""
    if options.voltage_column or "voltage" not in options.roles:
        return True
    return bool(re.search(r"(?i)[uv]|ecell|ewe|potential|tension|电压", text))


def with_units(names: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """The headers joined with the row below them, if that row holds units."""
    words = [squash(cell) for cell in below]
    if any(re.match(r"\s*[-+]?\d[\d.,:]", cell) for cell in below):
        return None
    if not any(_unit(role, word) for role in ("voltage", "current") for word in words) and not {"ah", "mah"} & {*words}:
        return None
    units = [cell.strip(" []()") for cell in below] + [""] * len(names)
    return [
        name if squash(unit) in ("", _last_word(name)) else f"{name} [{unit}]"
        for name, unit in zip(names, units, strict=False)
    ]


def vendor_of(names: Sequence[str]) -> Vendor | None:
    words = [squash(name) for name in names]
    return next((vendor for vendor in VENDORS if any(re.fullmatch(vendor.mark, word) for word in words)), None)
