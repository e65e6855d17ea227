"""How the reader refuses a file."""

from pathlib import Path

from estimators.errors import DataError


class LogError(DataError):
    """A log is defective or ambiguous. `row` counts from 1, as an editor or spreadsheet shows it."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.row = cause, row
        self.path: Path | None = None

    def __str__(self) -> str:
        place = [str(self.path)] if self.path else []
        place += [] if self.row is None else [f"row {self.row}"]
        return f"{', '.join(place)}: {self.cause}" if place else self.cause
