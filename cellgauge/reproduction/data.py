"""The folder of public measurements that the reproductions and benchmarks read."""

import json
from dataclasses import dataclass
from pathlib import Path

from cellgauge.logs import read_log
from estimators.errors import DataError
from estimators.interface import Recording


@dataclass(frozen=True)
class DataFolder:
    """Holds `soh/`, and `<cell>/{cell.json,train/,test/}` for each cell under `soc/` or `soc-more/`."""

    root: Path

    def path(self, relative: str) -> Path:
        path = self.root / relative
        if not path.exists():
            raise DataError(f"{path} is missing; docs/data.md describes the data folder")
        return path

    def _of_cell(self, cell: str, relative: str) -> Path:
        group = "soc-more" if (self.root / "soc-more" / cell).is_dir() else "soc"
        return self.path(f"{group}/{cell}/{relative}")

    def capacity_ah(self, cell: str) -> float:
        path = self._of_cell(cell, "cell.json")
        try:
            return float(json.loads(path.read_bytes())["capacity_ah"])
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(f'{path} must hold the capacity, as in {{"capacity_ah": 2.0}}') from error

    def recording(self, cell: str, name: str) -> Recording:
        """One log with its reference SoC, as in `recording("inr20r", "train/fuds80_25C")`."""
        return read_log(self._of_cell(cell, f"{name}.bdf.csv"))

    def recordings(self, cell: str, split: str) -> list[Recording]:
        """Every log of `split`, which is "train" or "test", in order of name."""
        paths = sorted(self._of_cell(cell, split).glob("*.bdf.csv"))
        if not paths:
            raise DataError(f"{self._of_cell(cell, split)} holds no .bdf.csv logs")
        return [read_log(path) for path in paths]
