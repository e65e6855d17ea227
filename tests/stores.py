"""Stores of both kinds, and simulated fleets to put into them."""

import json
import os
from contextlib import closing
from functools import cache
from itertools import islice

import pytest
from click.testing import CliRunner
from sqlalchemy import select

from cellgauge.cli import cli
from cellgauge.store import schema
from cellgauge.store.database import Database
from estimators.packs.simulator import Fault, Pack, simulate_pack
from rig.postgresql import Postgres, PostgresUnavailable

ORIGIN_S = 1_772_323_200  # 2026-03-01
MODEL = ("--chemistry", "nmc", "--capacity", 100)
LEAK = Fault(3, leak=0.3)


@pytest.fixture(scope="session")
def postgres():
    """Skips where PostgreSQL cannot be had, except in CI."""
    try:
        server = Postgres()
    except PostgresUnavailable as reason:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(reason))
    with server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def store(request, tmp_path):
    """Where a new store can be made."""
    return (
        str(tmp_path / "fleet.db") if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    )


@cache
def pack_days(count=6, faults=(), seed=0, cells=6, chemistry="nmc", capacity_ah=100):
    pack = Pack(cells, chemistry, capacity_ah, "storage", step_s=120, balancing=False, faults=faults)
    return [period.recording for period in islice(simulate_pack(pack, seed), count)]


def run(*words, status=0):
    """The command's output, on both streams."""
    result = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def statuses(store):
    return {each["cell_id"]: each for each in json.loads(run("status", "--store", store, "--json"))}


def contents(store, tables=("batteries", "samples", "history", "days", "cells", "findings", "states")):
    """What a store knows, apart from how it came to know it."""
    incidental = {"id", "battery", "revision", "heard_unix_s"}
    found = {}
    with closing(Database(store)) as database, database.reading() as connection:
        for table in map(schema.metadata.tables.get, tables):
            query = select(schema.batteries.c.cell_id, *(each for each in table.c if each.name not in incidental))
            query = query if table is schema.batteries else query.join_from(table, schema.batteries)
            found[table.name] = sorted(map(tuple, connection.execute(query)), key=repr)
    return found
