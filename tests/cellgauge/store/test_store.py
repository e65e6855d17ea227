"""Opening a store, its version, its packing, and what people read of it."""

import csv
import io
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cellgauge
from cellgauge.sources.daily_files import write_days
from cellgauge.store import StoreError, migrations, schema
from cellgauge.store.database import Database
from cellgauge.store.packing import pack_table, unpack_state, unpack_table
from cellgauge.store.status import fleet_status
from estimators.packs.simulator import DAY_S, Fault
from tests.stores import MODEL, ORIGIN_S, contents, pack_days, run, statuses


@pytest.fixture
def fleet(store, tmp_path):
    kinds = {
        "=sound": pack_days(4),
        "joint": pack_days(4, (Fault(2, resistance=1.8),)),
        "loose": pack_days(4, (Fault(4, resistance=4),)),
        "worn": pack_days(4, capacity_ah=60),
        "new": [pack_days(4)[3][-5:]],
        "silent": pack_days(4)[:1],
        "lfp": pack_days(4, chemistry="lfp"),
    }
    for name, days in kinds.items():
        write_days(tmp_path / "logs" / name, days, ORIGIN_S)
    run("ingest", tmp_path / "logs", "--store", store, *MODEL)
    run("battery", "test", "worn", "--store", store, "--capacity", 60)
    return store


def test_the_fleet_is_ranked_with_reasons_and_reads_no_history(fleet):
    with closing(Database(fleet)) as database:
        with database.writing() as connection:
            for table in schema.metadata.sorted_tables[::-1]:
                if table not in (schema.batteries, schema.version):
                    table.drop(connection)
        found = fleet_status(database, now_s=ORIGIN_S + 5 * DAY_S)
    assert [(each["cell_id"], each["status"]) for each in found] == [
        *[("loose", "urgent"), ("joint", "service"), ("worn", "worn"), ("lfp", "mismatch")],
        *[("silent", "stale"), ("new", "unknown"), ("=sound", "ok")],
    ]
    assert "cell 4, with its joints" in found[0]["why"]
    assert "below its end of life of 70 %" in found[2]["why"]
    assert "no sample for 4 days" in found[4]["why"]
    assert "ok" not in [each["status"] for each in statuses(fleet).values()]  # by today, all are stale
    assert "Stop heavy loads" in run("status", "loose", "--store", fleet)
    assert run("status", "--store", fleet).splitlines()[1].startswith("loose ")
    rows = {row["cell_id"]: row for row in csv.DictReader(io.StringIO(run("status", "--store", fleet, "--csv")))}
    assert "high_resistance:4" in rows["loose"]["findings"]
    assert "'=sound" in rows
    assert "has no battery 'nobody'" in run("status", "nobody", "--store", fleet, status=1)


def test_tables_come_as_data_frames(fleet):
    with cellgauge.open_store(fleet) as opened:
        assert opened.batteries().set_index("cell_id")["last_seen"]["silent"].isoformat() == "2026-03-01T23:58:00+00:00"
        assert opened.days("joint")["date"].dt.day.tolist() == [1, 2, 3, 4]
        assert len(opened.history("silent")) == 288
        np.testing.assert_array_equal(opened.samples("silent")["current_a"], pack_days(4)[0].current_a.round(2))
        assert opened.cells("joint").iloc[-5]["findings"] == "high_resistance"
        assert opened.findings("joint")["detail"].tolist() == [opened.status("joint")[0]["findings"][0]["detail"]]
        assert opened.events()[["cell_id", "event", "capacity_ah"]].values.tolist() == [["worn", "capacity_test", 60]]
        with pytest.raises(StoreError, match="no battery"):
            opened.days("nobody")


def test_an_empty_store_has_empty_tables(store):
    with cellgauge.open_store(store) as opened:
        names = ("batteries", "types", "days", "history", "samples", "cells", "findings", "events")
        assert [len(getattr(opened, name)()) for name in names] == [0] * len(names)
    assert run("status", "--store", store, "--json") == "[]\n"


def test_what_is_no_store_is_refused_and_left_alone(tmp_path):
    (tmp_path / "log.csv").write_text(text := "time_s,voltage_v\n" * 100)
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE photos (name)")
    causes = {
        tmp_path / "log.csv": "not a database",
        tmp_path / "other.db": "another program's database",
        tmp_path: "is a folder",
        tmp_path / "typo.db": "there is no store",
        "mysql://host/db": "not a mysql:// URL",
    }
    for location, cause in causes.items():
        assert cause in run("status", "--store", location, status=1)
    assert (tmp_path / "log.csv").read_text() == text
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "other.db"]


def test_a_password_reaches_no_message(postgres):
    output = run("status", "--store", f"postgresql://me:hunter2@127.0.0.1:{postgres.port}/x?password=hunter2", status=1)
    assert "does not exist" in output
    assert "hunter2" not in output


def test_an_earlier_version_is_migrated_in_one_transaction_and_a_later_one_refused(store, tmp_path, monkeypatch):
    write_days(tmp_path / "logs" / "p", pack_days(2), ORIGIN_S)
    run("ingest", tmp_path / "logs", "--store", store, *MODEL)
    before = contents(store)

    def add_column(operations):
        operations.add_column("days", sqlalchemy.Column("weather", sqlalchemy.Text))

    with monkeypatch.context() as patch:
        patch.setattr(migrations, "STEPS", [*migrations.STEPS, add_column, lambda each: each.execute("SELECT nothing")])
        assert "nothing" in run("status", "--store", store, status=1)
        migrations.STEPS.pop()
        assert contents(store) == before
    assert "upgrade cellgauge" in run("status", "--store", store, status=1)


@given(
    arrays(
        float,
        st.tuples(st.integers(0, 40), st.integers(1, 3)),
        elements=st.floats() | st.decimals(-99, 99, places=3).map(float),
    )
)
def test_packing_loses_nothing(table):
    np.testing.assert_array_equal(unpack_table(pack_table(table)), table)


@given(st.integers(0, 60), st.binary(min_size=1, max_size=4))
def test_damaged_bytes_are_refused_or_harmless(place, noise):
    sound = pack_table(np.arange(20.0).reshape(-1, 2) / 4)
    damaged = sound[:place] + noise + sound[place + len(noise) :]
    with pytest.raises(StoreError, match="damaged"):
        unpack_state(damaged)
    try:
        assert unpack_table(damaged).ndim == 2
    except StoreError:
        return
