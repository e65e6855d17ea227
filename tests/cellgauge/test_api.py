import re
from pathlib import Path

import pytest

import cellgauge
from estimators import simulator
from tests.cellgauge.files import write_log


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch, drive):
    page = (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8")
    write_log(tmp_path / "drive.csv", drive, columns=4)
    for name, recording in zip(("cold", "warm"), simulator.laboratory((20.0, 28.0)), strict=True):
        write_log(tmp_path / f"{name}.csv", recording, columns=4)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert {"drive.png", "my-cell"} <= {path.name for path in tmp_path.iterdir()}


def test_every_public_name_loads_and_no_other():
    assert all(getattr(cellgauge, name).__name__ == name for name in cellgauge.__all__)
    with pytest.raises(AttributeError, match="magic"):
        _ = cellgauge.magic
