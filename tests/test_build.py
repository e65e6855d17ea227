"""The build hook, on a project whose kernels are stand-ins. `benchmarks.speed.startup` installs the real one."""

import shutil
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from hatch_build import KERNELS
from tests.brokers import ROOT

WRITES = """
import pathlib, sys
pathlib.Path(sys.argv[1]).mkdir(exist_ok=True)
pathlib.Path(sys.argv[1], "new.kernel").touch()
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.delenv("CELLGAUGE_BUILD_KERNELS", raising=False)
    for name in ("pyproject.toml", "README.md", "hatch_build.py"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / KERNELS).mkdir(parents=True)
    for name in ("estimators/__init__.py", f"{KERNELS}/old.kernel"):
        (tmp_path / name).touch()
    (tmp_path / "estimators/prebuilt/__main__.py").write_text(WRITES)
    return tmp_path


def kernels_in_wheel(project, version="standard"):
    (wheel,) = WheelBuilder(str(project)).build(directory=str(project / "dist"), versions=[version])
    assert Path(wheel).name.endswith("-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        return [name for name in archive.namelist() if name.endswith(".kernel")]


def test_a_wheel_holds_its_own_kernels_and_an_editable_install_has_them_in_the_tree(project):
    assert kernels_in_wheel(project) == [f"{KERNELS}/new.kernel"]
    assert not (project / KERNELS / "new.kernel").exists()
    assert kernels_in_wheel(project, "editable") == []
    assert (project / KERNELS / "new.kernel").exists()


def test_a_failure_to_compile_leaves_a_wheel_without_kernels(project, capsys):
    (project / "estimators/prebuilt/__main__.py").write_text(WRITES + "sys.exit(1)")
    assert kernels_in_wheel(project) == []
    assert "the first run will do that" in capsys.readouterr().err


def test_kernels_can_be_left_out_and_the_build_then_needs_no_numba(project, monkeypatch):
    assert any(line.startswith("numba") and ">=" in line for line in WheelBuilder(str(project)).config.dependencies)
    monkeypatch.setenv("CELLGAUGE_BUILD_KERNELS", "0")
    assert WheelBuilder(str(project)).config.dependencies == []
    assert kernels_in_wheel(project) == []
