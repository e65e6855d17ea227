import logging
import runpy
import shutil

import numba
import pytest
from numba.core.registry import cpu_target

from estimators.filtering import kernel_cache

SOURCE = "from estimators.filtering.compiled import internal\n\n@internal\ndef scaled(value):\n    return {} * value\n"


@pytest.fixture
def run(tmp_path, monkeypatch, caplog):
    """Runs a module's kernel as a new process would. Gives its result, and whether it was compiled."""
    monkeypatch.setattr(kernel_cache, "BUILT", tmp_path / "built")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    caplog.set_level(logging.INFO, kernel_cache.log.name)

    def run(factor=2, value=1.5, name="loop.py"):
        (tmp_path / name).write_text(SOURCE.format(factor))
        kernel_cache.source_digest.cache_clear()
        kernel_cache._read.cache_clear()
        caplog.clear()
        return runpy.run_path(tmp_path / name, run_name=__name__)["scaled"](value), "Compiling" in caplog.text

    return run


def test_a_kernel_is_kept_for_its_source_and_types_wherever_the_file_lies(run):
    assert run() == (3.0, True)
    assert run(name="moved.py") == (3.0, False)
    assert run(factor=3) == (4.5, True)
    assert run(value=2) == (4, True)
    assert run() == (3.0, False)


def test_built_kernels_are_only_read_and_only_for_their_own_numba(run, tmp_path, monkeypatch):
    run()
    shutil.move(tmp_path / "cellgauge", tmp_path / "built")
    assert run() == (3.0, False)
    assert not (tmp_path / "cellgauge").exists()
    monkeypatch.setattr(numba, "__version__", "another")
    assert run() == (3.0, True)
    assert len(list((tmp_path / "built").iterdir())) == len(list((tmp_path / "cellgauge").iterdir())) == 1


def test_kernels_built_for_a_family_serve_only_cpus_with_all_its_features(run, tmp_path, monkeypatch):
    family, codegen = kernel_cache._CPU_FAMILIES[0], type(cpu_target.target_context.codegen())

    def on(*cpu):
        monkeypatch.setattr(codegen, "magic_tuple", lambda self: ("triple", *cpu))
        return run()[1]

    assert on(*family)
    shutil.move(tmp_path / "cellgauge", tmp_path / "built")
    assert not on("newer", family.features + ",+avx512f")
    assert on("older", family.features.replace("+avx2", "-avx2"))


def test_a_damaged_kernel_is_compiled_again(run, tmp_path):
    run()
    (path,) = (tmp_path / "cellgauge").iterdir()
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert [run(), run()] == [(3.0, True), (3.0, False)]


def test_numba_cache_dir_is_followed_and_nowhere_to_write_is_no_error(run, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    run()
    assert len(list((tmp_path / "chosen" / "cellgauge").iterdir())) == 1
    monkeypatch.setattr(kernel_cache, "_own_folders", lambda: [tmp_path / "loop.py" / "cache"])
    assert [run(), run()] == [(3.0, True), (3.0, True)]


def test_the_digest_follows_every_module_that_an_import_names(tmp_path):
    source = tmp_path / "loop.py"
    source.write_text(
        "from estimators.health import curves, life as ageing\n"
        "from estimators.signals import (\n    clock,\n    Rows,\n)\nfrom estimators.flags import Flag\n"
    )
    names = {path.relative_to(kernel_cache._ROOT / "estimators").as_posix() for path in kernel_cache._read(source)[1]}
    assert names == {"health/curves.py", "health/life.py", "signals/clock.py", "signals/__init__.py", "flags.py"}
