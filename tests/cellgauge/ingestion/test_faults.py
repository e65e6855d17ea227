"""A kill, a full disk or a second writer at any moment loses nothing and counts nothing twice."""

import random
import resource
import signal
import sqlite3
import subprocess
import sys
import time

import psutil
import pytest
from sqlalchemy import Engine, event

from cellgauge.sources.daily_files import write_days
from tests.brokers import ROOT, wait_for
from tests.stores import LEAK, MODEL, ORIGIN_S, contents, pack_days, run

# Kills itself before the statement of that number, so that a seed chooses the moment.
KILLED = """
import itertools, os, signal, sys
from sqlalchemy import Engine, event
from cellgauge.cli import main
count, last = itertools.count(), int(sys.argv.pop(1))
for name in ("before_cursor_execute", "commit"):
    event.listen(Engine, name, lambda *_: next(count) == last and os.kill(os.getpid(), signal.SIGKILL))
main()
"""


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """The names put one file out of its turn, so that each run has some redoing to do."""
    folder = tmp_path_factory.mktemp("fleet") / "logs"
    for seed in range(3):
        paths = write_days(folder / f"p{seed}", pack_days(5, (LEAK,), seed), ORIGIN_S)
        paths[2].rename(paths[2].with_name("late.csv"))
    return folder


@pytest.fixture(scope="module")
def whole(logs):
    run("ingest", logs, "--store", logs.with_name("whole.db"), *MODEL)
    return contents(logs.with_name("whole.db"))


def start(logs, store, *words, program=("-m", "cellgauge"), **options):
    command = [sys.executable, *program, "ingest", logs, "--store", store, *MODEL, *words]
    return subprocess.Popen(
        list(map(str, command)), cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def test_kills(logs, whole, store):
    chooser = random.Random(store.startswith("postgresql"))
    for _ in range(4):
        process = start(logs, store, program=("-c", KILLED, chooser.randrange(20, 160)))
        output = process.communicate()[0]
        assert process.returncode == -signal.SIGKILL, output
    run("ingest", logs, "--store", store, *MODEL)
    assert contents(store) == whole


def test_a_write_that_fails_at_any_statement(logs, whole, store):
    chooser, left, failures = random.Random(3), [0], 0

    def fail(connection, cursor, statement, *_):
        left[0] -= statement.startswith(("INSERT", "UPDATE", "DELETE", "\nCREATE"))
        if left[0] == -1:
            left[0] = -2
            raise sqlite3.OperationalError("database or disk is full")

    event.listen(Engine, "before_cursor_execute", fail)
    try:
        while left[0] <= 0:
            left[0] = chooser.randrange(1, 45)
            try:
                run("ingest", logs, "--store", store, *MODEL)
                break
            except AssertionError as error:
                failures += "disk is full" in str(error)
    finally:
        event.remove(Engine, "before_cursor_execute", fail)
    assert failures > 5
    assert contents(store) == whole


def test_a_disk_that_is_really_full(logs, whole, tmp_path):
    for size in (20_000, 300_000, 700_000):
        limit = lambda size=size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))  # noqa: E731
        process = start(logs, tmp_path / "s.db", preexec_fn=limit)
        output = process.communicate()[0]
        assert process.returncode == 1
        assert "full" in output
        assert "Traceback" not in output
    run("ingest", logs, "--store", tmp_path / "s.db", *MODEL)
    assert contents(tmp_path / "s.db") == whole


def test_two_writers_and_their_jobs(logs, whole, store):
    processes = [start(logs, store), start(logs, store, "--jobs", 2), start(logs, store)]
    outputs = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0, 0], outputs
    assert sum(int(output.rsplit(": ", 1)[1].split()[0].replace(",", "")) for output in outputs) == 3 * 5 * 720
    assert contents(store) == whole


def test_jobs_end_with_their_parent(logs, whole, tmp_path):
    with start(logs, tmp_path / "s.db", "--jobs", 2) as process:
        wait_for(lambda: len(psutil.Process(process.pid).children()) > 2, "the jobs")
        time.sleep(0.2)
        process.kill()
        process.communicate(timeout=120)  # which returns only when no job has the pipe any more
    run("ingest", logs, "--store", tmp_path / "s.db", *MODEL)
    assert contents(tmp_path / "s.db") == whole
