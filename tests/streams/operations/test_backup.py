"""The backup's file, and what an import makes of it, without a broker."""

import gzip
import json
from contextlib import closing, suppress

import click
import pytest
from aiokafka import ConsumerRecord
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cellgauge.commands.kafka_options import Time
from estimators.errors import StateError
from streams.kafka.publishing import partition_of
from streams.operations.backup_file import BackupWriter, read_batteries, read_header
from streams.operations.placing import Finder, Placement, Summary, compare
from streams.stages.labelled import owe
from streams.stages.state import Cell, mark_of
from tests.brokers import ROOT
from tests.streams.in_memory import TOPICS, Stages
from tests.streams.pipeline import message

CELL = Cell(41, 1765000000.0, "nmc", ("cdkf/1",), (bytes(range(16)),), born_ms=5, messages=7)
BATTERIES = [("a", CELL, CELL), ('"\n\u00e9', CELL, None)]


@pytest.fixture(scope="module")
def backup(tmp_path_factory):
    path = tmp_path_factory.mktemp("backup") / "state.gz"
    with path.open("wb") as file, closing(BackupWriter(file, "cells", 12)) as writer:
        for battery in BATTERIES:
            writer.add(*battery)
    return path


def read(path):
    return read_header(path).partitions, list(read_batteries(path))


def test_a_backup_reads_back(backup):
    assert read(backup) == (12, BATTERIES)


def test_a_backup_of_version_1_stays_readable():
    assert read(ROOT / "tests/streams/operations/backup-v1.gz") == (12, BATTERIES)


def test_every_cut_and_every_changed_byte_is_noticed_or_harmless(backup):
    whole, path = backup.read_bytes(), backup.with_name("damaged")
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(StateError):
            read(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with suppress(StateError):
            assert read(path) == (12, BATTERIES)


@given(st.integers(0, 300), st.integers(0, 9), st.binary(max_size=6))
def test_any_text_is_refused_or_whole(backup, at, cut, inserted):
    text, path = gzip.decompress(backup.read_bytes()), backup.with_name("edited")
    path.write_bytes(gzip.compress(text[:at] + inserted + text[at + cut :]))
    with suppress(StateError):
        assert all(soc == CELL for _, soc, _ in read(path)[1])


def test_a_newer_backup_is_refused_by_its_version(tmp_path):
    (tmp_path / "new").write_bytes(gzip.compress(json.dumps({"format": "cellgauge-state", "version": 2}).encode()))
    with pytest.raises(StateError, match="format version 2"):
        read(tmp_path / "new")


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"offset": 3, "seen_s": 9.0}, "write"),
        ({"messages": 6, "rows": (bytes(16),)}, "write"),
        ({"messages": 8}, "newer"),
        ({"messages": 8, "born_ms": 6}, "unrelated"),
        ({"rows": (bytes(16),)}, "unrelated"),
    ],
)
def test_only_state_that_the_backup_covers_is_overwritten(changes, verdict):
    assert compare(Summary.of(CELL), Summary.of(replace(CELL, **changes))) == verdict


@pytest.mark.parametrize(
    ("log", "expected"),
    [
        ([], Placement(partition_of(b"a", 7))),
        ([(2, 90, "new"), (1, 5, "newer"), (2, 91, "newest")], Placement(2, -1, {}, {2: 90, 1: 5})),
        ([(2, 90, "old"), (2, 95, "last")], Placement(2, 95)),
        ([(2, 90, "last"), (2, 91, "new"), (2, 92, "last")], Placement(2, 90, {}, {2: 91})),
        ([(0, 4, "old"), (0, 5, "older"), (2, 9, "last"), (0, 8, "new")], Placement(2, 9, {0: 5}, {0: 8})),
    ],
)
def test_a_battery_goes_on_after_its_last_message_wherever_that_is(log, expected):
    finder = Finder({"a": mark_of(b"last")}, 7)
    for partition, offset, text in log:
        finder.take(
            ConsumerRecord("", partition, offset, 0, 0, key, text.encode(), None, 0, 0, ()) for key in (b"b", b"a")
        )
    assert finder.places == {"a": expected}


@pytest.mark.parametrize("applied", [0, 1])
def test_what_the_window_agent_was_owed_is_applied_before_its_next_message(model, drive, applied):
    records = [message("a", drive, slice(at, at + 100)) for at in range(0, 400, 100)]
    whole, behind = Stages({"m": model}).send(records), Stages({"m": model}).send(records[:applied])
    window = behind.shards[1].cells.get("a", Cell())
    for _, value in whole.topics[TOPICS.soc][applied:3]:
        owe(window, [value])
    moved = Stages({"m": model})
    for shard, cell in zip(
        moved.shards, (Stages({"m": model}).send(records[:3]).shards[0].cells["a"], window), strict=True
    ):
        shard.adopt("a", replace(cell, offset=-1))
    moved.restart({"m": model})
    (result,) = moved.send(records[3:]).results(TOPICS.window)
    assert result["series"] == whole.results(TOPICS.window)[-1]["series"]
    assert moved.shards[1].cells["a"].rows == whole.shards[1].cells["a"].rows


@pytest.mark.parametrize(
    "text", ["2026-03-01", "20260301", "2026-03-01T01:00+01:00", "2026-03-01 00:00Z", "1772323200"]
)
def test_times(text):
    assert Time().convert(text, None, None) == 1_772_323_200_000


@given(st.text("0123456789-T:.+Zn", max_size=25))
def test_any_time_is_taken_or_refused(text):
    with suppress(click.BadParameter):
        assert 0 <= Time().convert(text, None, None) < 2**63
