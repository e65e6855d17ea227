"""However a battery's rows are cut into files, and whenever those arrive, its record is that of one long log."""

import os
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import cellgauge
from cellgauge.ingestion import storing
from cellgauge.sources.daily_files import pack_table, write_days, write_table
from estimators.interface import Recording
from estimators.packs.simulator import DAY_S
from tests.stores import LEAK, MODEL, ORIGIN_S, contents, pack_days, run, statuses

DAYS = 9


@pytest.fixture(scope="module")
def days():
    return pack_days(DAYS, (LEAK,))


@pytest.fixture(scope="module")
def long_log(days, tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("long") / "p.csv", pack_table(Recording.joined(days), ORIGIN_S))


@pytest.fixture(scope="module")
def whole(long_log):
    run("ingest", long_log, "--store", long_log.with_suffix(".db"), *MODEL)
    return contents(long_log.with_suffix(".db"))


def ingest(folder, store, *words, status=0):
    return run("ingest", folder / "logs", "--store", store, *MODEL, *words, status=status)


def put(folder, days, name="p"):
    return write_days(folder / "logs" / name, days, ORIGIN_S)


def test_night_after_night_gives_what_estimate_finds_in_one_long_log(days, long_log, whole, store, tmp_path):
    for day in days:
        put(tmp_path, [day])
        assert "720 new rows for 1 battery; 1 file read" in ingest(tmp_path, store)
    assert contents(store) == whole

    model = cellgauge.starter_model("nmc", 100)
    soc, reserve, pack = cellgauge.estimate_pack(long_log, model)
    health, status = cellgauge.estimate_health(long_log, model), statuses(store)["p"]
    expected = {"soc": soc.soc, "soc_std": soc.soc_std, "energy_wh": reserve.energy_wh, "soc_min": reserve.soc_min}
    expected |= {name: getattr(health, name) for name in ("soh", "soh_std", "capacity_ah", "equivalent_cycles")}
    assert {name: status[name] for name in expected} == pytest.approx({k: v[-1] for k, v in expected.items()}, rel=1e-9)
    assert (status["samples"], status["last_seen"]) == (720 * DAYS, "2026-03-09T23:58:00Z")
    assert ("self_discharge", 3) in [(each["finding"], each["cell"]) for each in status["findings"]]
    assert [(each["since_s"] - ORIGIN_S, each["detail"]) for each in status["findings"]] == [
        (each.since, each.detail) for each in pack.diagnoses if each.until is None
    ]
    with cellgauge.open_store(store) as opened:
        history = opened.history("p")
    np.testing.assert_array_equal(history["soc"], soc.soc[((history["time_s"] - ORIGIN_S) / 120).astype(int)])


def test_running_it_again_changes_nothing_and_copies_count_once(days, whole, store, tmp_path):
    paths = put(tmp_path, days)
    ingest(tmp_path, store)
    assert f"0 new rows; 0 files read, {DAYS} unchanged" in ingest(tmp_path, store)
    os.utime(paths[2], (0, 0))
    write_table(paths[0].with_name("week.csv"), pack_table(Recording.joined(days)[300:5000], ORIGIN_S))
    output = ingest(tmp_path, store)
    assert "0 new rows; 2 files read" in output
    assert "estimated again" not in output
    assert contents(store) == whole


def test_a_file_that_grows_gives_its_new_rows_even_if_its_last_line_was_half_written(long_log, whole, store, tmp_path):
    text, path = long_log.read_bytes(), tmp_path / "logs" / "p.csv"
    path.parent.mkdir()
    for size in (*np.sort(np.random.default_rng(1).integers(2000, len(text), 4)), text.index(b"\n", 400_000) - 1, None):
        path.write_bytes(text[:size])
        ingest(tmp_path, store)
    assert contents(store)["samples"] == whole["samples"]
    assert contents(store) == whole


@pytest.mark.parametrize("late", [[0], [4], [2, 7]])
def test_a_late_file_is_put_in_its_place(days, whole, store, tmp_path, late):
    put(tmp_path, [day for number, day in enumerate(days) if number not in late])
    ingest(tmp_path, store)
    put(tmp_path, [days[number] for number in late])
    assert "p was estimated again from" in ingest(tmp_path, store)
    assert contents(store) == whole


def test_files_cut_anywhere_with_overlaps_and_in_any_order(days, whole, tmp_path):
    log, random = Recording.joined(days), np.random.default_rng(5)
    cuts = [0, *np.sort(random.integers(1, len(log), 7)), len(log)]
    for name, number in enumerate(random.permutation(len(cuts) - 1)):
        rows = slice(max(cuts[number] - 40 * (number % 2), 0), cuts[number + 1])
        write_table(tmp_path / "logs" / "p" / f"{name}.csv", pack_table(log[rows], ORIGIN_S))
        if name % 3 == 1:
            ingest(tmp_path, tmp_path / "s.db")
    assert contents(tmp_path / "s.db") == whole


def test_where_later_files_are_gone_it_redoes_what_it_can_and_the_rest_when_they_are_back(days, whole, store, tmp_path):
    paths = put(tmp_path, days[:3] + days[4:])
    ingest(tmp_path, store)
    before = contents(store)
    paths[-2].rename(tmp_path / "away")
    put(tmp_path, [days[3]])
    output = ingest(tmp_path, store)
    assert "only its SoC and health" in output
    assert paths[-2].name in output
    after = contents(store)
    assert [after[name] for name in ("samples", "history", "days")] == [
        whole[n] for n in ("samples", "history", "days")
    ]
    assert [after[name] for name in ("findings", "cells")] == [before[name] for name in ("findings", "cells")]
    assert statuses(store)["p"]["findings"]
    assert "estimated again" not in ingest(tmp_path, store)
    (tmp_path / "away").rename(paths[-2])
    assert "estimated again from 2026-03-04" in ingest(tmp_path, store)
    assert contents(store) == whole


def test_a_very_late_file_is_redone_from_a_monthly_checkpoint(tmp_path):
    days = [day[::5] for day in pack_days(80, cells=2)]
    put(tmp_path, days[:33] + days[34:])
    ingest(tmp_path, tmp_path / "late.db")
    put(tmp_path, [days[33]])
    ingest(tmp_path, tmp_path / "late.db")
    ingest(tmp_path, tmp_path / "timely.db")
    assert contents(tmp_path / "late.db") == contents(tmp_path / "timely.db")
    assert len(contents(tmp_path / "late.db")["states"]) < 2 * 42


def test_a_bad_file_is_named_and_costs_only_itself(days, whole, store, tmp_path):
    paths = put(tmp_path, days)
    sound = paths[4].read_text()
    lines = sound.splitlines()
    lines[500] = lines[500].replace(",", ",oops", 2)
    paths[4].write_text("\n".join(lines))
    paths[0].with_name("notes.txt").write_text("serviced on Monday")
    paths[0].with_name("photo.jpg").write_bytes(b"\xff\xd8")
    output = ingest(tmp_path, store, status=1)
    assert f"{paths[4]}, row 501" in output
    assert "notes.txt" in output
    assert "2 refused" in output
    assert statuses(store)["p"]["samples"] == 720 * (DAYS - 1)
    paths[4].write_text(sound)
    ingest(tmp_path, store, status=1)
    assert contents(store) == whole


def test_another_batterys_file_is_refused(days, tmp_path):
    put(tmp_path, days[:2])
    write_table(tmp_path / "logs" / "p" / "stray.csv", pack_table(pack_days(2, seed=4)[1], ORIGIN_S))
    write_table(tmp_path / "logs" / "p" / "z.csv", pack_table(pack_days(3, cells=8)[2], ORIGIN_S))
    output = ingest(tmp_path, tmp_path / "s.db", status=1)
    assert "'p' has other" in output
    assert "has the voltages of 8 cells, not of 6" in output
    assert statuses(tmp_path / "s.db")["p"]["samples"] == 1440


def quiet(day):
    """At rest: the voltage settles while the sensor reads a small offset, which suggests the wrong sign."""
    settling_v = day.cell_voltages_v[0] + np.linspace(0, 0.03, len(day))[:, None]
    return replace(
        day, current_a=np.full(len(day), -0.05), cell_voltages_v=settling_v, voltage_v=settling_v.sum(axis=1)
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("at", [0, 2])
def test_a_quiet_day_has_the_sign_of_its_source(days, tmp_path, sign, at):
    true = [quiet(day) if number == at else day for number, day in enumerate(days[:3])]
    for day in true:
        put(tmp_path, [replace(day, current_a=sign * day.current_a)])
        ingest(tmp_path, tmp_path / "s.db")
    put(tmp_path / "true", true)
    ingest(tmp_path / "true", tmp_path / "t.db", "--current-sign", "charge-positive")
    assert contents(tmp_path / "s.db") == contents(tmp_path / "t.db")


def test_options_and_the_order_of_dates_are_remembered(days, tmp_path):
    def write(number, day):
        stamps = [f"{number:02}/03/2026 {t // 3600:02.0f}:{t % 3600 // 60:02.0f}:00" for t in day.time_s % DAY_S]
        table = pa.table({"time": stamps, "voltage": day.voltage_v.round(2), "current": (1000 * day.current_a).round()})
        write_table(tmp_path / "logs" / "p" / f"{number}.csv", table)

    write(12, days[0])
    write(13, days[1])
    ingest(tmp_path, tmp_path / "s.db", "--series", 6, "--current-unit", "mA")
    write(11, days[2])
    ingest(tmp_path, tmp_path / "s.db")
    status = statuses(tmp_path / "s.db")["p"]
    assert (status["samples"], status["series"], status["first_seen"]) == (2160, 6, "2026-03-11T00:00:00Z")
    with cellgauge.open_store(tmp_path / "s.db") as opened:
        assert opened.samples()["current_a"].abs().max() < 50


def test_logs_without_dates_need_one_clock_or_a_date_in_their_names(days, whole, tmp_path):
    for number, day in enumerate(days):
        table = pack_table(day, 0).set_column(0, "time_s", pa.array(day.time_s % DAY_S))
        write_table(tmp_path / "logs" / "p" / f"log_2026030{number + 1}.csv", table)
    assert "--date-from-name" in ingest(tmp_path, tmp_path / "s.db", status=1)
    assert statuses(tmp_path / "s.db")["p"]["last_seen"] is None
    ingest(tmp_path, tmp_path / "dated.db", "--date-from-name")
    assert contents(tmp_path / "dated.db") == whole


def test_a_stray_date_does_not_move_the_battery(days, tmp_path):
    day = days[0][:]
    stray = replace(day, time_s=np.append(day.time_s[:-1], 2e9))
    write_table(tmp_path / "logs" / "p.csv", pack_table(stray, ORIGIN_S))
    assert "1 row of p with no time or a stray one" in ingest(tmp_path, tmp_path / "s.db")
    assert statuses(tmp_path / "s.db")["p"]["last_seen"] == "2026-03-01T23:56:00Z"


@pytest.mark.parametrize("form", ["cells", "extremes", "pack"])
def test_a_mixed_fleet_in_one_file_is_each_battery_alone(store, tmp_path, monkeypatch, form):
    monkeypatch.setattr(storing, "HELD_BYTES", 0)
    kinds = {"car": (6, "nmc", 100), "=bus/1": (9, "lfp", 200)}
    tables = {}
    for name, (cells, chemistry, capacity_ah) in kinds.items():
        log = Recording.joined(pack_days(2, cells=cells, chemistry=chemistry, capacity_ah=capacity_ah))
        table = pack_table(log if form == "cells" else replace(log, cell_voltages_v=None), ORIGIN_S)
        for end in ("min", "max") if form == "extremes" else ():
            table = table.append_column(f"{end}_cell_v", pa.array(getattr(log.cell_voltages_v, end)(axis=1).round(3)))
        tables[name] = table
        path = write_table(tmp_path / f"{cells}.csv", table)
        own = ("--chemistry", chemistry, "--capacity", capacity_ah, "--series", cells)
        run("ingest", path, "--battery", name, "--store", tmp_path / "alone.db", *own)
    named = [table.append_column("cell_id", pa.repeat(name, len(table))) for name, table in tables.items()]
    write_table(tmp_path / "logs" / "all.csv", pa.concat_tables(named, promote_options="default").sort_by("timestamp"))
    rows = [f"{name};{kind[1]};{kind[2]};{kind[0] if form == 'pack' else ''}" for name, kind in kinds.items()]
    (listing := tmp_path / "logs" / "batteries.csv").write_text(
        "\n".join(["cell_id;chemistry;capacity_ah;series", *rows])
    )
    run("ingest", tmp_path / "logs", "--store", store, "--batteries", listing)
    assert statuses(store) == statuses(tmp_path / "alone.db")


def test_a_battery_that_nothing_describes_is_refused_and_the_others_are_not(days, tmp_path):
    put(tmp_path, days[:1], "known")
    put(tmp_path, days[:1], "stranger")
    (listing := tmp_path / "fleet.csv").write_text("cell_id,type,chemistry,capacity_ah\nknown,van,NMC,100\n")
    arguments = ("ingest", tmp_path / "logs", "--store", tmp_path / "s.db", "--batteries", listing)
    assert "nothing says what 'stranger' is" in run(*arguments, status=1)
    listing.write_text("cell_id,type,chemistry,capacity_ah\nknown,van,NMC,110\nstranger,van,,\n")
    assert "known was estimated again" in run(*arguments)
    assert {each["rated_ah"] for each in statuses(tmp_path / "s.db").values()} == {110}
    run("battery", "describe", "known", "--store", tmp_path / "s.db", "--capacity", 90)
    run(*arguments)
    assert statuses(tmp_path / "s.db")["known"]["rated_ah"] == 90


def test_a_model_is_kept_in_the_store(days, model, tmp_path):
    cellgauge.save_model(cellgauge.starter_model("nca", 100), tmp_path / "mine")
    put(tmp_path, days[:1])
    run("ingest", tmp_path / "logs", "--store", tmp_path / "s.db", "--model", tmp_path / "mine")
    cellgauge.save_model(cellgauge.starter_model("nmc", 100), tmp_path / "mine")
    put(tmp_path, days[1:2])
    put(tmp_path, days[:1], "q")
    run("ingest", tmp_path / "logs", "--store", tmp_path / "s.db", "--model", tmp_path / "mine")
    run("ingest", tmp_path / "logs", "--store", tmp_path / "t.db", "--chemistry", "nca", "--capacity", 100)
    found = statuses(tmp_path / "s.db")
    assert (found["p"]["type"], found["q"]["type"][:5]) == ("mine", "mine-")
    assert found["p"]["soc"] == statuses(tmp_path / "t.db")["p"]["soc"]
