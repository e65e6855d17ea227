"""What a frame's result gives up, step by step, if its topic cannot take it whole."""

from collections.abc import Iterator

import msgspec

from estimators.packs import PackEstimates
from streams.messages.types import Soc

_LEAST_NEEDED_FIRST = (PackEstimates.added, ("others",), PackEstimates._fields)


def ever_smaller(value: bytes) -> Iterator[bytes]:
    """The message itself, and if it is a `Soc` with a series, forms of it whose `omitted` names what they lack."""
    yield value
    try:
        result = msgspec.json.decode(value, type=Soc)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return
    if result.series is None:
        return
    for names in _LEAST_NEEDED_FIRST:
        if present := [name for name in names if getattr(result.series, name) is not None]:
            for name in present:
                setattr(result.series, name, None)
            result.omitted += tuple(f"series.{name}" for name in present)
            yield msgspec.json.encode(result)
    yield msgspec.json.encode(msgspec.structs.replace(result, series=None, omitted=("series",)))
