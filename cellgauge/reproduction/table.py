"""What a reproduction finds: a paper's figures beside ours."""

from collections.abc import Sequence
from typing import NamedTuple


class Row(NamedTuple):
    method: str
    measure: str
    """With its unit, as in "RMSE, points"."""
    paper: float | None
    """None where the paper gives no such figure."""
    ours: float | None
    """None where the paper's figure is only quoted."""
    higher_is_better: bool = False


class Table(NamedTuple):
    """One experiment of one paper."""

    title: str
    protocol: str
    """What was run here, in a sentence or two."""
    rows: Sequence[Row]
    differences: Sequence[str]
    """Each way in which the data or the protocol differs from the paper's."""
