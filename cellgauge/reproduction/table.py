"""What a reproduction finds: a paper's figures beside those of its published form here, and of our form."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any, NamedTuple

_WIDTH = 118


class Row(NamedTuple):
    method: str
    measure: str
    """With its unit, as in "RMSE, points"."""
    paper: float | None
    """None where the paper gives no such figure."""
    published: float | None
    """The method as published, run here. None where the paper's figure is only quoted."""
    ours: float | None = None
    """None where cellgauge has no form of its own."""


class Table(NamedTuple):
    """The experiments of one paper."""

    title: str
    protocol: str
    """What was run here, in a sentence or two."""
    rows: Sequence[Row]
    differences: Sequence[str]
    """Each way in which the data or the protocol differs from the paper's."""
    findings: Sequence[str] = ()
    """What further experiments show of the gaps that remain, with their figures."""

    def as_data(self) -> dict[str, Any]:
        return self._asdict() | {"rows": [row._asdict() for row in self.rows]}

    def as_markdown(self) -> str:
        """Aligned, so that it reads in a terminal too."""
        cells = [("Method", "Measure", "Paper", "Published form", "Our form")]
        cells += [
            (row.method, row.measure, _figure(row.paper, 4), _figure(row.published, 3), _figure(row.ours, 3))
            for row in self.rows
        ]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells]
        lines.insert(1, "| " + " | ".join("-" * width for width in widths) + " |")
        for heading, notes in (("What differs:", self.differences), ("What explains the figures:", self.findings)):
            listed = [fill(note, _WIDTH, initial_indent="- ", subsequent_indent="  ") for note in notes]
            lines += ["", heading, "", *listed] if listed else []
        return "\n".join([f"## {self.title}", "", fill(self.protocol, _WIDTH), "", *lines, ""])


def _figure(value: float | None, digits: int) -> str:
    """From 10 up there is a digit more, which tells one R² from another."""
    return "–" if value is None else f"{float(f'{value:.{digits + (abs(value) >= 10)}g}'):g}"
