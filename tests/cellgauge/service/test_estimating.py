"""Live samples give the record that files give."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import cellgauge
from cellgauge.ingestion.storing import Settings
from cellgauge.service.estimating import Estimating
from cellgauge.service.folder import Folder
from cellgauge.service.intake import Item
from cellgauge.service.troubles import Troubles
from cellgauge.sources.daily_files import pack_table, write_days, write_table
from cellgauge.store.database import Database
from cellgauge.store.descriptions import Description
from cellgauge.store.tidying import tidy
from estimators.interface import Recording
from estimators.packs.simulator import Fault
from streams.messages.decoding import IsEvent, decode_unkeyed
from tests.stores import MODEL, ORIGIN_S, contents, pack_days, run, statuses
from tests.streams.pipeline import messages

NMC = Description("nmc-100Ah", "nmc", 100.0)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    joined = Recording.joined(pack_days(3, (Fault(2, resistance=2.0),)))
    read = cellgauge.read_log(write_table(tmp_path_factory.mktemp("log") / "p.csv", pack_table(joined, ORIGIN_S)))
    return replace(read, time_s=read.time_s + ORIGIN_S)


@pytest.fixture
def service(store):
    troubles = Troubles()
    with closing(Database(store)) as database:

        def save(values, is_repeat=False):
            Estimating(database, NMC, {}, None, 3600, troubles).save([item(each, is_repeat) for each in values])

        save.troubles, save.database = troubles, database
        yield save


def item(value, is_repeat):
    try:
        return Item("t", decode_unkeyed(value), value)
    except IsEvent as found:
        return Item("t", found.event, value, "mqtt/1", is_repeat)


def values_of(log, sizes=(1, 1, 7, 30)):
    return [value for _, value in messages({"p": log}, sizes=sizes)]


def test_in_any_batches_and_with_repeats_the_record_is_that_of_the_file(log, service, store, tmp_path):
    values = values_of(log)
    for first in range(0, len(values), 25):
        service(values[max(first - 3, 0) : first + 25] * 2)
    list(tidy(service.database))
    run("ingest", write_table(tmp_path / "p.csv", pack_table(log, 0)), "--store", tmp_path / "files.db", *MODEL)
    tables = ("history", "days", "cells", "findings", "states")
    assert contents(store, tables) == contents(tmp_path / "files.db", tables)
    assert statuses(store) == statuses(tmp_path / "files.db")
    assert contents(store, ["samples"])["samples"][:2] == contents(tmp_path / "files.db", ["samples"])["samples"][:2]
    with cellgauge.open_store(store) as opened:
        np.testing.assert_array_equal(opened.samples("p")["current_a"], log.current_a)


def test_a_late_sample_is_put_in_its_place_and_the_findings_stay(log, service, store):
    values = values_of(log, (30,))
    service(values[:40] + values[41:])
    before = statuses(store)["p"]
    service(values[40:41])
    after = statuses(store)["p"]
    assert (after["samples"], after["soc"]) == (
        len(log),
        cellgauge.estimate(log, cellgauge.starter_model("nmc", 100)).soc[-1],
    )
    assert [each["since"] for each in after["findings"]] == [each["since"] for each in before["findings"]] != []


def test_a_reset_that_the_broker_sends_again_happens_once(log, service, store):
    values, reset = values_of(log[:300], (50,)), b'{"cell_id": "p", "event": "reset"}'
    service([*values[:3], reset, *values[3:]])
    service([reset, *values[3:]], is_repeat=True)
    assert statuses(store)["p"]["samples"] == 150


def test_a_clock_that_begins_again_goes_on_and_milliseconds_are_seconds(log, service, store):
    for rows in (slice(0, 100), slice(100, 200)):
        service(values_of(replace(log[rows], time_s=120.0 * np.arange(100))))
    service([value.replace(b'"p"', b'"q"') for value in values_of(replace(log[:9], time_s=1000 * log.time_s[:9]))])
    found = statuses(store)
    assert (found["p"]["samples"], found["q"]["last_seen"]) == (200, "2026-03-01T00:16:00Z")


def test_what_cannot_be_used_is_named_and_stops_nothing(log, service, store):
    def sample(cell_id, **fields):
        return json.dumps(
            {"cell_id": cell_id, "time_s": ORIGIN_S + 9e3, "voltage_v": 3.7, "current_a": 0} | fields
        ).encode()

    bad = [sample("pack", voltage_v=52.0), sample("p", voltage_v=22.0, cell_voltages_v=[3.7] * 5)]
    bad += [b'{"cell_id": "nobody", "event": "retire"}', sample("p", time_s=5)]
    service([*values_of(log[:10]), *bad, sample("cell", model="lfp-50Ah", voltage_v=3.3)])
    reasons = service.troubles.summary()["rejected_by_reason"]
    assert reasons == {"unusable_battery": 1, "unequal_lengths": 1, "unusable_event": 1, "bad_time": 1}
    assert {name: (each["samples"], each["type"]) for name, each in statuses(store).items()} == {
        "p": (10, "nmc-100Ah"),
        "cell": (1, "lfp-50Ah"),
    }


def test_a_watched_folder_names_a_bad_file_once(tmp_path):
    with closing(Database(tmp_path / "s.db")) as database:
        troubles, days = Troubles(), pack_days(3)
        folder = Folder(tmp_path / "logs", database, Settings(newcomer=NMC), troubles, None)
        write_days(tmp_path / "logs" / "p", days[1:2], ORIGIN_S)[0].with_name("notes.txt").write_text("hello")
        for some in ([], days[2:], days[:1]):
            write_days(tmp_path / "logs" / "p", some, ORIGIN_S)
            folder.look()
    assert (troubles.summary()["rejected"], statuses(tmp_path / "s.db")["p"]["samples"]) == (1, 2160)
