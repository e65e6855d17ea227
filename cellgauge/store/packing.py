"""Arrays and states as compact bytes, with nothing lost. All numbers are little-endian, and nothing is pickled."""

import zlib
from collections.abc import Mapping

import msgspec
import numpy as np

from cellgauge.store.database import StoreError
from estimators.interface import Floats

_MOST_DECIMALS = 9  # a logger writes no more, so a column with more was computed, and is kept as floats
_LARGEST_COUNT = 2.0**52  # so that a step between two counts is exact too
_LEVEL = 1  # of zlib: higher ones take thrice as long, and save a tenth
_WORD = 8


class _Column(msgspec.Struct, array_like=True):
    decimals: int | None
    """If there are any, `data` has the steps between the values, in units of the last one; else their bits."""
    data: bytes
    missing: bytes = b""


def _squeezed(words: np.ndarray) -> bytes:
    """The first byte of every word, then the second, and so on: the high ones hardly change."""
    return zlib.compress(words.view(np.uint8).reshape(-1, _WORD).T.tobytes(), _LEVEL)


def _restored(data: bytes, kind: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(data), np.uint8).reshape(_WORD, -1).T.copy().view(kind).ravel()


def _packed(column: Floats) -> _Column:
    missing = np.isnan(column)
    known = column[~missing]
    largest = np.abs(known).max(initial=0.0)
    for decimals in range(_MOST_DECIMALS + 1):
        if not largest < _LARGEST_COUNT / (scale := 10.0**decimals):
            break
        if np.array_equal((counts := np.rint(known * scale)) / scale, known):
            steps = np.ediff1d(np.append(0, counts)).astype(np.int64)
            gaps = zlib.compress(np.packbits(missing).tobytes()) if missing.any() else b""
            return _Column(decimals, _squeezed((steps << 1 ^ steps >> 63).astype("<i8")), gaps)  # zigzag
    return _Column(None, _squeezed(np.ascontiguousarray(column, "<f8")))


def _unpacked(column: _Column, rows: int) -> Floats:
    if column.decimals is None:
        return _restored(column.data, "<f8")
    steps, values = _restored(column.data, "<i8"), np.full(rows, np.nan)
    missing = np.unpackbits(np.frombuffer(zlib.decompress(column.missing), np.uint8))[:rows] if column.missing else None
    values[slice(None) if missing is None else missing == 0] = (
        steps >> 1 ^ -(steps & 1)
    ).cumsum() / 10.0**column.decimals
    return values


def pack_table(table: Floats) -> bytes:
    """Rows by columns of numbers."""
    return msgspec.msgpack.encode((len(table), [_packed(column) for column in table.T]))


def unpack_table(data: bytes) -> Floats:
    """Raises `StoreError` if the bytes are damaged."""
    try:
        rows, columns = msgspec.msgpack.decode(data, type=tuple[int, list[_Column]])
        return np.column_stack([_unpacked(column, rows) for column in columns])
    except (msgspec.DecodeError, zlib.error, ValueError, IndexError, OverflowError, MemoryError) as error:
        raise StoreError(f"the store holds a damaged table ({error}); restore it from a backup") from error


def pack_state(rows: Mapping[str, Floats]) -> bytes:
    """Each part of a state by its layout."""
    return zlib.compress(
        msgspec.msgpack.encode({name: row.astype("<f8").tobytes() for name, row in rows.items()}), _LEVEL
    )


def unpack_state(data: bytes) -> dict[str, Floats]:
    """Raises `StoreError` if the bytes are damaged."""
    try:
        rows = msgspec.msgpack.decode(zlib.decompress(data), type=dict[str, bytes])
        return {name: np.frombuffer(row, "<f8").copy() for name, row in rows.items()}
    except (msgspec.DecodeError, zlib.error, ValueError) as error:
        raise StoreError(f"the store holds a damaged state ({error}); restore it from a backup") from error
