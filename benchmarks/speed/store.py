"""`ingest` against `estimate`, on daily files of simulated packs of 96 cells at 10 s, and the store's size."""

import shutil
import sys
import tempfile
import time
from contextlib import closing
from itertools import islice
from pathlib import Path
from statistics import median

import click
import pyarrow as pa
from click.testing import CliRunner
from sqlalchemy import select

from benchmarks.speed.large_log import GROWTH_TARGET, measure
from benchmarks.speed.timing import at_most
from cellgauge.cli import cli
from cellgauge.sources.daily_files import pack_table, write_days, write_table
from cellgauge.store.database import Database
from cellgauge.store.schema import batteries
from estimators.packs.simulator import Pack, simulate_pack

PACK, ORIGIN_S, DIFFERENT = (
    Pack(capacity_ah=100, duty="storage", step_s=10),
    1_767_225_600,
    5,
)  # the other packs' folders have links
MODEL = ("--chemistry", "nmc", "--capacity", PACK.capacity_ah)
COST_TARGET, JOBS_TARGET, LATER_DAY_TARGET, DAY_TARGET_KB = 1.3, 1.7, 1.1, 200
OLD_DAYS, NIGHTS, LARGE_FLEET = 300, 15, 10_000


def link_folder(source: Path, folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).symlink_to(source / name)


def wall_and_peak(*arguments: object) -> tuple[float, float]:
    """A command's seconds, and the peak memory of its largest process in MB."""
    began_s, (_, peak_mb) = time.monotonic(), measure(*arguments)
    return time.monotonic() - began_s, peak_mb


def fleet_costs(folder: Path, packs: int, days: int) -> bool:
    for seed in range(DIFFERENT):
        periods = [period.recording for period in islice(simulate_pack(PACK, seed), days)]
        write_days(folder / f"made{seed}", periods, ORIGIN_S)
        write_table(folder / f"long{seed}.csv", pa.concat_tables(pack_table(day, ORIGIN_S) for day in periods))
    for number in range(packs):
        source = folder / f"made{number % DIFFERENT}"
        for name in ("all", *["fifth"] * (number < packs // 5)):
            link_folder(source, folder / name / f"pack{number}", [path.name for path in source.iterdir()])
    measure("ingest", folder / "made0", "--battery", "warm-up", "--store", folder / "warm.db", *MODEL)
    logs = [folder / f"long{number % DIFFERENT}.csv" for number in range(packs // 5)]
    estimate_s, _ = wall_and_peak("estimate", *logs, "--out", folder / "out", *MODEL)
    shutil.rmtree(folder / "out")
    one_s, fifth_mb = wall_and_peak("ingest", folder / "fifth", "--store", folder / "fifth.db", *MODEL)
    two_s, peak_mb = wall_and_peak("ingest", folder / "all", "--store", folder / "all.db", "--jobs", 2, *MODEL)
    report_s, _ = wall_and_peak("report", "--store", folder / "all.db", "--out", folder / "report")
    day_kb = (folder / "all.db").stat().st_size / packs / days / 1000
    cost, speed_up, growth = one_s / estimate_s, one_s * packs / len(logs) / two_s, peak_mb / fifth_mb
    text = f"{len(logs)} packs, {days} days: ingest {one_s:.0f} s, estimate on one long file of each {estimate_s:.0f} s"
    return all(
        [
            at_most(f"{text}; ratio {cost:.2f}", cost, COST_TARGET),
            at_most(
                f"{packs} packs with two jobs: {two_s:.0f} s, {speed_up:.2f} times as fast",
                1 / speed_up,
                round(1 / JOBS_TARGET, 3),
            ),
            at_most(f"report: {report_s:.0f} s, {report_s / two_s:.3f} of that time", report_s / two_s, 1),
            at_most(f"a pack's day takes {day_kb:.0f} kB", day_kb, DAY_TARGET_KB),
            at_most(
                f"a job's peak {peak_mb:.0f} MB, {growth:.2f} times that of a fifth of the packs", growth, GROWTH_TARGET
            ),
        ]
    )


def later_day(folder: Path, days: int) -> bool:
    """Each night is a run of its own, in this process, so that its start does not hide the cost."""
    periods = (period.recording for period in islice(simulate_pack(PACK), OLD_DAYS + NIGHTS))
    names, costs_s = [path.name for path in write_days(folder / "year", periods, ORIGIN_S)], []
    for name, count in (("young", days), ("old", OLD_DAYS)):
        link_folder(folder / "year", folder / name / "pack", names[:count])
        measure("ingest", folder / name, "--store", folder / f"{name}.db", *MODEL)
    for night in range(NIGHTS):
        for name, count in (("young", days), ("old", OLD_DAYS)):
            link_folder(folder / "year", folder / name / "pack", [names[count + night]])
            began_s = time.process_time()
            CliRunner().invoke(
                cli, ["ingest", str(folder / name), "--store", str(folder / f"{name}.db")], catch_exceptions=False
            )
            costs_s.append(time.process_time() - began_s)
    young_s, old_s = median(costs_s[::2]), median(costs_s[1::2])
    text = f"a further day: {young_s:.3f} s after {days} days, {old_s:.3f} s after {OLD_DAYS}"
    return at_most(f"{text}; ratio {old_s / young_s:.2f}", old_s / young_s, LATER_DAY_TARGET)


def large_status(store: Path) -> None:
    one_s, _ = wall_and_peak("status", "--store", store, "--json")
    with closing(Database(store)) as database, database.writing() as connection:
        row = dict(connection.execute(select(batteries)).mappings().one())
        connection.execute(batteries.insert(), [row | {"id": -n, "cell_id": f"copy{n}"} for n in range(1, LARGE_FLEET)])
    all_s, _ = wall_and_peak("status", "--store", store, "--json")
    print(f"status --json: {one_s:.2f} s for 1 battery, {all_s:.2f} s for {LARGE_FLEET:,}")


@click.command(help=__doc__)
@click.option("--packs", default=200, type=click.IntRange(DIFFERENT))
@click.option("--days", default=30, type=click.IntRange(1, OLD_DAYS - 2))
def main(packs: int, days: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        met = [fleet_costs(Path(name), packs, days), later_day(Path(name), days)]
        large_status(Path(name) / "warm.db")
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
