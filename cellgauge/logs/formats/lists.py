"""A column of lists, such as the cells' voltages, counts as one column for each entry."""

import pyarrow as pa
import pyarrow.compute as pc

from estimators.interface import MAX_CELLS_IN_SERIES


def is_list(kind: pa.DataType) -> bool:
    """Whether a column of this type has a list in each row."""
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def longest_list(column: pa.Array) -> int:
    """How many columns this one stands for; 0 if it holds no lists, or longer ones than a pack has cells."""
    count = pc.max(pc.list_value_length(column)).as_py() if is_list(column.type) else 0
    return count if count and count <= MAX_CELLS_IN_SERIES else 0


def entry_name(name: str, entry: int | None) -> str:
    """The header of a list's entry, from 0; or with None, of the column itself."""
    return name if entry is None else f"{name} {entry + 1}"


def entry_of(column: pa.Array, entry: int | None) -> pa.Array:
    """That entry's values, null where a list is too short to have it."""
    if entry is None:
        return column
    return pc.list_element(pc.list_slice(column, entry, entry + 1, return_fixed_size_list=True), 0)
