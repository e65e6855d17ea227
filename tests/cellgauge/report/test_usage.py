"""Counted figures against independent sums, and against the simulator's truth."""

from contextlib import closing
from itertools import islice

import numpy as np
import pandas as pd
import pytest

from cellgauge.report.dossier import Dossier
from cellgauge.report.usage import Charge, TemperatureRange, usage_of
from cellgauge.sources.daily_files import pack_table, write_table
from cellgauge.store.database import Database
from cellgauge.store.status import battery_rows
from estimators.interface import Recording
from estimators.models.starter import starter_model
from estimators.packs.simulator import Pack, simulate_pack
from tests.stores import ORIGIN_S, run

NMC = starter_model("nmc", 100)


def dossier_of(path, store, *options):
    run("ingest", path, "--store", store, *options)
    with closing(Database(store)) as database:
        return Dossier.read(database, *battery_rows(database))


@pytest.mark.parametrize(("chemistry", "duty"), [("nmc", "vehicle"), ("nmc", "storage"), ("lfp", "storage")])
def test_a_simulated_packs_use_is_its_true_one(chemistry, duty, tmp_path):
    days = islice(simulate_pack(Pack(4, chemistry, 100, duty, step_s=60), 1), 20)
    log = Recording.joined([day.recording for day in days])
    path = write_table(tmp_path / "p.csv", pack_table(log, ORIGIN_S))
    dossier = dossier_of(path, tmp_path / "s.db", "--chemistry", chemistry, "--capacity", 100)
    usage, moved_ah, step_s = dossier.usage, 100 * np.diff(log.soc), np.diff(log.time_s)
    (in_ah, in_wh), (out_ah, out_wh) = (
        (abs(moved_ah[rows].sum()), abs(moved_ah[rows] @ log.voltage_v[1:][rows]))
        for rows in (moved_ah > 0, moved_ah < 0)
    )
    counted = (usage.charged_ah, usage.charged_wh, usage.discharged_ah, usage.discharged_wh)
    assert counted == pytest.approx((in_ah, in_wh, out_ah, out_wh), rel=0.03)
    assert dossier.cycles == pytest.approx((in_ah + out_ah) / 200, rel=0.07)
    assert usage.efficiency == pytest.approx(out_wh / out_ah / (in_wh / in_ah), abs=0.005)
    assert usage.seen_s == pytest.approx(step_s[step_s == 60].sum(), rel=0.02)
    assert usage.unseen_soc == 0
    true_s = np.histogram(log.soc[1:].clip(0, 1), np.linspace(0, 1, 11), weights=step_s * (step_s == 60))[0]
    assert usage.soc_s.cumsum() / usage.soc_s.sum() == pytest.approx(true_s.cumsum() / true_s.sum(), abs=0.07)


def triangle(depths, celsius):
    """From 95 % down by each depth and back, at C/2 and with a sample each 36 s."""
    turns = np.cumsum([0, *np.repeat(depths, 2)]) * 7200
    time_s = np.arange(0, turns[-1] + 1, 36)
    soc = np.interp(time_s, turns, [0.95, *(each for depth in depths for each in (0.95 - depth, 0.95))])
    current_a = np.diff(soc, prepend=soc[0]) * 100 * 100 + np.resize([0.01, -0.01], len(soc))
    voltage_v = 3.4 + 0.7 * soc + 0.001 * current_a
    return np.column_stack((time_s, voltage_v, current_a, np.full(len(soc), celsius), 0 * soc)), Charge(time_s, soc)


def test_depths_deep_discharges_frost_and_losses_are_counted():
    table, charge = triangle([0.3, 0.9, 0.5, 0.9, 0.3], -5.0)
    usage = usage_of(np.array_split(table, 3), 1, NMC, charge, TemperatureRange(0, 45))
    assert (usage.cycles.tolist(), usage.deep_discharges) == ([0, 2, 1, 0, 2], 2)
    assert (usage.frost_charged_ah, usage.frost_charging_s) == pytest.approx((290, 2.9 * 7200), rel=0.001)
    assert usage.extreme_s == pytest.approx([0, 5.8 * 7200, 0, 2.9 * 7200], rel=0.001)
    assert usage.efficiency == pytest.approx(3.77 / 3.87, abs=0.002)


def test_nothing_is_counted_for_a_gap_or_a_placeholder():
    table, charge = triangle([0.8], 20.0)
    table[10, 1:3] = 65535
    kept = (table[:, 0] < 1800) | (table[:, 0] > 5400)
    usage = usage_of([table[kept]], 1, NMC, Charge(*(each[kept] for each in charge)))
    assert (usage.discharged_ah, usage.charged_ah) == pytest.approx((29, 80), abs=0.6)
    assert (usage.gaps, usage.unseen_soc, usage.efficiency) == (1, pytest.approx(0.51), None)


def test_an_offset_makes_no_cycles_of_a_parked_battery(tmp_path):
    noise = np.random.default_rng(0).normal(0, 1, (2, 20 * 288))
    columns = {
        "time_s": 300 * np.arange(20 * 288),
        "voltage_v": 3.8 + 5e-4 * noise[0],
        "current_a": -2 + 0.05 * noise[1],
    }
    pd.DataFrame(columns).to_csv(tmp_path / "p.csv", index=False)
    options = ("--chemistry", "nmc", "--capacity", 100, "--current-sign", "charge-positive")
    assert dossier_of(tmp_path / "p.csv", tmp_path / "s.db", *options).cycles < 1  # the meter counts nearly five


@pytest.mark.parametrize(
    ("name", "chemistry", "capacity_ah", "series", "gap_s", "error"),
    [("ev1", "nmc", 150, 91, 90, 0.02), ("lfp4s", "lfp", 90, 4, 90, 0.001), ("house", "nmc", 600, 14, 3000, 0.06)],
)
def test_real_logs_give_the_sums_of_their_rows(
    shared_data, tmp_path, name, chemistry, capacity_ah, series, gap_s, error
):
    rows = pd.read_parquet(path := shared_data / "field" / f"{name}.parquet")
    step_s = rows["time_s"].diff().where(lambda each: each <= gap_s)
    charge_ah = rows["current_a"].where(lambda each: each.abs() < 5000) * step_s / 3600
    voltage_v = rows.get("pack_voltage_v", rows.filter(regex=r"cell_\d").sum(axis=1)).where(lambda each: each < 5000)
    options = ("--chemistry", chemistry, "--capacity", capacity_ah, "--series", series)
    usage = dossier_of(path, tmp_path / "s.db", *options).usage
    sums = [abs((charge_ah * factor)[side * charge_ah > 0].sum()) for side in (1, -1) for factor in (1, voltage_v)]
    counted = [usage.charged_ah, usage.charged_wh, usage.discharged_ah, usage.discharged_wh, usage.seen_s]
    assert counted == pytest.approx([*sums, step_s.sum()], rel=error)
