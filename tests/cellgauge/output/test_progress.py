import io
import os
import subprocess
import sys

from cellgauge.output.progress import COMPILING, progress_bar

# A command that needs two kernels, with or without a log of its own.
SCRIPT = """
import sys
from cellgauge.cli import cli
from cellgauge.commands.sample import command
from estimators.filtering.compiled import internal
from streams.runtime import logs

@internal
def twice(value):
    return 2 * value

def work(**_):
    if sys.argv[1:]:
        logs.configure(*sys.argv[1:])
    twice(1), twice(1.0)

command.callback = work
cli(["sample"])
"""


def test_a_command_says_once_that_it_compiles_and_only_when_it_does(tmp_path):
    (tmp_path / "command.py").write_text(SCRIPT)

    def said(cache, *log):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache), "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, tmp_path / "command.py", *log]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr.splitlines()

    assert said("first") == [COMPILING]
    assert said("first") == []
    assert ['"message": "Compiling __main__.twice' in line for line in said("second", "json")] == [True, True]


def test_the_bar_gives_no_figure_until_some_work_is_done(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def drawn(share):
        monkeypatch.setattr(sys, "stderr", terminal := Terminal())
        with progress_bar("log") as show:
            show(share)
        return terminal.getvalue()

    monkeypatch.setenv("TERM", "xterm")
    assert "log" in drawn(0.0)
    assert "%" not in drawn(0.0)
    assert "50%" in drawn(0.5)
