"""Each battery's newest figures, which both agents keep with its state, as a message for the latest topic."""

from collections.abc import Iterator
from itertools import repeat

import msgspec

from streams.messages.types import SCHEMA_VERSION, Latest, Soh
from streams.stages.state import Cell

_HEALTH_FIELDS = Latest.__struct_fields__[Latest.__struct_fields__.index("soh") :]
_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder().decode


def charge_notes(
    model: str, time_s: list[float], soc: list[float], soc_std: list[float], flags: list[tuple[str, ...]]
) -> Iterator[bytes]:
    """The SoC agent's `Cell.newest` for each of some samples."""
    return map(_encode, zip(repeat(model), time_s, soc, soc_std, flags))


def note_health(cell: Cell, health: Soh) -> None:
    """By place and not by name, which would double it in every checkpoint. So `Latest` may only grow at its end."""
    cell.newest = _encode([getattr(health, name) for name in _HEALTH_FIELDS])


def latest_of(cell_id: str, soc: Cell, window: Cell | None) -> bytes | None:
    """None until the battery has had a sample with a good time, from a release that kept these figures."""
    if not soc.newest:
        return None
    health = _decode(window.newest) if window and window.newest else ()
    return _encode(Latest(SCHEMA_VERSION, cell_id, *_decode(soc.newest), *health))
