"""MATLAB files: up to `-v7` in their own format, and `-v7.3`, which is HDF5."""

import io
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cellgauge.logs.errors import LogError
from cellgauge.logs.formats.packing import check_whole_size
from cellgauge.logs.naming.headers import lacking, no_header
from cellgauge.logs.options import ReadOptions
from cellgauge.logs.table import Batch, Table, batch_rows, chosen_parts
from estimators.interface import MAX_CELLS_IN_SERIES

_OWN_FORMAT = b"MATLAB 5"
MATLAB_MARKS = (_OWN_FORMAT, b"MATLAB 7.3", b"\x89HDF")
_HEADER_BYTES, _TAG_BYTES, _COMPRESSED_TYPE = 128, 8, 15
_ENOUGH_FOR_A_TAG_BYTES = 4096
_NODE_BYTES = 4096
"""What each HDF5 node counts for against the size limit, so that links which form a loop meet it too."""


class Matlab(Table):
    """The one struct, or the workspace, whose fields make a log."""

    def __init__(self, data: bytes, options: ReadOptions) -> None:
        from scipy.io.matlab import MatReadError

        super().__init__()
        try:
            structs = dict(_structs("", _load_v5(data) if data.startswith(_OWN_FORMAT) else _Hdf5(data).variables))
        except (MatReadError, OSError, ValueError, TypeError, LookupError, RuntimeError, zlib.error) as error:
            raise LogError(f"the MATLAB file is damaged or cut short ({error})") from error
        logs = [name for name in chosen_parts(list(structs), options) if not lacking(list(structs[name]), options)]
        logs = [name for name in logs if not lacking(list(structs[name]), options, exact=True)] or logs
        if not logs:
            raise no_header([list(fields) for fields in structs.values()], options)
        if len(logs) > 1:
            raise LogError(f"holds {len(logs)} logs, such as {logs[0]!r} and {logs[1]!r}; choose one with --sheet")
        self.names, self._fields = list(structs[logs[0]]), list(structs[logs[0]].values())
        self.description = f"MATLAB, variable {logs[0]!r}"

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        lengths = {self.names[position]: len(self._fields[position]) for position in positions}
        count, size = max(lengths.values()), batch_rows(len(positions))
        if min(lengths.values()) != count:
            raise LogError(f"the fields differ in length: {lengths}")
        for start in range(0, count, size):
            end = min(start + size, count)
            self.share_read = end / count
            parts = {position: self._fields[position][start:end] for position in positions}
            columns = {p: pa.array(x.astype(float if x.dtype.kind in "fiub" else str)) for p, x in parts.items()}
            yield Batch(columns, np.arange(start + 1, end + 1))


def _structs(name: str, value: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each struct's columns, however deep it is nested."""
    if isinstance(value, dict):
        yield name or "workspace", _columns(value)
        for key, field in value.items():
            yield from _structs(f"{name}.{key}".lstrip("."), field)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _structs(f"{name}({number})", item)


def _columns(struct: dict[str, Any]) -> dict[str, Any]:
    """The vectors, and the columns of each matrix that has a row for each sample, such as the cells' voltages."""
    arrays = {key: np.atleast_1d(field) for key, field in struct.items() if isinstance(field, np.ndarray)}
    columns = {key: field for key, field in arrays.items() if field.ndim == 1 and len(field)}
    rows = max(map(len, columns.values()), default=0)
    for key, field in arrays.items():
        if field.ndim == 2 and rows in field.shape and 0 < field.size <= rows * MAX_CELLS_IN_SERIES:
            entries = field.T if len(field) == rows else field
            columns |= {f"{key} {number}": column for number, column in enumerate(entries, 1)}
    return columns


def _load_v5(data: bytes) -> Any:
    from scipy.io import loadmat

    # Each compressed variable states its unpacked size in its first tag.
    order, position, total = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">", _HEADER_BYTES, 0
    while position + _TAG_BYTES <= len(data):
        kind, size = np.frombuffer(data, order + "u4", 2, position).tolist()
        position += _TAG_BYTES
        if kind == _COMPRESSED_TYPE:
            tag = zlib.decompressobj().decompress(data[position : position + _ENOUGH_FOR_A_TAG_BYTES], _TAG_BYTES)
            total += int(np.frombuffer(tag, order + "u4", 2)[1])
        position += size
    check_whole_size(total)
    return loadmat(io.BytesIO(data), simplify_cells=True)


class _Hdf5:
    """The numbers in a `-v7.3` file, nested as `loadmat` nests them. What points into other files is left out."""

    def __init__(self, data: bytes) -> None:
        import h5py

        self._size = 0
        with h5py.File(io.BytesIO(data), "r") as self._file:
            self.variables = self._read(self._file)

    def _read(self, node: Any) -> Any:
        import h5py

        is_array = isinstance(node, h5py.Dataset)
        self._size += _NODE_BYTES + (node.nbytes if is_array else 0)
        check_whole_size(self._size)
        if isinstance(node, h5py.Group):
            own = [key for key in node if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink)]
            fields = {key: self._read(node[key]) for key in own}
            # An array of structs is a struct whose every field lists references, and has no class of its own.
            if own and all(isinstance(fields[key], list) and "MATLAB_class" not in node[key].attrs for key in own):
                return [dict(zip(own, items, strict=True)) for items in zip(*fields.values(), strict=True)]
            return fields
        if not is_array or node.external or node.is_virtual or "MATLAB_empty" in node.attrs:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [self._read(self._file[reference]) for reference in node[()].ravel()]
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        if is_text or node.dtype.kind not in "fiub" or "MATLAB_object_decode" in node.attrs or node.size == 1:
            return None
        return node[()].T.squeeze()
