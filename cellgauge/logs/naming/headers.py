"""Tells by their headers which column is which."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from cellgauge.logs.errors import LogError
from cellgauge.logs.naming import vocabulary
from cellgauge.logs.naming.vocabulary import NAMES, NAMES_THAT_ARE_UNITS, QUANTITIES, UNITS, VENDORS, Vendor
from cellgauge.logs.naming.words import BY_WORDS, LONGEST_NAME, cell_families, parse, rank_by_words, squash, unit_of
from cellgauge.logs.options import ReadOptions


def _pattern(role: str, name: str) -> re.Pattern[str]:
    units = "|".join(spellings for spellings, _ in UNITS.get(QUANTITIES.get(role, role), {}).values())
    return re.compile(f"(?:{name})(?:(?:in)?(?P<unit>{units}))??")


_PATTERNS = {
    role: [_pattern(role, name) for name in names] for role, names in (NAMES | vocabulary.HISTORY_NAMES).items()
}
_IMPEDANCE = re.compile(r"\s*(\||-?(re|im|phase)\()", re.IGNORECASE)
"""`|I|/A` is the amplitude of an impedance measurement's current, and no current."""
_SHOWN_NAMES, _SHOWN_CHARACTERS = 20, 60


class Column(NamedTuple):
    """A column that could play a role. The lower its `rank`, the surer its header says so."""

    position: int
    name: str
    unit: str | None
    rank: int


class LongColumns(NamedTuple):
    """The positions in a long table of the value, of what names its series (the quantity last), and of its unit."""

    value: int
    labels: list[int]
    unit: int | None


def _last_word(name: str) -> str:
    return squash(re.split(r"[\s_/(\[]", name.strip(" )]"))[-1])


@lru_cache(maxsize=16_384)
def _recognise(role: str, name: str) -> tuple[str | None, int] | None:
    """The unit and the rank of a header in this role."""
    word = squash(re.sub(r"(?<=[)\]])[ _]?\d+$", "", name) if role == "temperature" else name)  # "Temperature (C)_1"
    if word == "test" or (word == "t" and ("t" in name) != (role == "time")):  # t is time, T is temperature
        return None
    if (role == "time" and name.strip().lower() in ("td", "th", "ts")) or _IMPEDANCE.match(name):
        return None
    for rank, pattern in enumerate(_PATTERNS[role]):
        if match := pattern.fullmatch(word):
            return unit_of(QUANTITIES.get(role, role), match["unit"] or "") or NAMES_THAT_ARE_UNITS.get(word), rank
    by_words = rank_by_words(role, name)
    return None if by_words is None else (parse(name).unit or NAMES_THAT_ARE_UNITS.get(word), by_words)


def positions_of(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns that a user means by a header, with or without its unit, or by a number from 1."""
    return (
        [position for position, name in enumerate(names) if name == wanted]
        or [position for position, name in enumerate(names) if squash(name) and squash(name) == squash(wanted)]
        or [position for position in range(len(names)) if str(position + 1) == wanted]
        or [position for position, name in enumerate(names) if name.rpartition(" [")[0] == wanted]
    )


def named_column(role: str, position: int, names: Sequence[str]) -> Column:
    """The column at `position` in a role that its header need not suggest."""
    name = names[position]
    known = _recognise(role, name)
    unit = known[0] if known and known[1] < BY_WORDS else unit_of(QUANTITIES.get(role, role), _last_word(name))
    return Column(position, name, unit or (known[0] if known else None), 0)


def candidates(role: str, names: Sequence[str], options: ReadOptions) -> list[Column]:
    """The columns that could play `role`, best first."""
    wanted: str | None = getattr(options, f"{role}_column", None)
    if wanted is not None:
        positions = [] if wanted.lower() == "none" else positions_of(wanted, names)
        return [named_column(role, position, names) for position in positions]
    found = [
        Column(position, name, *known)
        for position, name in enumerate(names)
        if 0 < len(name) < LONGEST_NAME and (known := _recognise(role, name))
    ]
    if role == "clock" and (options.time_column or candidates("time", names, options)):
        found = [column for column in found if column.rank < BY_WORDS]  # too unsure to be a witness
    if not found and role in vocabulary.CONTROLLER_NAMES and any("motor" in parse(name).words for name in names):
        own = (p for p, name in enumerate(names) if re.fullmatch(vocabulary.CONTROLLER_NAMES[role], squash(name)))
        found = [Column(position, names[position], None, BY_WORDS) for position in own]
    return sorted(found, key=lambda column: column.rank)


def lacking(names: Sequence[str], options: ReadOptions, exact: bool = False) -> list[str]:
    """Which of the needed columns these headers lack. With `exact`, those known by words alone do not count."""

    def has(role: str) -> bool:
        return any(column.rank < BY_WORDS or not exact for column in candidates(role, names, options))

    def has_stand_in(role: str) -> bool:
        if role == "voltage" and options.voltage_column in (None, "none"):
            told = options.cell_voltage_columns not in (None, "none")
            return told or (not exact and bool(cell_families(names))) or (has("min_cell") and has("max_cell"))
        if role == "current":
            return has("charge_current") and has("discharge_current")
        if role == "cycles":
            return has("clock")
        return role == "time" and options.time_column is None and has("clock")

    return [role for role in options.roles if not has(role) and not has_stand_in(role)]


def long_columns(names: Sequence[str], options: ReadOptions) -> LongColumns | None:
    """The columns of a long table, or None if these headers are not a long table's."""
    words = [squash(name) for name in names]

    def matching(pattern: str) -> list[int]:
        return [position for position, word in enumerate(words) if re.fullmatch(pattern, word)]

    values = [position for word in vocabulary.LONG_VALUES.split("|") for position in matching(word)]
    labels = [position for pattern in reversed(vocabulary.LONG_LABELS) for position in matching(pattern)]
    if (
        not values
        or not labels
        or "time" not in options.roles
        or not (absent := lacking(names, options))
        or "time" in absent
    ):
        return None
    units = matching(vocabulary.LONG_UNITS)
    tags = matching(vocabulary.LONG_TAGS) + [column.position for column in candidates("cell", names, options)]
    if "_field" in names:
        taken = {*values, *units, *(column.position for column in candidates("time", names, options))}
        tags = [p for p, name in enumerate(names) if p not in taken and name not in vocabulary.INFLUX_BOOKKEEPING]
    return LongColumns(values[0], [*sorted(set(tags) - set(labels)), *labels], units[0] if units else None)


def tag_text(header: str, value: str) -> str:
    """A tag's value as part of a series' name, where a bare number would not say that it is a cell's."""
    return f"cell {value}" if value.isdigit() and "cell" in parse(header).meanings else value


def shown(names: Sequence[str]) -> str:
    """Headers for a message."""
    listed = [repr(name[:_SHOWN_CHARACTERS]) for name in names if name]
    rest = f" and {len(listed) - _SHOWN_NAMES} more" if len(listed) > _SHOWN_NAMES else ""
    return (", ".join(listed[:_SHOWN_NAMES]) or "nothing") + rest


def no_header(guesses: Sequence[Sequence[str]], options: ReadOptions, what: str = "the likeliest header") -> LogError:
    """The error for a file in which none of `guesses` is a header."""
    likely = [names for names in guesses if could_be_header(names, options)] or guesses[:1]
    names = min(likely, key=lambda names: len(lacking(names, options)), default=[])
    roles = lacking(names, options)
    flags = ", ".join(f"--{role}-column" for role in roles)
    return LogError(f"found no {' or '.join(roles)} column; {what} has {shown(names)}. Name it with {flags}")


def could_be_header(cells: Sequence[str], options: ReadOptions) -> bool:
    """A quick test that spares most rows of data and preamble the full one."""
    if options.voltage_column or "voltage" not in options.roles:
        return True
    hint = options.cell_voltage_columns or re.search(r"(?i)[uv]|[cz]ell|ewe|state|potential|tension|电", "".join(cells))
    return bool(hint) and sum(bool(re.match(r"\W*[^\W\d]|_", cell)) for cell in cells) > 1


def with_units(names: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """The headers joined with the row below them, if that row holds units."""
    words = [squash(cell) for cell in below]
    if any(re.match(r"\s*[-+]?\d([\d.,:]|\s*$)", cell) and cell.strip() != "1" for cell in below):
        return None
    if not any(unit_of(quantity, word) for quantity in ("voltage", "current") for word in words) and not {
        "ah",
        "mah",
    } & {*words}:
        return None
    units = [cell.strip(" []()") for cell in below] + [""] * len(names)
    return [
        name if squash(unit) in ("", _last_word(name)) else f"{name} [{unit}]"
        for name, unit in zip(names, units, strict=False)
    ]


def vendor_of(names: Sequence[str]) -> Vendor | None:
    """The cycler whose mark is among these headers."""
    words = [squash(name) for name in names]
    return next((vendor for vendor in VENDORS if any(re.fullmatch(vendor.mark, word) for word in words)), None)
